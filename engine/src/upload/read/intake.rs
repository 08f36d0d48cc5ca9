//! Takes an upload's body from the transport, a read or a splice at a time, while the disk has room.

use crate::http::Trailers;
use crate::io::Block;
use crate::transport::{Body, Demand};
use crate::upload::write::stage::WriteStage;
use crate::{Problem, Progress, Request};

/// A body of unknown length has the disk's free space checked this often.
const SPACE_CHECK_STEP: u64 = 1 << 20;
const PROGRESS_STEP: usize = 2 << 20;

pub(crate) enum Taken {
    /// No payload has come.
    Nothing,
    /// So many bytes have gone to the file unseen.
    Spliced(usize),
    Read(Block),
}

pub(crate) struct Intake<'a, 'b> {
    pub(crate) body: &'a mut Body<'b>,
    request: &'a Request,
    /// False where the request only finishes an upload that has all its bytes.
    reads_body: bool,
    next_space_check: u64,
    /// The bytes that the progress hook knows of.
    told: u64,
}

impl<'a, 'b> Intake<'a, 'b> {
    pub(crate) fn new(request: &'a Request, body: &'a mut Body<'b>, reads_body: bool) -> Self {
        Self {
            body,
            request,
            reads_body,
            next_space_check: SPACE_CHECK_STEP,
            told: 0,
        }
    }

    pub(crate) async fn begin(&mut self) {
        if self.reads_body {
            self.body.begin(self.request.idle_timeout).await;
        }
    }

    pub(crate) fn is_done(&self) -> bool {
        !self.reads_body || self.body.is_done()
    }

    /// Takes what the last wait has brought. `unseen` is the file that the bytes go to just as
    /// they are, if nothing needs to see them.
    pub(crate) async fn take(
        &mut self,
        demand: Demand,
        unseen: Option<&mut WriteStage>,
    ) -> Result<Taken, Problem> {
        if self.body.total().is_none() && self.body.received() >= self.next_space_check {
            self.next_space_check = self.body.received() + SPACE_CHECK_STEP;
            self.request.context.check_space(0).await?;
        }
        if let Some(stage) = unseen
            && self.request.prefers_splice()
            && let Some(len) = Box::pin(stage.splice(self.body)).await?
        {
            return Ok(Taken::Spliced(len));
        }
        let block = self.body.read(demand).await?;
        Ok(block.map_or(Taken::Nothing, Taken::Read))
    }

    /// What the progress hook is to be told since the last call, in the steps that it is promised.
    pub(crate) fn progress(&mut self, part: usize) -> impl Iterator<Item = Progress> + use<> {
        let (now, total) = (self.body.received(), self.body.total());
        let steps = (std::mem::replace(&mut self.told, now)..now)
            .step_by(PROGRESS_STEP)
            .skip(1);
        steps
            .chain([now])
            .map(move |bytes| Progress { bytes, total, part })
    }

    pub(crate) fn take_trailers(&mut self) -> Trailers {
        let trailers = self.reads_body.then(|| self.body.take_trailers());
        trailers.unwrap_or_default()
    }

    /// The bytes of the body that are still to come, where that is known.
    pub(crate) fn remaining(&self) -> Option<u64> {
        Some(self.body.total()? - self.body.received())
    }

    /// Checks a body of unknown length once its files are written. The checks on the way cannot
    /// see the writes in flight, which may be many megabytes.
    pub(crate) async fn check_space_left(&self) -> Result<(), Problem> {
        if self.body.total().is_none() && self.body.received() >= SPACE_CHECK_STEP {
            self.request.context.check_space(0).await?;
        }
        Ok(())
    }
}
