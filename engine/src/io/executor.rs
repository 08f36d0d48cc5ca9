//! A worker thread's async runtime, with or without a ring.

use std::fmt;
use std::io;
use std::mem::ManuallyDrop;
use std::rc::Rc;
use std::sync::Arc;

use io_uring::{IoUring, Probe, opcode};
use tokio::task::{LocalSet, spawn_local};

use super::buffer::pool::{HUGE_PAGE, Registration};
use super::counters::Counters;
use super::host::memory::Memory;
use super::probe::{ProbeSite, probe};
use super::resources::{Abilities, Io};
use super::ring::batch::BatchRing;
use super::ring::queue::QUEUE_ENTRIES;
use super::ring::search::Making;

/// The kernel's threads for one ring: for file operations, and for splices from sockets.
const KERNEL_THREADS: [u32; 2] = [16, 16];

/// The way in which a server does its I/O.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Backend {
    /// io_uring, with registered buffers and linked operations.
    Uring,
    /// Ordinary system calls, with a few threads that wait for the disk.
    Portable,
}

impl fmt::Display for Backend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Uring => "io_uring",
            Self::Portable => "portable",
        })
    }
}

enum Runtime {
    Uring(tokio_uring::Runtime),
    Portable(LocalSet, tokio::runtime::Runtime),
}

pub(crate) struct Executor {
    /// Leaked unless `run` ends well: only then is it known that the kernel has let go of its memory.
    runtime: ManuallyDrop<Runtime>,
    io: Rc<Io>,
    registration: Option<Registration>,
}

impl Executor {
    /// Whether this process may use a ring that has every operation needed.
    pub(crate) fn probe_uring() -> io::Result<()> {
        // SPLICE is the youngest of them, and MKDIRAT marks Linux 5.15. Before that, the kernel's
        // workers are not threads of this process and cannot be bounded.
        let mut probe = Probe::new();
        let _making = Making::begin();
        let ring = IoUring::new(2)?;
        ring.submitter().register_probe(&mut probe)?;
        if probe.is_supported(opcode::Splice::CODE) && probe.is_supported(opcode::MkDirAt::CODE) {
            // A seccomp profile may let a ring be made and then refuse to run it.
            return ring.submit().map(drop);
        }
        Err(io::Error::new(
            io::ErrorKind::Unsupported,
            "this kernel's io_uring is too old",
        ))
    }

    /// Builds the runtime for the calling thread. The kernel's workers may run on `cores`.
    pub(crate) fn new(
        backend: Backend,
        cores: &[usize],
        memory: Arc<Memory>,
        counters: Arc<Counters>,
        abilities: Abilities,
    ) -> io::Result<Self> {
        let (runtime, descriptor) = match backend {
            Backend::Uring => {
                let making = Making::begin();
                let (runtime, descriptor) = making.find(uring_runtime)?;
                // Without these settings the ring works all the same.
                let _ = confine_kernel_workers(cores);
                (Runtime::Uring(runtime), Some(descriptor))
            }
            Backend::Portable => {
                let runtime = tokio::runtime::Builder::new_current_thread()
                    .enable_all()
                    .build()?;
                (Runtime::Portable(LocalSet::new(), runtime), None)
            }
        };
        let cores = cores.to_vec();
        let make_batch_ring = move || {
            let ring = BatchRing::new()?;
            let _making = Making::begin();
            let _ = confine_kernel_workers(&cores);
            Ok(ring)
        };
        let io = Io::new(backend == Backend::Uring, make_batch_ring, memory, counters);
        let io = Rc::new(io?);
        io.abilities.set(abilities);
        if let Some(ring) = &io.ring {
            ring.descriptor.set(descriptor);
        }
        let executor = Self {
            runtime: ManuallyDrop::new(runtime),
            io,
            registration: None,
        };
        executor.block_on(async {
            let io = Rc::clone(&executor.io);
            spawn_local(Rc::clone(&io).dispatch_forever());
            spawn_local(Rc::clone(&io.threads).close_stragglers_forever());
            spawn_local(async move { io.groups.run(&io.counters).await });
        });
        Ok(executor)
    }

    /// Registers buffers with the two rings, if there are any, within `len` bytes of locked memory.
    /// Each ring is charged for its own. The writer's is served first, since one buffer holds many
    /// small files, but is of little use to a large one.
    pub(crate) fn register_buffers(&mut self, len: usize) {
        let Io {
            ring: Some(_),
            pool,
            groups,
            counters,
            memory,
            ..
        } = &*self.io
        else {
            return;
        };
        self.registration = self.block_on(async {
            let mut counts = pool.counts_to_register(len.saturating_sub(HUGE_PAGE));
            let own = counts.find_map(|count| Some((count, pool.register(count)?)));
            let mut registered = own.as_ref().map_or(0, |&(count, _)| count);
            let left = len - (registered * memory.buffer_len).next_multiple_of(HUGE_PAGE);
            for count in pool.counts_to_register(left) {
                if groups.register(pool.addresses(count)).await {
                    registered = registered.max(count);
                    break;
                }
            }
            counters.buffers_registered.add(registered);
            own.map(|(_, registration)| registration)
        });
    }

    /// Tries each operation of the data path, on a thread that takes its helpers with it when it ends.
    pub(crate) fn probe(backend: Backend, site: Option<ProbeSite>) -> io::Result<Abilities> {
        let trial = move || {
            let memory = Arc::new(Memory::new(0, 1, 0));
            let mut executor =
                Self::new(backend, &[], memory, Arc::default(), Abilities::default())?;
            executor.register_buffers(usize::MAX);
            executor.run(async |io| probe(&io, site.as_ref()).await)
        };
        let thread = std::thread::Builder::new()
            .name("forebay-probe".into())
            .spawn(trial)?;
        thread
            .join()
            .unwrap_or_else(|_| Err(io::Error::other("its trial failed")))
    }

    /// Runs `main` and the local tasks that it spawns, until `main` ends.
    pub(crate) fn run<T>(self, main: impl AsyncFnOnce(Rc<Io>) -> T) -> T {
        let result = self.block_on(async {
            let result = main(Rc::clone(&self.io)).await;
            if let Some(ring) = &self.io.ring {
                ring.close().await;
            }
            // A closed ring would give back its locked memory only some time later.
            let _ = self.registration.as_ref().map(Registration::unregister);
            result
        });
        drop(ManuallyDrop::into_inner(self.runtime));
        self.io.groups.close();
        self.io.threads.close();
        result
    }

    fn block_on<T>(&self, future: impl Future<Output = T>) -> T {
        match &*self.runtime {
            Runtime::Uring(runtime) => runtime.block_on(future),
            Runtime::Portable(tasks, runtime) => tasks.block_on(runtime, future),
        }
    }
}

fn uring_runtime() -> io::Result<tokio_uring::Runtime> {
    let mut builder = tokio_uring::builder();
    builder.entries(QUEUE_ENTRIES);
    // Without SUBMIT_ALL (Linux 5.18), one entry that is refused holds back those behind it.
    builder.uring_builder(tokio_uring::uring_builder().setup_submit_all());
    tokio_uring::Runtime::new(&builder).or_else(|_| {
        tokio_uring::Runtime::new(builder.uring_builder(&tokio_uring::uring_builder()))
    })
}

/// The kernel's workers ignore the process's affinity mask, and their default number follows the
/// machine's size. tokio-uring hides its ring, but both settings belong to the calling thread,
/// so any ring of that thread can make them.
fn confine_kernel_workers(cores: &[usize]) -> io::Result<()> {
    let ring = IoUring::new(2)?;
    ring.submitter()
        .register_iowq_max_workers(&mut { KERNEL_THREADS })?;
    // SAFETY: a `cpu_set_t` is an array of integers, and all zeroes is the empty set.
    let mut set: libc::cpu_set_t = unsafe { std::mem::zeroed() };
    for &core in cores
        .iter()
        .filter(|&&core| core < libc::CPU_SETSIZE as usize)
    {
        // SAFETY: the core's number is within the set's size.
        unsafe { libc::CPU_SET(core, &mut set) };
    }
    ring.submitter().register_iowq_aff(&set)
}
