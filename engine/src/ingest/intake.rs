//! Takes an upload's body from the transport, a read or a splice at a time, and holds it to what
//! is asked of any body: the client's digests, and room on the disk.

use super::Request;
use super::digest::Claimed;
use super::stage::WriteStage;
use crate::checksum::Hashers;
use crate::io::Block;
use crate::transport::{Body, Demand};
use crate::{Problem, Progress};

/// A body of unknown length has the disk's free space checked this often.
const SPACE_CHECK_STEP: u64 = 1 << 20;
const PROGRESS_STEP: usize = 2 << 20;

/// Checks a body of unknown length once its files are written. The checks on the way cannot see the
/// writes in flight, which may be many megabytes.
pub(super) async fn check_space_left(request: &Request, body: &Body<'_>) -> Result<(), Problem> {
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
        let hashers = Hashers::new(claimed.algorithms());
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

    /// Checks the digests, once the body has ended.
    pub(crate) fn verify(&mut self) -> Result<(), Problem> {
        self.claimed
            .verify(&std::mem::take(&mut self.hashers).finish())
    }
}
