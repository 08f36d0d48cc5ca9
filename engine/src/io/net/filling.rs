//! Reads from a socket into a block, so that the payload lies there in one piece.
//!
//! Under TLS the ciphertext lands behind the payload, and each record is decrypted onto the
//! payload's end. What the caller does not count as payload is overwritten by the next bytes.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::rc::Rc;
use std::sync::Arc;

use io_uring::opcode;
use io_uring::types::Fd;

use super::socket::Socket;
use crate::io::buffer::block::Block;
use crate::io::buffer::pool::Buffer;
use crate::io::errors::as_would_block;
use crate::io::host::memory::SMALL_BUFFER_LEN;
use crate::io::resources::Io;
use crate::io::tls::{HEADER_LEN, MAX_RECORD};

/// Reads of up to this size go to the kernel together, and so do their writes.
const LARGEST_BATCHED: usize = 1100 << 10;
/// A shorter read costs less as a plain call than its trip through the ring would.
const MIN_RING_READ: usize = 128 << 10;
/// Bytes that are decrypted or unframed are read in steps that stay in the processor's cache.
const STEP: usize = 256 << 10;

/// A block that more can be read into.
pub(crate) struct Filling {
    block: Block,
    /// The start of a TLS record, within the block's spare room.
    sealed: Range<usize>,
}

impl Filling {
    fn len(&self) -> usize {
        self.block.payload().len()
    }

    pub(crate) fn room(&self) -> usize {
        self.block.room() - self.sealed.end
    }
}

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
    pub(crate) async fn begin_filling(
        &mut self,
        position: usize,
        len: usize,
        most: usize,
    ) -> Filling {
        let sealing = if self.is_tls() {
            most / 256 + MAX_RECORD
        } else {
            0
        };
        let block = self
            .io
            .block_for(position, len, most.saturating_add(sealing))
            .await;
        self.filling(block)
    }

    /// A small buffer for about `len` bytes that may be kept while the client sends more, if one is free.
    pub(crate) fn begin_slow_filling(&mut self, position: usize, len: usize) -> Option<Filling> {
        let buffers = if len > SMALL_BUFFER_LEN { 2 } else { 1 };
        let buffer = self.io.spare_buffer(buffers * SMALL_BUFFER_LEN)?;
        Some(self.filling(block_at(buffer, position, usize::MAX)))
    }

    fn filling(&mut self, mut block: Block) -> Filling {
        let partial = std::mem::take(&mut self.records.partial);
        block.spare()[..partial.len()].copy_from_slice(&partial);
        self.io.counters.copied.add(partial.len());
        Filling {
            block,
            sealed: 0..partial.len(),
        }
    }

    pub(crate) fn end_filling(&mut self, Filling { mut block, sealed }: Filling) -> Block {
        self.io.counters.copied.add(sealed.len());
        self.records.partial = block.spare()[sealed].to_vec();
        block
    }

    /// Whether the next read would find too little room to bring anything.
    pub(crate) fn has_filled(&self, filling: &Filling) -> bool {
        filling.room() == 0 || (filling.len() > 0 && filling.room() < self.records.to_next_end())
    }

    /// Reads up to `len` of the socket's bytes, without waiting. `unframe` is given each run of
    /// plaintext, moves its payload to the front, and says how long that is and whether it wants more.
    ///
    /// The end of the stream is `UnexpectedEof`. After an error, `filling` has all that came before.
    pub(crate) fn fill(
        &mut self,
        filling: &mut Filling,
        len: usize,
        mut unframe: impl FnMut(&mut [u8]) -> (usize, bool),
    ) -> io::Result<()> {
        self.window.before_read(self.stream.get_ref(), len);
        let mut left = len;
        let mut result = Ok(());
        while result.is_ok() && left > 0 && !self.has_filled(filling) {
            let asked = left.min(self.records.round_down(filling.room().min(STEP)));
            result = self.receive(filling, asked).and_then(|received| {
                left = if received < asked { 0 } else { left - received };
                let mut unframe = |bytes: &mut [u8]| {
                    let (kept, wants_more) = unframe(bytes);
                    left = if wants_more { left } else { 0 };
                    kept
                };
                // Nothing after a failure or a close is ever opened.
                self.open(filling, &mut unframe)
                    .inspect_err(|_| filling.sealed = 0..0)
            });
        }
        self.window.after_read(self.stream.get_ref(), len);
        result
    }

    fn receive(&mut self, filling: &mut Filling, len: usize) -> io::Result<usize> {
        if let Some(tls) = &self.tls {
            tls.check_open()?;
        }
        let target = &mut filling.block.spare()[filling.sealed.end..][..len];
        let received = self.arrivals.receive(self.stream.get_ref(), target)?;
        filling.sealed.end += received;
        self.unyielded += received;
        if received == 0 {
            Err(ErrorKind::UnexpectedEof.into())
        } else {
            Ok(received)
        }
    }

    /// Turns what has been received into payload, as far as it is whole.
    fn open(
        &mut self,
        Filling { block, sealed }: &mut Filling,
        unframe: &mut impl FnMut(&mut [u8]) -> usize,
    ) -> io::Result<()> {
        let mut accept = |block: &mut Block, len: usize| {
            self.io.counters.read_plain.add(len);
            let kept = unframe(&mut block.spare()[..len]);
            block.extend(kept);
            kept
        };
        let Some(tls) = &mut self.tls else {
            accept(block, std::mem::take(sealed).end);
            return Ok(());
        };
        loop {
            self.records.arrived = sealed.len();
            let Some(header) = block.spare()[sealed.clone()].first_chunk::<HEADER_LEN>() else {
                self.records.len = None;
                break;
            };
            let len = tls.record_len(header)?;
            self.records.len = Some(len);
            if len > sealed.len() {
                break;
            }
            self.records.last_len = len;
            let opened = tls.open(&mut block.spare()[..sealed.start + len], sealed.start)?;
            let kept = accept(block, opened);
            *sealed = sealed.start + len - kept..sealed.end - kept;
        }
        // Records that held little payload must not use up the room.
        if sealed.len() < HEADER_LEN || block.payload().is_empty() {
            block.spare().copy_within(sealed.clone(), 0);
            *sealed = 0..sealed.len();
        }
        Ok(())
    }

    /// Appends about `len` bytes to `inbox`, without waiting, and perhaps none.
    pub(crate) fn read_small(&mut self, inbox: &mut Vec<u8>, len: usize) -> io::Result<()> {
        let len = len.max(self.records.missing());
        let (block, result) = self.read_plaintext(None, len);
        inbox.reserve_exact(block.bytes().len());
        inbox.extend_from_slice(block.bytes());
        // A failure after good records is told again by the next read.
        if block.bytes().is_empty() {
            result
        } else {
            Ok(())
        }
    }

    /// Reads up to a small buffer of the `queued` bytes, and waits neither for them nor for a buffer.
    /// After an error, the block has all that came before.
    pub(crate) fn read_queued(&mut self, queued: usize) -> (Block, io::Result<()>) {
        let buffer = self.io.small_pool.try_take(SMALL_BUFFER_LEN);
        self.read_plaintext(buffer, queued.clamp(1, SMALL_BUFFER_LEN))
    }

    fn read_plaintext(&mut self, buffer: Option<Buffer>, len: usize) -> (Block, io::Result<()>) {
        let size = len + if self.is_tls() { MAX_RECORD } else { 0 };
        let buffer = buffer.unwrap_or_else(|| Buffer::on_heap(vec![0; size]));
        let mut filling = self.filling(Block::new(buffer, 0));
        let result = self.fill(&mut filling, len, |bytes| (bytes.len(), true));
        (self.end_filling(filling), result)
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
        self.window.after_read(self.stream.get_ref(), len);
        match read {
            Ok(block) if block.bytes().is_empty() => Err(ErrorKind::UnexpectedEof.into()),
            other => other.map_err(as_would_block),
        }
    }

    async fn read_into(&mut self, mut block: Block, len: usize) -> io::Result<Block> {
        let (io, stream) = (&self.io, self.stream.get_ref());
        let is_fixed = len >= MIN_RING_READ && block.is_registered() && io.abilities().fixed_reads;
        let target = &mut block.spare()[..len];
        let Some(ring) = io.ring.as_ref().filter(|_| is_fixed) else {
            let len = self.arrivals.receive(stream, target)?;
            io.counters.read_plain.add(len);
            self.unyielded += len;
            block.extend(len);
            return Ok(block);
        };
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
