//! Takes an upload's body from the transport, a read or a splice at a time, and holds it to what
//! is asked of any body: the client's digests, and room on the disk.
//!
//! A body is hashed as it passes only for the digests that its head gives or announces. For a trailer
//! that comes unannounced, it is read back from its file.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use super::digest::Claimed;
use crate::api::Request;
use crate::checksum::{Hashers, Sums};
use crate::http::Trailers;
use crate::io::{Block, File, Io};
use crate::transport::{Body, Demand};
use crate::upload::write::stage::WriteStage;
use crate::{Problem, Progress};

/// A body of unknown length has the disk's free space checked this often.
const SPACE_CHECK_STEP: u64 = 1 << 20;
const PROGRESS_STEP: usize = 2 << 20;
const READ_BACK_STEP: u64 = 256 << 10;

/// Checks a body of unknown length once its files are written. The checks on the way cannot see the
/// writes in flight, which may be many megabytes.
pub(crate) async fn check_space_left(request: &Request, body: &Body<'_>) -> Result<(), Problem> {
    if body.total().is_none() && body.received() >= SPACE_CHECK_STEP {
        request.context.check_space(0).await?;
    }
    Ok(())
}

pub(crate) enum Taken {
    /// No payload has come.
    Nothing,
    /// So many bytes have gone to the file unseen.
    Spliced(usize),
    Read(Block),
}

pub(crate) struct Intake<'a, 'c> {
    pub(crate) body: &'a mut Body<'c>,
    request: &'a Request,
    claimed: Claimed,
    hashers: Hashers,
    next_space_check: u64,
    /// The bytes that the progress hook knows of.
    told: u64,
}

impl<'a, 'c> Intake<'a, 'c> {
    /// The whole body must have the `claimed` digests.
    pub(crate) fn new(request: &'a Request, body: &'a mut Body<'c>, claimed: Claimed) -> Self {
        let announced = request
            .head
            .list("trailer")
            .filter_map(|name| str::from_utf8(name).ok());
        let announced = announced.flat_map(Claimed::possible_algorithms);
        let hashers = Hashers::new(claimed.algorithms().chain(announced));
        Self {
            body,
            request,
            claimed,
            hashers,
            next_space_check: SPACE_CHECK_STEP,
            told: 0,
        }
    }

    /// Whether none of the body can be trusted before its end.
    pub(crate) fn has_digests(&self) -> bool {
        !self.hashers.is_empty()
    }

    /// Takes what the last wait has brought. `unseen` is the file that the bytes go to just as
    /// they are, if the caller has no need to see them.
    pub(crate) async fn take(
        &mut self,
        demand: Demand,
        unseen: Option<&mut WriteStage>,
    ) -> Result<Taken, Problem> {
        if self.request.content_length().is_none() && self.body.received() >= self.next_space_check
        {
            self.next_space_check = self.body.received() + SPACE_CHECK_STEP;
            self.request.context.check_space(0).await?;
        }
        if let Some(stage) = unseen
            && !self.has_digests()
            && self.request.prefers_splice()
            && let Some(len) = Box::pin(stage.splice(self.body)).await?
        {
            return Ok(Taken::Spliced(len));
        }
        let Some(block) = self.body.read(demand).await? else {
            return Ok(Taken::Nothing);
        };
        self.hashers.update(block.bytes());
        Ok(Taken::Read(block))
    }

    /// What the progress hook is to be told since the last call, in steps that it has been promised.
    pub(crate) fn progress(&mut self, part: usize) -> impl Iterator<Item = Progress> + use<> {
        let (now, total) = (self.body.received(), self.body.total());
        let steps = (std::mem::replace(&mut self.told, now)..now)
            .step_by(PROGRESS_STEP)
            .skip(1);
        steps
            .chain([now])
            .map(move |bytes| Progress { bytes, total, part })
    }

    /// The bytes of the body that are still to come, where that is known.
    pub(crate) fn remaining(&self) -> Option<u64> {
        Some(self.body.total()? - self.body.received())
    }

    /// Checks the head's digests, once the body has ended. The trailers' are left to the caller.
    pub(crate) fn verify(&mut self) -> Result<Ending, Problem> {
        let sums = std::mem::take(&mut self.hashers).finish();
        self.claimed.verify(&sums)?;
        let trailers = self.body.take_trailers();
        Ok(Ending { trailers, sums })
    }
}

/// What has followed a body, and the checksums that were taken as it passed.
pub(crate) struct Ending {
    pub(crate) trailers: Trailers,
    sums: Sums,
}

impl Ending {
    /// Checks the digests in the trailers that `counts` accepts by their names.
    pub(crate) fn check(&self, counts: impl Fn(&str) -> bool) -> Result<Checked, Problem> {
        let claimed = Claimed::read(self.trailers.fields().filter(|(name, _)| counts(name)))?;
        if claimed
            .algorithms()
            .any(|algorithm| self.sums.get(algorithm).is_none())
        {
            return Ok(Checked::Unannounced(Unannounced(claimed)));
        }
        claimed.verify(&self.sums)?;
        Ok(Checked::Matched(self.sums.only(claimed.algorithms())))
    }
}

#[must_use]
pub(crate) enum Checked {
    /// The checksums that the trailers gave, if any.
    Matched(Sums),
    Unannounced(Unannounced),
}

/// Digests in trailers that the body was not hashed for.
pub(crate) struct Unannounced(Claimed);

impl Unannounced {
    /// For a body that no file has just as it was sent.
    pub(crate) fn refuse(&self) -> Result<(), Problem> {
        self.0.verify(&Sums::default())
    }

    /// Checks them against the body, which lies at `range` of `file`.
    pub(crate) async fn read_back(
        &self,
        io: &Io,
        file: File,
        mut range: Range<u64>,
    ) -> Result<Sums, Problem> {
        let (file, mut hashers) = (Arc::new(file), Hashers::new(self.0.algorithms()));
        while !range.is_empty() {
            let len = (range.end - range.start).min(READ_BACK_STEP) as usize;
            let bytes = io
                .read_some(&file, range.start, len)
                .await
                .map_err(Problem::storage)?;
            if bytes.is_empty() {
                return Err(Problem::storage(io::ErrorKind::UnexpectedEof.into()));
            }
            hashers.update(&bytes);
            range.start += bytes.len() as u64;
        }
        let sums = hashers.finish();
        self.0.verify(&sums).map(|()| sums)
    }
}
