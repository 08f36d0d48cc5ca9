//! A request's files that have ended, on their way to being written and synced while later ones arrive.

use std::collections::VecDeque;
use std::io;

use tokio::task::JoinHandle;

use crate::io::{Block, Closing, Persistence, Writer};

/// Files of one request that may be syncing at once, each with its descriptors open.
const FILES_IN_FLIGHT: usize = 16;

#[derive(Default)]
pub(super) struct Finishing {
    /// Those that ended in the block being searched.
    ended: Vec<Writer>,
    waiting: VecDeque<Closing>,
    running: VecDeque<JoinHandle<io::Result<()>>>,
}

impl Finishing {
    pub(super) fn add(&mut self, writer: Writer) {
        self.ended.push(writer);
    }

    /// The writer of a file whose last bytes have not been taken.
    pub(super) fn unclosed(&mut self) -> Option<&mut Writer> {
        self.ended.first_mut()
    }

    /// Takes their last bytes from `block`.
    pub(super) fn close(&mut self, block: &mut Block) {
        self.waiting
            .extend(self.ended.drain(..).map(|writer| writer.close(block)));
    }

    /// Waits until all that are closed have been started.
    pub(super) async fn start(&mut self, how: Persistence) -> io::Result<()> {
        while !self.waiting.is_empty() {
            self.wait_for_at_most(FILES_IN_FLIGHT - 1).await?;
            let started = self
                .waiting
                .pop_front()
                .map(|file| tokio::task::spawn_local(file.finish(how)));
            self.running.extend(started);
        }
        Ok(())
    }

    /// Gives the first failure among those that it has waited for.
    pub(super) async fn wait_for_at_most(&mut self, files: usize) -> io::Result<()> {
        let mut result = Ok(());
        while self.running.len() > files
            && let Some(oldest) = self.running.front_mut()
        {
            result = result.and(oldest.await.unwrap_or_else(|error| Err(error.into())));
            self.running.pop_front();
        }
        result
    }

    /// Waits until nothing more is done to any of the files.
    pub(super) async fn abandon(mut self) {
        let _ = self.wait_for_at_most(0).await;
        for file in self.waiting {
            file.abandon().await;
        }
        for writer in self.ended {
            writer.abandon().await;
        }
    }
}
