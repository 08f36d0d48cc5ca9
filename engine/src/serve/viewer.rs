//! One viewer's way through a file that is arriving.

use std::io;
use std::sync::Arc;

use tokio::sync::watch;

use crate::api::{NextPiece, Piece, Pieces};
use crate::io::Excerpt;
use crate::store::{Broadcast, LiveFile, LivePhase};

pub(crate) struct Viewer {
    state: watch::Receiver<LiveFile>,
    offset: u64,
}

impl Viewer {
    /// Waits until the upload shares its bytes. `None` means that it has ended instead.
    pub(crate) async fn join(broadcast: &Broadcast) -> Option<Self> {
        let mut state = broadcast.add_viewer();
        let seen = state.wait_for(|state| state.phase != LivePhase::Unwatched);
        let is_open = seen.await.is_ok_and(|state| state.phase == LivePhase::Open);
        is_open.then_some(Self { state, offset: 0 })
    }

    /// Waits until the upload has ended, and leaves it as cheap as it was.
    pub(crate) async fn wait_for_end(broadcast: &Broadcast) {
        let has_ended =
            |state: &LiveFile| !matches!(state.phase, LivePhase::Unwatched | LivePhase::Open);
        let _ = broadcast.state.subscribe().wait_for(has_ended).await;
    }

    /// The end is told only once the file is stored, so a reply that is complete can be trusted.
    async fn next_piece(&mut self) -> io::Result<Option<Piece>> {
        let failed = || io::Error::other("the upload failed");
        loop {
            {
                let state = self.state.borrow_and_update();
                match (piece_at(&state, self.offset), state.phase) {
                    (Some(piece), _) => {
                        self.offset += piece.len();
                        return Ok(Some(piece));
                    }
                    (None, LivePhase::Open) => {}
                    (None, LivePhase::Stored) if self.offset == state.len => return Ok(None),
                    (None, _) => return Err(failed()),
                }
            }
            self.state.changed().await.map_err(|_| failed())?;
        }
    }
}

/// The bytes from `offset` on that can be sent now.
fn piece_at(state: &LiveFile, offset: u64) -> Option<Piece> {
    let runs = state.tail.partition_point(|&(start, _)| start <= offset);
    let run = runs.checked_sub(1).map(|last| &state.tail[last]);
    match (run, &state.written) {
        _ if offset >= state.len => None,
        (Some((start, run)), _) => Some(Piece::Bytes(run.slice((offset - start) as usize..))),
        (_, Some((file, end))) if offset < *end => {
            Some(Piece::File(Excerpt::new(Arc::clone(file), offset..*end)))
        }
        _ => None,
    }
}

impl Pieces for Viewer {
    fn next(&mut self) -> NextPiece<'_> {
        Box::pin(self.next_piece())
    }
}
