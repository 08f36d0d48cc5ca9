//! A sorted set of any size, in a scratch file and a few megabytes of memory. It blocks.
//!
//! Records gather in memory, and are appended to the file as sorted runs. Runs of a kind are merged
//! once there are enough of them, so their number grows with the logarithm of the set's size.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

/// The memory for records that gather, and the part of it that a set at rest may keep.
const GATHERED: usize = if cfg!(test) { 4 << 10 } else { 2 << 20 };
const KEPT: usize = GATHERED / 32;
const RUNS_PER_MERGE: usize = 16;
const READ_LEN: usize = 16 << 10;
/// A search reads this much at each step.
const PROBE_LEN: usize = 512;

struct Run {
    /// Its records lie here in the file, each followed by a zero.
    bytes: Range<u64>,
    /// How many merges have made it.
    level: u32,
}

/// Its records are not empty, and have no zero byte. After an error it must not be used again.
pub(crate) struct SortedSet {
    file: Arc<File>,
    runs: Vec<Run>,
    /// The records that are in no run yet, and where each of them lies.
    gathered: Vec<u8>,
    places: Vec<Range<usize>>,
}

impl SortedSet {
    /// `file` must be empty. A small set never writes to it.
    pub(crate) fn new(file: File) -> Self {
        Self {
            file: Arc::new(file),
            runs: Vec::new(),
            gathered: Vec::new(),
            places: Vec::new(),
        }
    }

    pub(crate) fn insert(&mut self, record: &[u8]) -> io::Result<()> {
        let start = self.gathered.len();
        self.gathered.extend_from_slice(record);
        self.places.push(start..self.gathered.len());
        self.spill_beyond(GATHERED)
    }

    /// Gives back most of its memory.
    pub(crate) fn rest(&mut self) -> io::Result<()> {
        self.spill_beyond(KEPT)?;
        self.gathered.shrink_to_fit();
        self.places.shrink_to_fit();
        Ok(())
    }

    /// The records that come after `key`, as the set is now.
    pub(crate) fn after(&mut self, key: &[u8]) -> io::Result<Ascending> {
        let mut gathered = Vec::new();
        self.write_gathered(&mut gathered)?;
        let mut sources: Vec<Box<dyn BufRead>> = vec![Box::new(io::Cursor::new(gathered))];
        for run in &self.runs {
            sources.push(Box::new(
                self.reader(self.narrow(&run.bytes, key)?, READ_LEN),
            ));
        }
        Ascending::new(sources, key)
    }

    fn write_gathered(&mut self, out: &mut dyn Write) -> io::Result<()> {
        let record = |place: &Range<usize>| &self.gathered[place.clone()];
        self.places.sort_unstable_by_key(record);
        (self.places.iter()).try_for_each(|place| write_record(out, record(place)))
    }

    fn spill_beyond(&mut self, memory: usize) -> io::Result<()> {
        if self.gathered.len() + size_of_val(&*self.places) <= memory {
            return Ok(());
        }
        let bytes = self.append(Self::write_gathered)?;
        self.runs.push(Run { bytes, level: 0 });
        self.gathered.clear();
        self.places.clear();
        while let Some(first) = self.runs.len().checked_sub(RUNS_PER_MERGE)
            && let level = self.runs[first].level
            && self.runs.last().is_some_and(|last| last.level == level)
        {
            let bytes = self.append(|set, out| set.merge_from(first, out))?;
            self.runs.truncate(first);
            let level = level + 1;
            self.runs.push(Run { bytes, level });
        }
        Ok(())
    }

    fn merge_from(&self, first: usize, out: &mut dyn Write) -> io::Result<()> {
        let read = |run: &Run| Box::new(self.reader(run.bytes.clone(), READ_LEN)) as _;
        let mut merged = Ascending::new(self.runs[first..].iter().map(read).collect(), b"")?;
        merged.try_for_each(|record| write_record(out, &record?))
    }

    /// Says where in the file `write` has written.
    fn append(
        &mut self,
        write: impl FnOnce(&mut Self, &mut dyn Write) -> io::Result<()>,
    ) -> io::Result<Range<u64>> {
        let start = self.runs.last().map_or(0, |run| run.bytes.end);
        let mut out = BufWriter::with_capacity(4 * READ_LEN, Arc::clone(&self.file));
        write(self, &mut out)?;
        out.flush()?;
        Ok(start..io::Seek::stream_position(&mut out)?)
    }

    fn reader(&self, bytes: Range<u64>, capacity: usize) -> BufReader<Section> {
        BufReader::with_capacity(capacity, Section(Arc::clone(&self.file), bytes))
    }

    /// The end of `run`, from a record that lies at most a little before the first one after `key`.
    fn narrow(&self, run: &Range<u64>, key: &[u8]) -> io::Result<Range<u64>> {
        let Range { mut start, mut end } = *run;
        while start + (PROBE_LEN as u64) < end {
            let middle = start.midpoint(end);
            let mut reader = self.reader(middle..run.end, PROBE_LEN);
            let skipped = reader.skip_until(0)?;
            match read_record(&mut reader)? {
                Some(record) if *record <= *key => start = middle + skipped as u64,
                _ => end = middle,
            }
        }
        Ok(start..run.end)
    }
}

fn write_record(out: &mut dyn Write, record: &[u8]) -> io::Result<()> {
    out.write_all(record)?;
    out.write_all(&[0])
}

fn read_record(source: &mut dyn BufRead) -> io::Result<Option<Vec<u8>>> {
    let mut record = Vec::new();
    source.read_until(0, &mut record)?;
    Ok(record.pop().map(|_| record))
}

/// A range of a file that others read too.
struct Section(Arc<File>, Range<u64>);

impl Read for Section {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Self(file, range) = self;
        let len = (range.end - range.start).min(buffer.len() as u64);
        file.read_exact_at(&mut buffer[..len as usize], range.start)?;
        range.start += len;
        Ok(len as usize)
    }
}

/// A set's records in the order of their bytes, each once.
pub(crate) struct Ascending {
    sources: Vec<Box<dyn BufRead>>,
    /// The next record of each source that has one.
    heads: BinaryHeap<Reverse<(Vec<u8>, usize)>>,
}

impl Ascending {
    fn new(sources: Vec<Box<dyn BufRead>>, after: &[u8]) -> io::Result<Self> {
        let heads = BinaryHeap::new();
        let mut merged = Self { sources, heads };
        (0..merged.sources.len()).try_for_each(|source| merged.advance(source, after))?;
        Ok(merged)
    }

    fn advance(&mut self, source: usize, after: &[u8]) -> io::Result<()> {
        while let Some(record) = read_record(&mut self.sources[source])? {
            if *record > *after {
                self.heads.push(Reverse((record, source)));
                break;
            }
        }
        Ok(())
    }
}

impl Iterator for Ascending {
    type Item = io::Result<Vec<u8>>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let Reverse((record, source)) = self.heads.pop()?;
            if let Err(error) = self.advance(source, &record) {
                return Some(Err(error));
            } else if self.heads.peek().is_none_or(|next| next.0.0 != record) {
                return Some(Ok(record));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::ops::Bound;

    use super::*;

    #[test]
    fn it_agrees_with_a_tree_and_keeps_few_runs() {
        let mut set = SortedSet::new(tempfile::tempfile().unwrap());
        let (mut tree, mut random) = (BTreeSet::new(), 1_u64);
        let mut record = || {
            random = random
                .wrapping_mul(6_364_136_223_846_793_005)
                .wrapping_add(1);
            let repeats = if random >> 58 == 0 { 300 } else { 1 };
            format!("{:x}", (random >> 30) % 40_000)
                .repeat(repeats)
                .into_bytes()
        };
        for count in 0..60_000 {
            let new = record();
            set.insert(&new).unwrap();
            tree.insert(new);
            if count % 701 == 0 {
                let key = record();
                let found = set.after(&key).unwrap().take(50).map(Result::unwrap);
                let wanted = tree.range((Bound::Excluded(key), Bound::Unbounded));
                assert!(found.eq(wanted.take(50).cloned()));
                set.rest().unwrap();
            }
            assert!(set.runs.len() < 3 * RUNS_PER_MERGE);
        }
        assert_eq!(set.runs[0].level, 2);
        assert!(set.after(b"").unwrap().map(Result::unwrap).eq(tree));
    }
}
