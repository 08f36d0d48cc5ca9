//! Writes one file from the buffers that its bytes arrive in, several writes at a time.
//!
//! A byte's position in its buffer is kept congruent to its offset in the file, so that a large
//! read can go to disk with `O_DIRECT` as it lies. Direct writes cover whole aligned units and
//! cached writes only the rest, so the two never share a page. All that is copied is the carry:
//! the unaligned tail of one buffer, which moves to the front of the next.

use std::io;
use std::mem::take;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use super::extent::{Extent, MAX_SPANS};
use super::flight::Flight;
use super::{BUFFER_LEN, Block, Dir, File, Geometry, Io, Socket};

const WRITES_IN_FLIGHT: usize = 6;
/// A shorter write gains nothing by passing the page cache.
const MIN_DIRECT: usize = 256 << 10;
/// Fewer bytes than this wait in the carry rather than get a write of their own.
const MIN_WRITE: usize = 512;
/// Bytes that are not in a pool buffer, such as decoded base64, are written in runs of this size.
const MAX_CARRY: usize = 128 << 10;
/// The most that a writer holds on to, beyond an unaligned tail, while its sender pauses.
const IDLE_CARRY: usize = 4 << 10;
/// Space is reserved ahead by this multiple of the bytes received, up to the bound below.
const PREALLOCATION_FACTOR: u64 = 7;
const MAX_PREALLOCATION: u64 = 256 << 20;

pub(crate) struct Writer {
    flight: Rc<Flight>,
    dir: Arc<Dir>,
    name: String,
    alignment: Option<usize>,
    /// Where this writer began, and where the bytes that it has not submitted yet belong.
    first_offset: u64,
    offset: u64,
    /// Those bytes: first the carry, then the spans of the block.
    carry: Vec<u8>,
    block: Option<Rc<Block>>,
    spans: Vec<Range<usize>>,
    /// The length that preallocation has given the file, and the most that it may give.
    allocated: u64,
    allocation_limit: u64,
}

impl Writer {
    /// Writes `file`, which is `name` in `dir`, from `offset` on.
    pub(crate) fn new(
        io: &Rc<Io>,
        dir: &Arc<Dir>,
        name: String,
        file: File,
        geometry: Geometry,
        offset: u64,
    ) -> Self {
        Self {
            flight: Flight::new(io, file),
            dir: Arc::clone(dir),
            name,
            alignment: geometry.alignment,
            first_offset: offset,
            offset,
            carry: Vec::new(),
            block: None,
            spans: Vec::new(),
            allocated: 0,
            allocation_limit: u64::MAX,
        }
    }

    /// Says that the file is unlikely to grow by more than `len`. An exact figure saves cutting
    /// off preallocated space at the end; a wrong one does no harm.
    pub(crate) fn expect_at_most(&mut self, len: u64) {
        self.allocation_limit = self.len().saturating_add(len);
    }

    /// The file's length once all that was pushed is written.
    pub(crate) fn len(&self) -> u64 {
        self.offset + (self.carry.len() + self.spanned()) as u64
    }

    fn spanned(&self) -> usize {
        self.spans.iter().map(Range::len).sum()
    }

    /// Where in its buffer the next read should start, when `held` more bytes will come before it.
    pub(crate) fn placement(&self, held: usize) -> usize {
        let skew = self
            .alignment
            .map_or(0, |unit| (self.offset % unit as u64) as usize);
        Some(skew + self.carry.len() + held)
            .filter(|&start| start <= BUFFER_LEN / 4)
            .unwrap_or(0)
    }

    /// Appends `bytes`. If they lie in `block`, they stay there until they are written.
    pub(crate) async fn push(&mut self, bytes: &[u8], block: Option<&Rc<Block>>) -> io::Result<()> {
        let Some((block, span)) = block.and_then(|block| Some((block, block.locate(bytes)?)))
        else {
            self.submit_spans().await?;
            self.copy_to_carry(bytes);
            return if self.carry.len() >= MAX_CARRY {
                self.submit().await
            } else {
                Ok(())
            };
        };
        if self.spans.len() == MAX_SPANS
            || self
                .block
                .as_ref()
                .is_some_and(|own| !Rc::ptr_eq(own, block))
        {
            self.submit_spans().await?;
        }
        self.block.get_or_insert_with(|| Rc::clone(block));
        match self.spans.last_mut() {
            Some(last) if last.end == span.start => last.end = span.end,
            _ => self.spans.push(span),
        }
        Ok(())
    }

    /// Lets go of the current block, and waits until there is room for the next one's write.
    pub(crate) async fn flush(&mut self) -> io::Result<()> {
        self.submit_spans().await?;
        if self.carry.len() > IDLE_CARRY + self.alignment.unwrap_or(0) {
            self.submit().await?;
        }
        self.flight.wait_for_at_most(WRITES_IN_FLIGHT - 1).await
    }

    /// Waits for all that has been submitted, syncs it if asked, and returns where it ends.
    pub(crate) async fn secure(&mut self, sync: bool) -> io::Result<u64> {
        self.flight.wait_for_at_most(0).await?;
        if sync {
            self.flight.io.sync(&self.flight.cached).await?;
        }
        Ok(self.offset)
    }

    /// Moves up to `len` waiting bytes from `socket` to the file inside the kernel. `None` means
    /// that no pipe could be made, and the caller should read instead.
    pub(crate) async fn splice(
        &mut self,
        socket: &Socket,
        len: usize,
    ) -> Option<io::Result<usize>> {
        let io = Rc::clone(&self.flight.io);
        let pipe = io.pipes.take().await.ok()?;
        let moved = io
            .splice(socket, pipe, &self.flight.cached, self.offset, len)
            .await;
        Some(moved.map(|(len, rest)| {
            self.offset += len as u64;
            self.flight.launch(rest);
            len
        }))
    }

    /// Must come before each `splice`: writes what is pending, and makes room.
    pub(crate) async fn prepare_splice(&mut self) -> io::Result<()> {
        self.submit().await?;
        self.flight.wait_for_at_most(1).await?;
        if self.offset - self.first_offset >= MIN_DIRECT as u64 {
            self.preallocate(self.offset + BUFFER_LEN as u64).await;
        }
        Ok(())
    }

    /// Writes the rest, with the last write linked to a sync if one is asked for, and closes the file.
    pub(crate) async fn finish(mut self, sync: bool) -> io::Result<()> {
        let end = self.len();
        let mut extents = self.cut(true).await;
        let (last, last_is_direct) = extents
            .pop()
            .unwrap_or_else(|| (self.take_pending(), false));
        for (extent, direct) in extents {
            self.launch(extent, direct);
        }
        // A link orders only its own chain, so the earlier writes have to be done first.
        self.flight.wait_for_at_most(0).await?;
        if self.allocated > end {
            let file = Arc::clone(&self.flight.cached);
            self.flight.io.blocking(move || file.truncate(end)).await?;
        }
        let last = Extent {
            is_last: true,
            ..last
        };
        self.flight.write(last, last_is_direct, sync).await
    }

    /// Waits for the writes in flight and closes the file, so that removing it frees its space.
    pub(crate) async fn abandon(self) {
        let _ = self.flight.wait_for_at_most(0).await;
    }

    fn copy_to_carry(&mut self, bytes: &[u8]) {
        self.flight.io.counters.copied.add(bytes.len());
        self.carry.extend_from_slice(bytes);
    }

    /// Leaves nothing pending but the carry.
    async fn submit_spans(&mut self) -> io::Result<()> {
        if self.spanned() >= MIN_WRITE {
            for (extent, direct) in self.cut(false).await {
                self.flight.wait_for_at_most(2 * WRITES_IN_FLIGHT).await?;
                self.launch(extent, direct);
            }
        } else if let Some(block) = self.block.take() {
            for span in take(&mut self.spans) {
                self.copy_to_carry(block.slice(span));
            }
        }
        Ok(())
    }

    /// Leaves nothing pending.
    async fn submit(&mut self) -> io::Result<()> {
        if self.len() > self.offset {
            self.flight.wait_for_at_most(WRITES_IN_FLIGHT - 1).await?;
            let extent = self.take_pending();
            self.launch(extent, false);
        }
        Ok(())
    }

    fn launch(&self, extent: Extent, direct: bool) {
        let flight = Rc::clone(&self.flight);
        self.flight
            .launch(async move { flight.write(extent, direct, false).await });
    }

    fn take_pending(&mut self) -> Extent {
        let offset = self.offset;
        self.offset = self.len();
        Extent {
            owned: take(&mut self.carry),
            block: self.block.take(),
            spans: take(&mut self.spans),
            offset,
            is_last: false,
        }
    }

    /// Cuts the pending bytes into extents, each marked with whether it can be written directly.
    /// Unless it is the file's `last`, an unaligned tail after a direct extent becomes the carry.
    async fn cut(&mut self, last: bool) -> Vec<(Extent, bool)> {
        self.move_carry_into_block();
        let (Some(unit), Some(block), [span]) =
            (self.alignment, self.block.clone(), &self.spans[..])
        else {
            return vec![(self.take_pending(), false)];
        };
        let span = span.clone();
        let aligned = span.start.next_multiple_of(unit)..span.end / unit * unit;
        let congruent =
            self.carry.is_empty() && (span.start % unit) as u64 == self.offset % unit as u64;
        let worthwhile = aligned.len()
            >= if self.flight.direct.get().is_some() && last {
                unit
            } else {
                MIN_DIRECT
            };
        if !(congruent && worthwhile && self.open_direct()) {
            return vec![(self.take_pending(), false)];
        }
        let end = self.len();
        if last {
            self.allocation_limit = end;
        }
        self.preallocate(end).await;
        self.spans.clear();
        let mut extents = Vec::with_capacity(3);
        let tail = aligned.end..span.end;
        let written_tail = if last { tail.clone() } else { 0..0 };
        for (part, direct) in [
            (span.start..aligned.start, false),
            (aligned, true),
            (written_tail, false),
        ] {
            if !part.is_empty() {
                self.block = Some(Rc::clone(&block));
                self.spans.push(part);
                extents.push((self.take_pending(), direct));
            }
        }
        if !last {
            self.copy_to_carry(block.slice(tail));
        }
        extents
    }

    /// Makes one span of the carry and the first span, where the read left room for that.
    fn move_carry_into_block(&mut self) {
        if let (Some(block), [span]) = (&self.block, &mut self.spans[..])
            && !self.carry.is_empty()
            && block.prepend(span.start, &self.carry)
        {
            self.flight.io.counters.copied.add(self.carry.len());
            span.start -= take(&mut self.carry).len();
        }
    }

    fn open_direct(&self) -> bool {
        self.flight
            .direct
            .get_or_init(|| self.dir.open_direct(&self.name).ok().map(Arc::new))
            .is_some()
    }

    /// Direct writes overlap only inside the file's length, so it is extended ahead of them, by
    /// an amount that bytes received have earned.
    async fn preallocate(&mut self, needed: u64) {
        let start = self.allocated.max(self.offset);
        if needed <= self.allocated || self.allocation_limit <= start {
            return;
        }
        // On a disk that is nearly full, a guess must not take the room that real bytes need.
        let free = self.dir.free_space().ok().flatten().unwrap_or(u64::MAX);
        let ahead = ((needed - self.first_offset) * PREALLOCATION_FACTOR)
            .min(MAX_PREALLOCATION)
            .min(free / 16);
        let end = (needed + ahead).min(self.allocation_limit);
        if end <= start {
            return;
        }
        // Even a failure may have made the file longer. If space is short, a write will say so.
        self.allocated = end;
        if self
            .flight
            .io
            .allocate(&self.flight.cached, start, end - start)
            .await
            .is_err()
        {
            self.allocation_limit = 0;
        }
    }
}
