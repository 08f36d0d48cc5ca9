//! What a thread beside the committer needs in order to read the journal and act on its events.

use std::collections::HashSet;
use std::sync::Arc;

use crossbeam_channel::Sender;
use parking_lot::Mutex;

use crate::store::commit::committer::Message;
use crate::store::journal::published::PublishedEnd;
use crate::store::layout::Layout;

#[derive(Clone)]
pub(in crate::store) struct JournalAccess {
    pub(in crate::store) layout: Arc<Layout>,
    pub(in crate::store) commits: Sender<Message>,
    pub(in crate::store) published: Arc<PublishedEnd>,
    /// The cursor files of the followers that are running. Retention holds the lock while it removes
    /// segments, so that a new follower does not begin in one of them.
    pub(in crate::store) running: Arc<Mutex<HashSet<String>>>,
}
