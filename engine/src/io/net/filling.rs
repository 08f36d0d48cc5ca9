//! Reads from a socket into a block, so that the payload lies there in one piece.
//!
//! Under TLS the ciphertext lands behind the payload, and each record is decrypted onto the
//! payload's end. What the caller does not count as payload is overwritten by the next bytes.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::rc::Rc;

use io_uring::opcode;
use io_uring::types::Fd;

use super::socket::Socket;
use crate::io::buffer::block::Block;
use crate::io::buffer::pool::Buffer;
use crate::io::errors::is_transient;
use crate::io::host::memory::SMALL_BUFFER_LEN;
use crate::io::resources::Io;
use crate::io::tls::{HEADER_LEN, MAX_RECORD};

/// From this size on, a read can make the kernel grow the receive buffer by much.
const LARGE_READ: usize = 32 << 10;
/// Reads of up to this size go to the kernel together, and so do their writes.
const LARGEST_BATCHED: usize = 1100 << 10;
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
        self.block.capacity() - self.block.payload().end - self.sealed.end
    }
}

impl Io {
    /// Waits for a buffer for about `len` bytes, to be [appended](Block::append) from `position` on.
    pub(crate) async fn empty_block(&self, position: usize, len: usize) -> Block {
        let buffer = self.buffer(position + len).await;
        let position = clamp(position, &buffer);
        Block::new(buffer, position..position)
    }

    /// As `empty_block`, from a buffer that may be kept, if one is free. The payload will be congruent
    /// to `position`, and have room before it for the tail of the block before.
    pub(crate) fn spare_block(&self, position: usize, len: usize, is_fast: bool) -> Option<Block> {
        let start = (self.abilities().alignment).map_or(0, |unit| unit + position % unit);
        let may_be_large = is_fast && len > 2 * SMALL_BUFFER_LEN && self.pool.is_seldom_kept();
        let large = may_be_large.then(|| self.pool.try_take(0)).flatten();
        let buffer = large.or_else(|| self.small_pool.try_take(len))?;
        Some(Block::new(buffer, start..start))
    }
}

/// A block that would start further in is better off with its bytes moved.
fn clamp(position: usize, buffer: &Buffer) -> usize {
    if position <= buffer.len() / 4 {
        position
    } else {
        0
    }
}

impl Socket {
    /// Waits for a buffer for about `len` bytes, whose payload will start at `position`.
    pub(crate) async fn begin_filling(&mut self, position: usize, len: usize) -> Filling {
        let buffer = self.io.buffer(position + len).await;
        self.filling(buffer, position)
    }

    /// A small buffer for about `len` bytes that may be kept while the client sends more, if one is free.
    pub(crate) fn begin_slow_filling(&mut self, position: usize, len: usize) -> Option<Filling> {
        let buffer = self.io.small_pool.try_take(len)?;
        Some(self.filling(buffer, position))
    }

    fn filling(&mut self, buffer: Buffer, position: usize) -> Filling {
        let position = clamp(position, &buffer);
        let mut block = Block::new(buffer, position..position);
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
        let is_large = len >= LARGE_READ;
        if is_large {
            self.window.allow_tuning(self.stream.get_ref());
        }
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
        if is_large {
            self.window.settle(self.stream.get_ref());
        }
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
        if !self.is_tls() {
            inbox.reserve_exact(len);
            let received = self.arrivals.append(self.stream.get_ref(), inbox)?;
            self.io.counters.read_plain.add(received);
            return if received == 0 {
                Err(ErrorKind::UnexpectedEof.into())
            } else {
                Ok(())
            };
        }
        let len = len.max(self.records.missing());
        let (block, result) = self.read_plaintext(None, len);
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
        let buffer = self.io.small_pool.try_take(0);
        self.read_plaintext(buffer, queued.clamp(1, SMALL_BUFFER_LEN))
    }

    fn read_plaintext(&mut self, buffer: Option<Buffer>, len: usize) -> (Block, io::Result<()>) {
        let buffer = buffer.unwrap_or_else(|| Buffer::on_heap(vec![0; len + MAX_RECORD]));
        let mut filling = self.filling(buffer, 0);
        let result = self.fill(&mut filling, len, |bytes| (bytes.len(), true));
        (self.end_filling(filling), result)
    }

    /// Waits for a buffer, and reads a plain socket's bytes into it at `position`, without waiting
    /// for the client. `choose` is told how many would fit, and says how many to read.
    pub(crate) async fn read_block(
        &mut self,
        position: usize,
        expected: usize,
        choose: impl FnOnce(&Self, usize) -> usize,
    ) -> io::Result<Block> {
        let io = Rc::clone(&self.io);
        // In a batch of the largest reads, each would have left the cache before it was searched, and
        // the disk would wait for all of them before it got the first.
        let _turn = match expected > LARGEST_BATCHED {
            true => io.large_read.acquire().await.ok(),
            false => None,
        };
        let buffer = io.buffer(position + expected).await;
        let position = clamp(position, &buffer);
        let len = choose(self, buffer.len() - position).min(buffer.len() - position);
        let is_large = len >= LARGE_READ;
        if is_large {
            self.window.allow_tuning(self.stream.get_ref());
        }
        let read = self.read_into(buffer, position, len).await;
        if is_large {
            self.window.settle(self.stream.get_ref());
        }
        match read {
            Ok(block) if block.bytes().is_empty() => Err(ErrorKind::UnexpectedEof.into()),
            Err(error) if is_transient(&error) => Err(ErrorKind::WouldBlock.into()),
            other => other,
        }
    }

    async fn read_into(
        &mut self,
        buffer: Buffer,
        position: usize,
        len: usize,
    ) -> io::Result<Block> {
        assert!(position + len <= buffer.len());
        let io = &self.io;
        let is_fixed = buffer.is_registered() && io.abilities().fixed_reads;
        let Some(ring) = io.ring.as_ref().filter(|_| is_fixed) else {
            let mut block = Block::new(buffer, position..position);
            let len = self
                .arrivals
                .receive(self.stream.get_ref(), &mut block.spare()[..len])?;
            io.counters.read_plain.add(len);
            self.unyielded += len;
            block.extend(len);
            return Ok(block);
        };
        self.arrivals.forget();
        let fd = Fd(std::os::fd::AsRawFd::as_raw_fd(self.stream()));
        let entry = opcode::ReadFixed::new(fd, buffer.at(position), len as u32, 0)
            .rw_flags(libc::RWF_NOWAIT);
        let [slot] = ring.reserve().await;
        // SAFETY: the range lies in the buffer, which the operation alone owns, like the descriptor.
        let (result, (buffer, _)) =
            unsafe { slot.submit(entry.build(), (buffer, self.stream().clone())) }.await;
        let len = result?;
        io.counters.read_fixed.add(len);
        Ok(Block::new(buffer, position..position + len))
    }
}
