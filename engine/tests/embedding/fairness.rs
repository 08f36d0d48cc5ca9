//! No hook or sink can keep the worker's other uploads from finishing.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread::scope;
use std::time::Duration;

use forebay_engine::{Destination, Handler, PartBegin, Problem, Progress, Request, Server, Sink};
use forebay_tests::{Form, MIB, chunked, eventually, head, noise, scratch};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::{Running, on_loopback, start};

/// With the whole pool, and with two buffers of each size.
fn in_ample_and_scarce_memory<H: Handler>(handler: impl Fn() -> H, test: impl Fn(&Running)) {
    for limit in [64 << 30, 4 << 20] {
        let dir = scratch();
        let server = on_loopback(Server::builder(dir.path()))
            .memory_limit(limit)
            .start(handler())
            .unwrap();
        test(&Running { server, dir });
    }
}

fn assert_stores(running: &Running, data: &[u8]) {
    let receipt = running
        .post("/", &Form::new().file("other", data).end())
        .json(201);
    assert!(running.read(receipt["files"][0]["path"].as_str().unwrap()) == data);
}

/// Lets only so many requests into their second file at once.
struct Permits(Arc<Semaphore>);

impl Handler for Permits {
    type State = Option<OwnedSemaphorePermit>;

    async fn part_begin(
        &self,
        _: &Request,
        permit: &mut Self::State,
        part: &PartBegin<'_>,
    ) -> Result<Destination, Problem> {
        if part.head().filename() == Some("second") {
            *permit = Some(Arc::clone(&self.0).acquire_owned().await?);
        }
        Ok(Destination::store())
    }
}

#[test]
fn hooks_that_wait_for_other_uploads_do_not_deadlock_them() {
    let data = noise(1, 3_000_000);
    let form = Form::new().file("first", &data).file("second", &data).end();
    in_ample_and_scarce_memory(
        || Permits(Arc::new(Semaphore::new(4))),
        |running| {
            scope(|scope| {
                for _ in 0..30 {
                    scope.spawn(|| {
                        let receipt = running.post("/", &form).json(201);
                        assert!(
                            running.read(receipt["files"][1]["path"].as_str().unwrap()) == data
                        );
                    });
                }
            })
        },
    );
}

/// Sends what is posted to `/stuck` to sinks that stop for good, and counts those that have.
#[derive(Clone, Default)]
struct Stuck(Arc<AtomicU64>);

struct StuckSink {
    stopped: Arc<AtomicU64>,
    taken: usize,
}

impl Sink for StuckSink {
    async fn write(&mut self, bytes: &[u8]) -> Result<(), Problem> {
        // A body's first bytes do not lie in a buffer of the pool.
        self.taken += bytes.len();
        if self.taken < 100_000 {
            return Ok(());
        }
        self.stopped.fetch_add(1, Relaxed);
        std::future::pending().await
    }
}

impl Handler for Stuck {
    type State = ();

    async fn part_begin(
        &self,
        request: &Request,
        (): &mut (),
        _: &PartBegin<'_>,
    ) -> Result<Destination, Problem> {
        Ok(if request.path() == "/stuck" {
            Destination::sink(StuckSink {
                stopped: Arc::clone(&self.0),
                taken: 0,
            })
        } else {
            Destination::store()
        })
    }
}

#[test]
fn sinks_that_keep_every_buffer_do_not_stop_other_uploads() {
    let (stuck, data) = (Stuck::default(), noise(1, 3 * MIB));
    in_ample_and_scarce_memory(
        || stuck.clone(),
        |running| {
            stuck.0.store(0, Relaxed);
            let mut clients: Vec<_> = (0..170).map(|_| running.connect()).collect();
            for client in &mut clients {
                client.send(head("POST /stuck", &[], Some(9 * MIB)));
                client.send(&data[..300_000]);
            }
            eventually("all sinks are stuck", || stuck.0.load(Relaxed) == 170);
            let stats = running.server.stats();
            // HTTP/2's bodies come in small buffers, while there are any.
            let keeps_small = forebay_tests::is_over_http2() && stats.small_buffers_in_use >= 60;
            assert!(
                keeps_small || 2 * stats.buffers_in_use > stats.buffers,
                "{stats:?}"
            );
            assert_stores(running, &data[..20_000]);
            assert_stores(running, &data);
        },
    );
}

/// Keeps the worker from ever having nothing to do, until it is told to stop.
#[derive(Clone, Default)]
struct Spinning {
    spins: Arc<AtomicU64>,
    stops: Arc<AtomicBool>,
}

impl Handler for Spinning {
    type State = ();

    async fn body_end(&self, request: &Request, (): &mut ()) -> Result<(), Problem> {
        let this = self.clone();
        let spin = async move {
            while !this.stops.load(Relaxed) {
                this.spins.fetch_add(1, Relaxed);
                tokio::task::yield_now().await;
            }
        };
        match request.path() {
            "/hook" => spin.await,
            "/task" => tokio::spawn(spin).await?,
            _ => {}
        }
        Ok(())
    }
}

#[test]
fn uploads_finish_beside_a_hook_or_a_task_that_only_ever_yields() {
    for path in ["/hook", "/task"] {
        let spinning = Spinning::default();
        let running = start(spinning.clone());
        let mut spinner = running.connect();
        spinner.send(head(&format!("POST {path}"), &[], Some(0)));
        eventually("it spins", || spinning.spins.load(Relaxed) > 100);
        assert_stores(&running, &noise(1, 5 * MIB));
        spinning.stops.store(true, Relaxed);
        spinner.reply().expect(201);
    }
}

#[derive(Clone, Default)]
struct Watching(Arc<AtomicU64>);

impl Handler for Watching {
    type State = ();

    async fn progress(&self, _: &Request, (): &mut (), progress: Progress) -> Result<(), Problem> {
        self.0.store(progress.bytes, Relaxed);
        Ok(())
    }
}

#[test]
fn progress_is_told_of_a_trickle_long_before_it_could_fill_a_buffer() {
    let data = noise(1, MIB);
    for (len, headers, body) in [
        (Some(MIB), &[][..], data.clone()),
        (
            None,
            &["Transfer-Encoding: chunked"],
            chunked(&data, &[MIB]),
        ),
    ] {
        let watching = Watching::default();
        let running = start(watching.clone());
        let mut client = running.connect();
        client.send(head("POST /", headers, len));
        let mut rest = &body[..];
        for _ in 0..3 {
            let told = watching.0.load(Relaxed);
            eventually("there is progress", || {
                client.send(rest.split_off(..20).unwrap());
                std::thread::sleep(Duration::from_millis(5));
                watching.0.load(Relaxed) > told
            });
        }
        client.send(rest).reply().expect(201);
    }
}
