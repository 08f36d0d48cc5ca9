//! Repeats the deletions that a crash may have undone, and spares the files that came later.

use std::collections::HashMap;
use std::io;

use super::obstacle::is_permanent;
use super::tail::{Evidence, Tail, Times};
use crate::store::layout::Layout;
use crate::store::path::tree::{Found, Tree};
use crate::store::{EventKind, StorePath};

/// The most paths that one pass over the journal keeps in mind.
const BATCH: usize = if cfg!(test) { 2 } else { 50_000 };
/// Files beyond this many are counted, and not named.
const MAX_NOTICES: usize = 20;

struct Deletion {
    seq: u64,
    latest: Times,
}

pub(super) fn repeat(
    layout: &Layout,
    tail: &Tail<'_>,
    notices: &mut Vec<String>,
) -> io::Result<()> {
    let (mut tree, mut noticed) = (Tree::changing(&layout.files, &layout.names), 0);
    let mut next = tail.has_deletions.then_some(0);
    while let Some(first) = next.take() {
        // Paths whose last event is a deletion, and that have a file.
        let mut batch = HashMap::new();
        tail.each(|event| {
            for file in event.files {
                batch.remove(&file.path);
                if event.event != EventKind::Deleted || event.seq < first || next.is_some() {
                    continue;
                }
                match tree.inspect(&file.path) {
                    Ok(Found::File(_)) if batch.len() >= BATCH => {
                        next = Some(event.seq.max(first + 1));
                    }
                    Ok(Found::File(_)) => {
                        let (seq, latest) = (event.seq, tail.latest_times(&event.received_at));
                        batch.insert(file.path, Deletion { seq, latest });
                    }
                    Err(error) if !is_permanent(&error) => return Err(error),
                    _ => {}
                }
            }
            Ok(())
        })?;
        for (path, deletion) in batch {
            let outcome = match delete(layout, &mut tree, &path, &deletion, tail.evidence) {
                Err(error) if is_permanent(&error) => Some(format!("cannot be removed: {error}")),
                other => other?,
            };
            noticed += usize::from(outcome.is_some());
            if let Some(outcome) = outcome.filter(|_| noticed <= MAX_NOTICES) {
                let seq = deletion.seq;
                notices.push(format!(
                    "event {seq} deleted {path:?}, but a file there {outcome}"
                ));
            }
        }
    }
    if let Some(more @ 1..) = noticed.checked_sub(MAX_NOTICES) {
        notices.push(format!("{more} more files at deleted paths are kept too"));
    }
    tree.changes.sync()
}

/// Says what became of the file, unless it was removed.
fn delete(
    layout: &Layout,
    tree: &mut Tree<'_>,
    path: &StorePath,
    Deletion { seq, latest }: &Deletion,
    evidence: Evidence,
) -> io::Result<Option<String>> {
    let (folder, name) = path.split();
    let dir = tree.folder(folder)?;
    let Some(found) = dir.stat(name)?.as_ref().map(Times::from) else {
        return Ok(None);
    };
    if evidence == Evidence::Doubtful || found.modified > latest.modified {
        return Ok(Some("may be another, and is left as it is".into()));
    }
    // A missing line may have stored it. Or its bytes are old, but it was moved or copied since.
    if evidence == Evidence::Partial || found.changed > latest.changed {
        let kept = format!("displaced-{seq}");
        layout.move_to_state(dir, name, &kept)?;
        layout.state.sync()?;
        return Ok(Some(format!("may be another, and is now state/{kept}")));
    }
    tree.remove(path, 0).map(|()| None)
}
