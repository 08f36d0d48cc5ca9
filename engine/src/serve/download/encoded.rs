//! Files that are stored in the `Content-Encoding` that they were sent in, for clients that cannot take it.

use std::io;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;

use crate::api::{NextPiece, Piece, Pieces};
use crate::http::{Head, is_part_of_stream};
use crate::inflate::{Inflater, Wrapping};
use crate::io::{Excerpt, File, Io};
use crate::{FileInfo, StorePath};

/// Enough that an encrypted segment cannot pass for gzip by chance.
const SAMPLE: u64 = 1024;
const STEP: u64 = 32 << 10;

/// Holds the file's encoding against its first bytes, and says whether it can be inflated. Blocks.
pub(super) fn settle(file: &File, path: &StorePath, info: &mut FileInfo) -> io::Result<bool> {
    let label = &mut info.labels.content_encoding;
    let wrapping = match label {
        Some(coding) => Wrapping::of_coding(coding),
        // No playlist or container begins as gzip does, so these need no label.
        None => is_part_of_stream(path.split().1).then_some(Wrapping::Gzip),
    };
    let Some(wrapping) = wrapping else {
        return Ok(false);
    };
    let sample = &mut [0; SAMPLE as usize][..info.size.min(SAMPLE) as usize];
    file.read_at(sample, 0)?;
    if !wrapping.may_begin(sample) {
        *label = None;
    } else if inflates(sample, info.size, wrapping) {
        *label = Some(wrapping.coding().into());
        return Ok(true);
    }
    Ok(false)
}

fn inflates(sample: &[u8], size: u64, wrapping: Wrapping) -> bool {
    let (mut inflater, mut rest, mut has_output) = (Inflater::of(wrapping), sample, false);
    loop {
        match inflater.next(&mut rest) {
            Ok(Some(_)) => has_output = true,
            Ok(None) => return has_output && (size > SAMPLE || inflater.finish().is_ok()),
            Err(_) => return false,
        }
    }
}

/// Without `Accept-Encoding` any coding will do, and ffmpeg sends none.
pub(super) fn is_accepted(head: &Head, wrapping: Wrapping) -> bool {
    let weight = |coding: &str| {
        head.list("accept-encoding").find_map(|item| {
            let item = str::from_utf8(item).ok()?.to_ascii_lowercase();
            let (name, weight) = item.split_once(';').unwrap_or((&item, "q=1"));
            let weight = weight.trim().strip_prefix("q=")?.parse::<f32>().ok();
            weight.filter(|_| name.trim() == coding)
        })
    };
    head.header("accept-encoding").is_none()
        || weight(wrapping.coding())
            .or(weight("*"))
            .is_some_and(|q| q > 0.0)
}

/// The file's contents, for a client that does not take its encoding.
pub(super) struct Inflated {
    io: Rc<Io>,
    unread: Excerpt,
    input: Bytes,
    inflater: Inflater,
}

impl Inflated {
    pub(super) fn new(io: &Rc<Io>, file: File, size: u64, wrapping: Wrapping) -> Self {
        Self {
            io: Rc::clone(io),
            unread: Excerpt::new(Arc::new(file), 0..size),
            input: Bytes::new(),
            inflater: Inflater::unbounded(wrapping),
        }
    }

    async fn next_piece(&mut self) -> io::Result<Option<Piece>> {
        let broken = |problem: crate::Problem| io::Error::other(problem.to_string());
        loop {
            let mut rest = &self.input[..];
            let output = self.inflater.next(&mut rest).map_err(broken)?;
            let output = output.map(Bytes::copy_from_slice);
            self.input = self.input.slice(self.input.len() - rest.len()..);
            if output.is_some() {
                return Ok(output.map(Piece::Bytes));
            }
            if self.unread.is_empty() {
                return self.inflater.finish().map(|()| None).map_err(broken);
            }
            self.input = self.unread.read(&self.io, STEP).await?.into();
            // Empty blocks give no piece, and a cached file no wait.
            tokio::task::yield_now().await;
        }
    }
}

impl Pieces for Inflated {
    fn next(&mut self) -> NextPiece<'_> {
        Box::pin(self.next_piece())
    }
}
