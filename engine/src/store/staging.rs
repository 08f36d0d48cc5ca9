//! A request's files before its commit, and its hand-over to the committer.

use std::io;
use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::oneshot;

use super::commit::{Job, Message, Refusal};
use super::placing::Placement;
use super::staged::{remove_staged, staged_name};
use super::{Committed, Receipt, Rule, Store, Turn};
use crate::io::{Dir, Io, Lane, Writer};

/// Owns a request's staged files, and removes them unless they are committed.
pub(crate) struct Staging {
    store: Arc<Store>,
    io: Rc<Io>,
    id: String,
    files: usize,
}

impl Staging {
    pub(crate) fn new(store: &Arc<Store>, io: &Rc<Io>, id: &str) -> Self {
        Self {
            store: Arc::clone(store),
            io: Rc::clone(io),
            id: id.to_owned(),
            files: 0,
        }
    }

    /// Starts the request's next file.
    pub(crate) fn create(&mut self) -> Writer {
        let name = staged_name(&self.id, self.files);
        self.files += 1;
        Writer::create(&self.io, &self.store.layout.staging, name)
    }

    /// Makes a file that exists and is synced the request's next one, by a second name.
    pub(crate) async fn adopt(&mut self, dir: &Arc<Dir>, name: &str) -> io::Result<()> {
        let (dir, staging) = (Arc::clone(dir), Arc::clone(&self.store.layout.staging));
        let (name, staged) = (name.to_owned(), staged_name(&self.id, self.files));
        self.files += 1;
        self.io
            .blocking(Lane::Create, move || dir.link(&name, &staging, &staged))
            .await?;
        // There the committer counts on each file's own sync for its staged name.
        if self.store.sync && self.store.layout.lacks_journal {
            let staging = Arc::clone(&self.store.layout.staging);
            self.io
                .blocking(Lane::Write, move || staging.sync())
                .await?;
        }
        Ok(())
    }

    /// Removes the latest file, whose index the next one then takes.
    pub(crate) async fn remove_last(&mut self) -> io::Result<()> {
        let (dir, name) = (
            Arc::clone(&self.store.layout.staging),
            staged_name(&self.id, self.files - 1),
        );
        self.io
            .blocking(Lane::Write, move || dir.remove(name))
            .await?;
        self.files -= 1;
        Ok(())
    }

    /// Removes all files. Freeing a large one takes a while, so another thread does it.
    pub(crate) async fn clear(&mut self) {
        let (dir, id, files) = (
            Arc::clone(&self.store.layout.staging),
            self.id.clone(),
            self.files,
        );
        if files > 0 {
            let remove = move || {
                remove_staged(&dir, &id, files);
                Ok(())
            };
            // A link whose request was cut off may not have been made yet.
            let _ = self.io.blocking(Lane::Create, || Ok(())).await;
            let _ = self.io.blocking(Lane::Write, remove).await;
            self.files = 0;
        }
    }

    /// Commits `receipt`, whose files must all be written and synced. `rules` has one entry for
    /// each. `turn` is the place in line that the request took when it ended, if it could.
    pub(crate) async fn commit(
        &mut self,
        receipt: Receipt,
        mut rules: Vec<Rule>,
        turn: Option<Turn>,
    ) -> Result<Committed, Refusal> {
        if self.store.is_spool && rules == [Rule::Delete] {
            rules[0] = Rule::DeleteIfPresent;
        }
        let named = receipt
            .files
            .iter()
            .zip(&rules)
            .filter(|(_, rule)| !rule.renames());
        let named: Vec<_> = named.map(|(file, _)| file.path.clone()).collect();
        let turn = turn
            .filter(|turn| turn.paths() == named)
            .or_else(|| (!named.is_empty()).then(|| self.store.queue_for(named)));
        if let Some(turn) = &turn {
            turn.wait().await;
        }
        // From here on only the committer can know whether the files are still needed.
        let files = std::mem::take(&mut self.files);
        let (reply, verdict) = oneshot::channel();
        let _ = self.store.commits.send(Message::Commit(Box::new(Job {
            placement: Placement::new(receipt, rules),
            reply,
        })));
        drop(turn);
        let closed = |_| {
            Err(Refusal {
                error: io::Error::other("the store is closed").into(),
                receipt: None,
            })
        };
        let verdict = verdict.await.unwrap_or_else(closed);
        if let Err(Refusal {
            receipt: Some(_), ..
        }) = verdict
        {
            self.files = files;
            self.clear().await;
        }
        verdict
    }
}

impl Drop for Staging {
    fn drop(&mut self) {
        if self.files > 0 {
            let (dir, id, files) = (
                Arc::clone(&self.store.layout.staging),
                self.id.clone(),
                self.files,
            );
            self.io
                .in_background(Lane::Create, move || remove_staged(&dir, &id, files));
        }
    }
}
