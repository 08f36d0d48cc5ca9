//! Reads from a socket into a block, so that the payload lies there in one piece.
//!
//! Under TLS the ciphertext lands in the worker's scratch, and each record is decrypted from there
//! onto the payload's end. What the caller does not count as payload is overwritten by the next bytes.

use std::io::{self, ErrorKind};
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::sync::Arc;

use io_uring::opcode;
use io_uring::types::Fd;

use super::scratch::STEP;
use super::socket::Socket;
use crate::io::buffer::block::Block;
use crate::io::buffer::pool::Buffer;
use crate::io::errors::as_would_block;
use crate::io::host::memory::SMALL_BUFFER_LEN;
use crate::io::resources::Io;
use crate::io::tls::MAX_RECORD;

/// Reads of up to this size go to the kernel together, and so do their writes.
const LARGEST_BATCHED: usize = 1100 << 10;
/// A shorter read costs less as a plain call than its trip through the ring would.
const MIN_RING_READ: usize = SMALL_BUFFER_LEN;

impl Io {
    /// Waits for a buffer for `len` bytes, to be [appended](Block::append) from `position` on.
    pub(crate) async fn empty_block(&self, position: usize, len: usize) -> Block {
        self.block_for(position, len, len).await
    }

    /// Waits for a buffer for the `len` bytes that are waiting, out of at `most` so many.
    async fn block_for(&self, position: usize, len: usize, most: usize) -> Block {
        let buffer = self.buffer(position + len, most.saturating_add(position));
        block_at(buffer.await, position, most)
    }

    /// As `empty_block`, from a buffer that may be kept, if one is free. The payload will be congruent
    /// to `position`, and have room before it for the tail of the block before.
    pub(crate) fn spare_block(&self, position: usize, len: usize, is_fast: bool) -> Option<Block> {
        let start = (self.abilities().alignment).map_or(0, |unit| unit + position % unit);
        let most = if is_fast {
            usize::MAX
        } else {
            2 * SMALL_BUFFER_LEN
        };
        let buffer = self.spare_buffer(len.saturating_add(start).min(most))?;
        Some(Block::new(buffer, start))
    }
}

/// An empty block for up to `len` bytes. One that would start far into its buffer, and so be too
/// short, is better off with its bytes moved.
fn block_at(buffer: Buffer, position: usize, len: usize) -> Block {
    let fits = position <= buffer.len() / 4 || position.saturating_add(len) <= buffer.len();
    Block::new(buffer, if fits { position } else { 0 })
}

impl Socket {
    /// Waits for a buffer for the `len` bytes that are waiting, whose payload will start at
    /// `position`. At `most` so many bytes of payload are to come.
    pub(crate) async fn block_to_fill(&self, position: usize, len: usize, most: usize) -> Block {
        let most = most.saturating_add(self.overhead(most));
        self.io.block_for(position, len, most).await
    }

    /// A buffer that may be kept while the client sends more, if one is free. It has `len` bytes in all,
    /// or room for so many of payload if that `is_exact`.
    pub(crate) fn gathering_block(
        &self,
        position: usize,
        len: usize,
        is_exact: bool,
    ) -> Option<Block> {
        let extra = usize::from(is_exact) * (position + self.overhead(len));
        let buffer = self.io.spare_buffer(len + extra)?;
        Some(block_at(
            buffer,
            position,
            if is_exact { len } else { usize::MAX },
        ))
    }

    /// The room beyond `len` bytes of payload that reading them may take.
    fn overhead(&self, len: usize) -> usize {
        usize::from(self.is_tls()) * (len / 256 + MAX_RECORD)
    }

    /// How many of the kernel's bytes are sure to fit where there is `room` for plaintext.
    pub(crate) fn fitting(&self, room: usize) -> usize {
        room.saturating_sub(self.records.partial.len())
    }

    /// Whether a read would find too little `room` to bring anything.
    pub(crate) fn is_too_little(&self, room: usize) -> bool {
        self.fitting(room) < self.records.to_next_end().max(1)
    }

    /// Reads up to `len` of the socket's bytes, without waiting. `unframe` is given each run of
    /// plaintext, moves its payload to the front, and says how long that is and whether it wants more.
    /// Under TLS, an empty block must have room for a whole record.
    ///
    /// The end of the stream is `UnexpectedEof`. After an error, `block` has all that came before.
    pub(crate) fn fill(
        &mut self,
        block: &mut Block,
        len: usize,
        unframe: impl FnMut(&mut [u8]) -> (usize, bool),
    ) -> io::Result<()> {
        let (filled, result) = self.fill_area(block.spare(), len, unframe);
        block.extend(filled);
        result
    }

    /// As `fill`, and says how much payload it has put at the front of `area`.
    fn fill_area(
        &mut self,
        area: &mut [u8],
        len: usize,
        mut unframe: impl FnMut(&mut [u8]) -> (usize, bool),
    ) -> (usize, io::Result<()>) {
        self.window.before_read(self.stream.get_ref(), len);
        let (io, mut filled, mut taken) = (Rc::clone(&self.io), 0, 0);
        let mut wants_more = true;
        let result = loop {
            let fitting = self.fitting(area.len() - filled).min(STEP);
            let asked = self.records.round_down(fitting).min(len - taken);
            if asked == 0 {
                break Ok(());
            }
            let received = self.receive_plaintext(&mut area[filled..], asked, |bytes| {
                io.counters.read_plain.add(bytes.len());
                let kept;
                (kept, wants_more) = unframe(bytes);
                filled += kept;
                kept
            });
            let received = match received {
                Ok(received) => received,
                Err(error) => break Err(error),
            };
            taken += received;
            let is_drained = received < asked || self.arrivals.unread.get() == Some(0);
            if is_drained || !wants_more || self.is_too_little(area.len() - filled) {
                break Ok(());
            }
        };
        self.window.after_read(self.stream.get_ref(), taken);
        (filled, result)
    }

    /// Reads up to `len` bytes, and says how many. Each run of their plaintext is put in `area`,
    /// after as much of the one before as `keep` has said.
    fn receive_plaintext(
        &mut self,
        mut area: &mut [u8],
        len: usize,
        mut keep: impl FnMut(&mut [u8]) -> usize,
    ) -> io::Result<usize> {
        let Some(tls) = &self.tls else {
            let received = self.receive(&mut area[..len])?;
            keep(&mut area[..received]);
            return Ok(received);
        };
        tls.check_open()?;
        let io = Rc::clone(&self.io);
        let mut scratch = io.scratch.sealed.borrow_mut();
        let begun = self.records.partial.len();
        let received = self.receive(&mut scratch[begun..][..len])?;
        // Nothing after a failure or a close is ever opened, so it need not be kept.
        scratch[..begun].copy_from_slice(&std::mem::take(&mut self.records.partial));
        let mut sealed = &scratch[..begun + received];
        self.records.len = None;
        while let (Some(header), Some(tls)) = (sealed.first_chunk(), &mut self.tls) {
            let len = tls.record_len(header)?;
            let Some(record) = sealed.split_off(..len) else {
                self.records.len = Some(len);
                break;
            };
            self.records.last_len = len;
            let opened = tls.open(record, area)?;
            let kept = keep(&mut area[..opened]);
            area = &mut area[kept..];
        }
        io.counters.copied.add(begun + sealed.len());
        self.records.partial = sealed.to_vec();
        Ok(received)
    }

    fn receive(&mut self, target: &mut [u8]) -> io::Result<usize> {
        self.clear_readiness();
        let received = self.arrivals.receive(self.stream.get_ref(), target)?;
        self.unyielded += received;
        match received {
            0 => Err(ErrorKind::UnexpectedEof.into()),
            _ => Ok(received),
        }
    }

    /// Appends about `len` bytes to `inbox`, or a TLS record's, without waiting, and perhaps none.
    pub(crate) fn read_small(&mut self, inbox: &mut Vec<u8>, len: usize) -> io::Result<()> {
        let io = Rc::clone(&self.io);
        let area = &mut io.scratch.small.borrow_mut()[..];
        let len = if self.is_tls() { area.len() } else { len };
        let (filled, result) =
            self.fill_area(area, self.fitting(len), |bytes| (bytes.len(), false));
        inbox.reserve_exact(filled);
        inbox.extend_from_slice(&area[..filled]);
        // A failure after good records is told again by the next read.
        if filled == 0 { result } else { Ok(()) }
    }

    /// Reads up to a small buffer of bytes, and waits neither for them nor for a buffer. After an
    /// error, the block has all that came before.
    pub(crate) fn read_queued(&mut self) -> (Block, io::Result<()>) {
        let mut block = match self.io.small_pool.try_take(SMALL_BUFFER_LEN) {
            Some(buffer) => Block::new(buffer, 0),
            None => Block::on_heap(self.queued().min(SMALL_BUFFER_LEN) + MAX_RECORD),
        };
        let len = block.room();
        let result = self.fill(&mut block, len, |bytes| (bytes.len(), true));
        (block, result)
    }

    /// Waits for a buffer, and reads a plain socket's bytes into it at `position`, without waiting
    /// for the client. It expects so many of at `most` so many. `choose` is told how many would fit,
    /// and says how many to read.
    pub(crate) async fn read_block(
        &mut self,
        position: usize,
        expected: usize,
        most: usize,
        choose: impl FnOnce(&Self, usize) -> usize,
    ) -> io::Result<Block> {
        let io = Rc::clone(&self.io);
        // In a batch of the largest reads, each would have left the cache before it was searched, and
        // the disk would wait for all of them before it got the first.
        let _turn = match expected > LARGEST_BATCHED {
            true => io.large_read.acquire().await.ok(),
            false => None,
        };
        let block = io.block_for(position, expected, most).await;
        let len = choose(self, block.room()).min(block.room());
        self.window.before_read(self.stream.get_ref(), len);
        let read = self.read_into(block, len).await;
        let len = read.as_ref().map_or(0, |block| block.bytes().len());
        self.window.after_read(self.stream.get_ref(), len);
        match read {
            Ok(block) if block.bytes().is_empty() => Err(ErrorKind::UnexpectedEof.into()),
            other => other.map_err(as_would_block),
        }
    }

    async fn read_into(&mut self, mut block: Block, len: usize) -> io::Result<Block> {
        let io = Rc::clone(&self.io);
        let is_fixed = len >= MIN_RING_READ && block.is_registered() && io.abilities().fixed_reads;
        let target = &mut block.spare()[..len];
        let Some(ring) = io.ring.as_ref().filter(|_| is_fixed) else {
            let len = self.receive(target)?;
            io.counters.read_plain.add(len);
            block.extend(len);
            return Ok(block);
        };
        let stream = self.stream.get_ref();
        self.arrivals.forget();
        let entry =
            opcode::ReadFixed::new(Fd(stream.as_raw_fd()), target.as_mut_ptr(), len as u32, 0);
        let entry = entry.rw_flags(libc::RWF_NOWAIT).build();
        block.set_kept(false);
        let [slot] = ring.reserve().await;
        // SAFETY: the range is the block's spare room, and the operation owns it and the descriptor.
        let (result, (mut block, _)) =
            unsafe { slot.submit(entry, (block, Arc::clone(stream))) }.await;
        let len = result?;
        block.set_kept(true);
        io.counters.read_fixed.add(len);
        block.extend(len);
        Ok(block)
    }
}
