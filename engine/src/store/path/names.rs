//! A folder's names in the order of their bytes, from any name on. It blocks.
//!
//! A folder has no order on disk, so finding the next names takes a pass over all of them. A large
//! folder that is read beyond its first page therefore gets an index: its names, sorted in a scratch
//! file, and a watch that adds those which come later. All clients share it, and it is only a
//! shortcut: where it cannot be made or kept, each page takes its pass.

use std::collections::BinaryHeap;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Once};
use std::time::Duration;

use parking_lot::Mutex;
use rustix::fs::FileType;

use crate::TimeConstant;
use crate::io::{Area, Ascending, Dir, Identity, SortedSet, Watch};
use crate::store::periodic::Periodic;

/// A folder with fewer names is passed over about as fast as a page's files are looked at.
const FEWEST_INDEXED: usize = 4096;
/// The fewest names that a pass keeps.
const SMALLEST_BATCH: usize = 256;
/// Each has two descriptors.
const MOST_INDEXES: usize = 32;
/// An index goes when it has not been used for this long, or at most twice that.
static INDEX_LIFE: TimeConstant = TimeConstant::new("index_life", Duration::from_secs(60));
/// One index is made at a time, so one name is enough. It is removed at once.
const SCRATCH_NAME: &str = "index";

struct Index {
    folder: Identity,
    /// The names that it began with.
    size: usize,
    is_used: AtomicBool,
    /// `None` once it has missed a change, or has more of them than is worth keeping.
    contents: Mutex<Option<Contents>>,
}

struct Contents {
    /// Those that have gone stay in it.
    names: SortedSet,
    watch: Watch,
    changes: usize,
}

impl Contents {
    fn catch_up(&mut self) -> io::Result<()> {
        self.changes += self.watch.each_new_name(|name| self.names.insert(name))?;
        Ok(())
    }
}

impl Index {
    fn after(&self, name: &str) -> Option<Ascending> {
        self.is_used.store(true, Relaxed);
        let mut kept = self.contents.lock();
        let mut contents = kept.take()?;
        contents.catch_up().ok()?;
        contents.names.rest().ok()?;
        let names = contents.names.after(name.as_bytes()).ok()?;
        *kept = Some(contents).filter(|contents| contents.changes <= self.size / 2);
        Some(names)
    }
}

pub(crate) struct Indexes {
    staging: Arc<Area>,
    kept: Arc<Mutex<Vec<Arc<Index>>>>,
    /// Held while an index is made, which bounds the memory and the threads that this takes. It has
    /// the thread that drops unused ones.
    maker: Mutex<Option<Periodic>>,
    warning: Once,
    /// The names that passes have read.
    passed: AtomicUsize,
}

impl Indexes {
    pub(crate) fn new(staging: &Arc<Area>) -> Self {
        Self {
            staging: Arc::clone(staging),
            kept: Arc::default(),
            maker: Mutex::default(),
            warning: Once::new(),
            passed: AtomicUsize::new(0),
        }
    }

    /// The names in `dir` after `name`, of which about `wanted` will be taken. Each that is there all
    /// the while is among them, if it is UTF-8 and a file's or a folder's. So may be some that have gone.
    pub(crate) fn names_after<'a>(
        &'a self,
        dir: &'a Dir,
        name: &str,
        wanted: usize,
    ) -> impl Iterator<Item = io::Result<String>> + use<'a> {
        let (mut last, wanted) = (name.to_owned(), wanted.max(SMALLEST_BATCH));
        let mut batch: Batch = (Box::new(std::iter::empty()), true);
        let mut next = move || loop {
            match batch.0.next().transpose()?.map(String::from_utf8) {
                Some(Ok(name)) => {
                    last.clone_from(&name);
                    return Ok(Some(name));
                }
                Some(Err(_)) => {}
                None if batch.1 => batch = self.batch_after(dir, &last, wanted)?,
                None => return Ok(None),
            }
        };
        std::iter::from_fn(move || next().transpose())
    }

    fn batch_after(&self, dir: &Dir, name: &str, wanted: usize) -> io::Result<Batch> {
        let folder = dir.identity()?;
        let index = (self.kept.lock().iter())
            .find(|index| index.folder == folder)
            .cloned();
        if let Some(index) = index {
            // A client that asks for the first page again and again is deleting it, and an index would
            // have ever more names to skip.
            match (!name.is_empty()).then(|| index.after(name)) {
                Some(Some(names)) => return Ok((Box::new(names), false)),
                Some(None) => drop(take(&self.kept, |own| Arc::ptr_eq(own, &index))),
                None => {}
            }
        }
        let (mut first, mut size, mut later) = (BinaryHeap::<Vec<u8>>::new(), 0, 0);
        self.pass(dir, |own| {
            size += 1;
            if own > name.as_bytes() {
                later += 1;
                if first.len() < wanted {
                    first.push(own.to_owned());
                } else if let Some(mut last) = first.peek_mut().filter(|last| *own < ***last) {
                    own.clone_into(&mut last);
                }
            }
            Ok(())
        })?;
        let is_worth_it = !name.is_empty() && size >= FEWEST_INDEXED && later / 3 > wanted;
        // A watch would not see what another host changes.
        if is_worth_it
            && dir.is_local()
            && let Err(error) = self.make(dir, size)
        {
            let warn =
                || tracing::warn!("a large folder is listed slowly, without an index: {error}");
            self.warning.call_once(warn);
        }
        let first = first.into_sorted_vec().into_iter();
        Ok((Box::new(first.map(Ok)), later > wanted))
    }

    fn pass(&self, dir: &Dir, mut visit: impl FnMut(&[u8]) -> io::Result<()>) -> io::Result<()> {
        let mut count = 0;
        let passed = dir.each_name(|name, kind| {
            count += 1;
            match (name.to_str(), kind) {
                (Some(name), FileType::RegularFile | FileType::Directory | FileType::Unknown) => {
                    visit(name.as_bytes())
                }
                _ => Ok(()),
            }
        });
        self.passed.fetch_add(count, Relaxed);
        passed
    }

    /// Makes an index, unless another is being made. Where there are too many, it takes the place of a
    /// smaller one only, so that no client can push a large folder's out by listing many others.
    fn make(&self, dir: &Dir, size: usize) -> io::Result<()> {
        let (folder, Some(mut maker)) = (dir.identity()?, self.maker.try_lock()) else {
            return Ok(());
        };
        let kept = self.kept.lock().clone();
        let smallest = kept.iter().min_by_key(|index| index.size);
        let displaced = smallest.filter(|_| kept.len() >= MOST_INDEXES);
        if kept.iter().any(|index| index.folder == folder)
            || displaced.is_some_and(|index| index.size >= size)
        {
            return Ok(());
        }
        if maker.is_none() {
            let kept = Arc::clone(&self.kept);
            *maker = Some(Periodic::start(
                "forebay-index",
                INDEX_LIFE.get(),
                move || {
                    take(&kept, |index| !index.is_used.swap(false, Relaxed));
                    false
                },
            )?);
        }
        let index = Arc::new(Index {
            folder,
            size,
            is_used: AtomicBool::new(true),
            contents: Mutex::new(Some(self.sort(dir)?)),
        });
        if let Some(displaced) = displaced {
            take(&self.kept, |index| Arc::ptr_eq(index, displaced));
        }
        self.kept.lock().push(index);
        Ok(())
    }

    fn sort(&self, dir: &Dir) -> io::Result<Contents> {
        // Before the pass, so that no name can come between the two.
        let watch = Watch::new(dir)?;
        let scratch = self.staging.add(|staging| {
            staging.remove(SCRATCH_NAME)?;
            let file = staging.create(SCRATCH_NAME)?;
            staging.remove(SCRATCH_NAME).map(|()| file.into_std())
        })?;
        let mut contents = Contents {
            names: SortedSet::new(scratch),
            watch,
            changes: 0,
        };
        let mut count = 0_usize;
        self.pass(dir, |name| {
            count += 1;
            // The kernel's queue of changes is short.
            if count.is_multiple_of(FEWEST_INDEXED) {
                contents.catch_up()?;
            }
            contents.names.insert(name)
        })?;
        contents.names.rest().map(|()| contents)
    }
}

/// Some names in order, and whether more follow them.
type Batch = (Box<dyn Iterator<Item = io::Result<Vec<u8>>>>, bool);

/// Takes indexes out of `kept`. Dropping one waits for the disk, so that is done outside the lock.
fn take(kept: &Mutex<Vec<Arc<Index>>>, is_chosen: impl Fn(&Arc<Index>) -> bool) -> Vec<Arc<Index>> {
    (kept.lock().extract_if(.., |index| is_chosen(index))).collect()
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;

    use super::*;
    use crate::io::Seam;

    struct Site {
        root: tempfile::TempDir,
        indexes: Indexes,
    }

    impl Site {
        fn new() -> Self {
            let root = tempfile::tempdir().unwrap();
            let dir = Arc::new(Dir::open(root.path(), Seam::default()).unwrap());
            let indexes = Indexes::new(&Area::new(&dir, "staging"));
            Self { root, indexes }
        }

        /// A folder of `size` names, which are links to one file since those are quick to make.
        fn folder(&self, name: &str, size: usize) -> (Dir, Vec<String>) {
            let path = self.root.path().join(name);
            let names: Vec<_> = (0..size).map(|number| format!("{number:06}")).collect();
            fs::create_dir(&path).unwrap();
            fs::write(path.join(&names[0]), "").unwrap();
            names[1..].iter().for_each(|name| add(&path, name));
            (Dir::open(&path, Seam::default()).unwrap(), names)
        }

        fn page(&self, dir: &Dir, after: &str) -> Vec<String> {
            let names = self.indexes.names_after(dir, after, 100);
            names.take(100).map(Result::unwrap).collect()
        }

        /// The names that passes read meanwhile.
        fn work(&self, list: impl FnOnce()) -> usize {
            let before = self.indexes.passed.load(Relaxed);
            list();
            self.indexes.passed.load(Relaxed) - before
        }
    }

    fn add(folder: &Path, name: &str) {
        fs::hard_link(folder.join("000000"), folder.join(name)).unwrap();
    }

    #[test]
    fn a_folder_of_any_size_is_listed_to_its_end_in_three_passes_while_files_come() {
        let site = Site::new();
        for size in [5000, 20_000] {
            let (dir, mut wanted) = site.folder(&size.to_string(), size);
            let mut seen = site.page(&dir, "");
            let work = site.work(|| {
                while let Some(last) = seen.last().filter(|_| seen.len() < wanted.len()) {
                    if !last.ends_with('+') {
                        wanted.push(format!("{last}+"));
                        add(
                            &site.root.path().join(size.to_string()),
                            &format!("{last}+"),
                        );
                    }
                    let page = site.page(&dir, last);
                    assert!(!page.is_empty());
                    seen.extend(page);
                }
            });
            wanted.sort();
            assert!(seen == wanted);
            assert_eq!(work, 2 * (size + 1));
        }
    }

    #[test]
    fn no_name_is_missed_when_more_come_than_the_kernel_tells_of() {
        let (site, queue) = (Site::new(), "/proc/sys/fs/inotify/max_queued_events");
        let (dir, _) = site.folder("a", 5000);
        let path = site.root.path().join("a");
        site.page(&dir, "0");
        let queue: usize = fs::read_to_string(queue).unwrap().trim().parse().unwrap();
        for _ in 0..queue.div_ceil(2) {
            add(&path, "passing");
            fs::remove_file(path.join("passing")).unwrap();
        }
        add(&path, "last");
        assert_eq!(site.page(&dir, "9"), ["last"]);
    }

    #[test]
    fn without_a_scratch_file_each_page_takes_a_pass() {
        let site = Site::new();
        let (dir, names) = site.folder("a", 5000);
        fs::write(site.root.path().join("staging"), "").unwrap();
        let all = site.indexes.names_after(&dir, "", 1000).map(Result::unwrap);
        assert_eq!(site.work(|| assert!(all.eq(names))), 5 * 5000);
    }

    #[test]
    fn many_smaller_folders_do_not_cost_a_large_one_its_index() {
        let site = Site::new();
        let (large, _) = site.folder("large", FEWEST_INDEXED + 1);
        site.page(&large, "0");
        for number in 0..=MOST_INDEXES {
            let (small, _) = site.folder(&number.to_string(), 1);
            site.indexes.make(&small, FEWEST_INDEXED).unwrap();
        }
        assert_eq!(site.indexes.kept.lock().len(), MOST_INDEXES);
        assert_eq!(site.work(|| drop(site.page(&large, "001"))), 0);
    }
}
