//! Writes one file from the buffers that its bytes arrive in, several writes at a time.
//!
//! A byte's position in its buffer is kept congruent to its offset in the file, so that a read can
//! go to disk with `O_DIRECT` as it lies. Only a file that begins in the middle of a buffer is moved
//! within it. Direct writes cover whole aligned units and cached writes only the rest, so the two
//! never share a page. All that is copied is the carry: the unaligned tail of one buffer, which
//! goes to the front of the next.
//!
//! Bytes are pushed from a block while it is searched, and submitted afterwards. Writers that
//! share a block must submit in the order of their bytes.

use std::io;
use std::mem::take;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use super::extent::Extent;
use super::output::{Need, OutputFile};
use crate::io::buffer::block::Block;
use crate::io::fs::area::PinnedArea;
use crate::io::fs::file::{File, Persistence};
use crate::io::net::socket::Socket;
use crate::io::resources::Io;

const WRITES_IN_FLIGHT: usize = 6;
/// A shorter write, or a shorter file, gains nothing by passing the page cache.
const MIN_DIRECT: usize = 32 << 10;
const SMALL_FILE: u64 = 256 << 10;
/// The same for a file that is written in a group, where a direct write needs no descriptor or
/// hand-off of its own: if it has to reach the disk anyway, and if it need not.
const MIN_GROUPED_DIRECT: usize = 16 << 10;
const MIN_GROUPED_DIRECT_UNSYNCED: usize = 128 << 10;
/// Fewer bytes than this wait in the carry rather than get a write of their own.
const MIN_WRITE: usize = 512;
/// What came along with a head or a part's head waits for the first large read.
const OPENING_CARRY: usize = 24 << 10;
/// Bytes that are not in a block, such as decoded base64, are written in runs of this size.
const MAX_CARRY: usize = 128 << 10;
/// A shared file is read in small steps, which wait in the carry for one write of this size.
const SHARED_CARRY: usize = 112 << 10;

pub(crate) struct Writer {
    output: Rc<OutputFile>,
    alignment: Option<usize>,
    /// Where the bytes that have not been submitted yet belong.
    offset: u64,
    /// Those bytes: first the carry, then this range of the current block.
    carry: Vec<u8>,
    range: Range<usize>,
    /// Whether the pool bounds the memory of the last write. Others go one at a time.
    is_pooled: bool,
    is_shared: bool,
    is_trimmed: bool,
}

impl Writer {
    /// Writes a new file, `name` in `area`. It is created when there is something to write.
    pub(crate) fn create(io: &Rc<Io>, area: &Arc<PinnedArea>, name: String) -> Self {
        Self::new(OutputFile::new(io, area, name, None, 0), 0)
    }

    /// Writes `file`, which is `name` in `area`, from `offset` on.
    pub(crate) fn append(
        io: &Rc<Io>,
        area: &Arc<PinnedArea>,
        name: String,
        file: Arc<File>,
        offset: u64,
    ) -> Self {
        Self::new(OutputFile::new(io, area, name, Some(file), offset), offset)
    }

    fn new(output: Rc<OutputFile>, offset: u64) -> Self {
        Self {
            alignment: output.io.abilities().alignment,
            output,
            offset,
            carry: Vec::new(),
            range: 0..0,
            is_pooled: true,
            is_shared: false,
            is_trimmed: true,
        }
    }

    /// Says that the file is unlikely to grow by more than `len`. An exact figure saves cutting
    /// off preallocated space at the end; a wrong one does no harm.
    pub(crate) fn expect_at_most(&mut self, len: u64) {
        self.output
            .allocation_limit
            .set(self.len().saturating_add(len));
    }

    /// Leaves it to the caller to cut off what preallocation adds.
    pub(crate) fn leave_untrimmed(&mut self) {
        self.is_trimmed = false;
    }

    /// The bytes that are not on their way yet, and their offset. It must follow a `submit`.
    pub(crate) fn unsubmitted(&self) -> (u64, &[u8]) {
        (self.offset, &self.carry)
    }

    /// Has all of the file go through the page cache, since it will be read at once.
    pub(crate) fn keep_cached(&mut self) {
        self.alignment = None;
    }

    /// Lets others read the file while it is written: `on_written` is told how much they may.
    ///
    /// Their read-ahead could fill the page cache with what a direct write is about to replace. So
    /// none is made from here on, and they are told nothing while one is in flight. The file must
    /// not have been spliced to.
    pub(crate) fn share(&mut self, on_written: impl Fn(&Arc<File>, u64) + 'static) {
        (self.alignment, self.is_shared) = (None, true);
        self.output.share(Box::new(on_written));
        self.begin();
    }

    /// The file's length once all that was pushed is written.
    fn len(&self) -> u64 {
        self.offset + self.pending() as u64
    }

    fn pending(&self) -> usize {
        self.carry.len() + self.range.len()
    }

    /// How far `offset` lies beyond the start of its unit.
    fn skew(&self, offset: u64) -> usize {
        self.alignment
            .map_or(0, |unit| (offset % unit as u64) as usize)
    }

    /// Where in its buffer the next read should start, when `held` more bytes will come before it.
    pub(crate) fn placement(&self, held: usize) -> usize {
        match self.is_shared {
            true => 0,
            false => self.skew(self.offset) + self.carry.len() + held,
        }
    }

    /// Appends `bytes`. If they lie in `block`, they stay there until they are written.
    pub(crate) async fn push(&mut self, bytes: &[u8], block: &Block) -> io::Result<()> {
        match block.locate(bytes) {
            Some(range) if !self.range.is_empty() && range.start == self.range.end => {
                self.range.end = range.end
            }
            Some(range) => {
                self.carry_front(block, self.range.len());
                self.range = range;
            }
            None => {
                self.carry_front(block, self.range.len());
                self.copy_to_carry(bytes);
            }
        }
        if self.carry.len() >= MAX_CARRY {
            self.submit_carry(self.carry.len() - self.skew(self.offset + self.carry.len() as u64));
            self.output.wait_for_at_most(0).await?;
        }
        Ok(())
    }

    /// Sends what was pushed from `block` on its way. It needs the block no longer.
    pub(crate) fn submit(&mut self, block: &mut Block) {
        self.is_pooled = block.is_pooled() || self.pending() < OPENING_CARRY;
        let least = match block.is_pooled() {
            _ if self.is_shared => SHARED_CARRY,
            true => self.alignment.unwrap_or(MIN_WRITE),
            false => OPENING_CARRY,
        };
        if self.pending() < least {
            self.carry_front(block, self.range.len());
        } else {
            self.cut(block, self.least_direct(), false)
                .into_iter()
                .for_each(|extent| self.output.launch_write(extent));
        }
        if block.is_pooled() {
            self.begin();
        }
    }

    /// Keeps as little as it can in memory, for a sender that pauses.
    pub(crate) fn rest(&mut self) {
        if !self.is_shared {
            self.submit_carry(self.carry.len().saturating_sub(self.skew(self.len())));
        }
        self.begin();
    }

    /// Waits until there is room for the next block's write.
    pub(crate) async fn make_room(&self) -> io::Result<()> {
        self.output
            .wait_for_at_most(if self.is_pooled {
                WRITES_IN_FLIGHT - 1
            } else {
                0
            })
            .await
    }

    /// Waits for all that has been submitted, and returns where it ends.
    pub(crate) async fn flush(&mut self) -> io::Result<u64> {
        self.prepared(Need::default(), 0).await?;
        Ok(self.offset)
    }

    /// Submits all that does not lie in a block, for a body that has broken off.
    pub(crate) fn submit_rest(&mut self) {
        self.submit_carry(self.carry.len());
    }

    /// Writes what is pending and makes room, and then moves up to `len` waiting bytes from `socket`
    /// to the file inside the kernel. The outer error is the file's, and the inner one the socket's.
    /// `None` means that the caller should read instead.
    pub(crate) async fn splice(
        &mut self,
        socket: &mut Socket,
        len: usize,
    ) -> io::Result<Option<io::Result<usize>>> {
        self.submit_carry(self.carry.len());
        let need = Need {
            is_direct: false,
            len: if self.offset >= SMALL_FILE {
                self.offset + len as u64
            } else {
                0
            },
        };
        let file = self.prepared(need, 1).await?;
        let io = &self.output.io;
        let Ok(pipe) = io.pipes.take().await else {
            return Ok(None);
        };
        let moved = io.splice(socket, pipe, &file, self.offset, len).await;
        Ok(Some(moved.map(|(len, rest)| {
            self.offset += len as u64;
            self.output.launch(rest);
            len
        })))
    }

    /// Ends the file with what was pushed from `block`, to be taken as far as `how` says. It needs the
    /// block no longer.
    pub(crate) fn close(mut self, block: &mut Block, how: Persistence) -> Closing {
        self.expect_at_most(0);
        let least_direct = match (self.output.is_untouched(), how) {
            (true, Persistence::Cached) => Some(MIN_GROUPED_DIRECT_UNSYNCED),
            (true, _) => Some(MIN_GROUPED_DIRECT),
            (false, _) if self.output.has_direct() => Some(0),
            (false, _) => self.least_direct(),
        };
        let len = self.len();
        Closing {
            extents: self.cut(block, least_direct, true),
            how,
            output: self.output,
            len,
            is_trimmed: self.is_trimmed,
        }
    }

    /// Waits for the writes in flight and closes the file, so that removing it frees its space.
    pub(crate) async fn abandon(self) {
        self.output.abandon().await;
    }

    /// Has the file created, if nothing has yet.
    fn begin(&self) {
        if self.output.is_untouched() {
            self.launch_preparation(Need::default());
        }
    }

    fn launch_preparation(&self, need: Need) {
        let output = Rc::clone(&self.output);
        self.output
            .launch(async move { output.prepare(need).await.map(drop) });
    }

    /// The file, once it has what `need` says and at most `writes` are in flight.
    async fn prepared(&self, need: Need, writes: usize) -> io::Result<Arc<File>> {
        // In a task, so that it runs to its end even if this future is dropped.
        self.launch_preparation(need);
        self.output.wait_for_at_most(writes).await?;
        Ok(self.output.prepare(need).await?.cached)
    }

    fn copy_to_carry(&mut self, bytes: &[u8]) {
        self.output.io.counters.copied.add(bytes.len());
        self.carry.extend_from_slice(bytes);
    }

    /// Copies the first `len` bytes of the range to the carry.
    fn carry_front(&mut self, block: &Block, len: usize) {
        if len > 0 {
            self.copy_to_carry(block.slice(self.range.start..self.range.start + len));
            self.range.start += len;
        }
    }

    fn submit_carry(&mut self, len: usize) {
        if len > 0 {
            let extent = self.take_carry(len);
            self.output.launch_write(extent);
        }
    }

    /// The first `len` bytes of the carry.
    fn take_carry(&mut self, len: usize) -> Extent {
        let rest = self.carry.split_off(len);
        let owned = std::mem::replace(&mut self.carry, rest);
        let extent = Extent {
            owned,
            span: None,
            offset: self.offset,
            is_direct: false,
        };
        self.offset = extent.end();
        extent
    }

    /// All pending bytes but the last `tail`, which become the carry.
    fn take_pending(&mut self, block: &mut Block, tail: usize, is_direct: bool) -> Extent {
        if self.range.len() <= tail {
            self.carry_front(block, self.range.len());
            return self.take_carry(self.carry.len() - tail);
        }
        let end = self.range.end - tail;
        let span = Some(block.lend(self.range.start..end));
        let extent = Extent {
            owned: take(&mut self.carry),
            span,
            offset: self.offset,
            is_direct,
        };
        (self.offset, self.range.start) = (extent.end(), end);
        self.carry_front(block, tail);
        extent
    }

    /// The fewest bytes that are worth a direct write of their own, if any are.
    fn least_direct(&self) -> Option<usize> {
        (self.output.allocation_limit.get() >= SMALL_FILE).then_some(MIN_DIRECT)
    }

    /// Cuts the pending bytes into extents. Unless they are the file's `last`, an unaligned tail
    /// becomes the carry.
    fn cut(&mut self, block: &mut Block, least_direct: Option<usize>, last: bool) -> Vec<Extent> {
        let tail = self.skew(self.len()).min(self.pending());
        let Some((lead, position)) = least_direct.and_then(|least| self.plan_direct(block, least))
        else {
            return vec![self.take_pending(block, if last { 0 } else { tail }, false)];
        };
        let mut extents = Vec::with_capacity(3);
        if lead > 0 {
            self.carry_front(block, lead.saturating_sub(self.carry.len()));
            extents.push(self.take_carry(lead));
        }
        let counters = &self.output.io.counters;
        counters.copied.add(self.carry.len());
        if position + self.carry.len() != self.range.start {
            counters.moved.add(self.range.len());
        }
        self.range = block.join(position, &take(&mut self.carry), self.range.clone());
        extents.push(self.take_pending(block, tail, true));
        if last && tail > 0 {
            extents.push(self.take_carry(tail));
        }
        extents
    }

    /// How many pending bytes must go through the page cache first, and where in the block the
    /// others must then lie, if a direct write of at `least` so many is possible.
    fn plan_direct(&self, block: &Block, least: usize) -> Option<(usize, usize)> {
        let unit = self
            .alignment
            .filter(|_| block.is_pooled() && !self.range.is_empty())?;
        // Bytes can move only down, and only into room that no write has been lent.
        let lowest = block.lent().next_multiple_of(unit);
        let mut lead = (unit - self.skew(self.offset)) % unit;
        lead += (lowest + self.carry.len())
            .saturating_sub(self.range.start + lead)
            .next_multiple_of(unit);
        (self.pending() >= lead + least.max(unit)).then(|| {
            (
                lead,
                (self.range.start + lead - self.carry.len()) / unit * unit,
            )
        })
    }
}

/// A file that has all of its bytes, of which the last are not on their way yet.
pub(crate) struct Closing {
    output: Rc<OutputFile>,
    extents: Vec<Extent>,
    len: u64,
    is_trimmed: bool,
    how: Persistence,
}

impl Closing {
    /// Writes the rest and closes the file. One that lies whole in memory joins a group. Any other has
    /// its last write linked to its sync.
    pub(crate) async fn finish(self) -> io::Result<()> {
        let Self {
            output,
            mut extents,
            len,
            is_trimmed,
            how,
        } = self;
        if output.is_untouched() {
            return output.write_whole(extents, how).await;
        }
        let Some(last) = extents.pop() else {
            return Ok(());
        };
        extents
            .into_iter()
            .for_each(|extent| output.launch_write(extent));
        let written = async {
            // A link orders only its own chain, so the earlier writes have to be done first.
            output.wait_for_at_most(0).await?;
            if is_trimmed {
                output.trim(len).await?;
            }
            output.write(last, how).await
        };
        // Boxed, so that a small file's task is small.
        let result = Box::pin(written).await;
        match result {
            Ok(()) => output.report(len),
            Err(_) => Box::pin(output.abandon()).await,
        }
        result
    }

    /// As [`Writer::abandon`].
    pub(crate) async fn abandon(self) {
        drop(self.extents);
        self.output.abandon().await;
    }
}
