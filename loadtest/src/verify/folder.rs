//! Finds files by their bytes in a server's own folder, for servers that don't serve them back.
//!
//! A stored file answers for one upload only. Files that match none are ignored, since the folder
//! may hold others.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::Path;

use crate::content::ContentCheck;
use crate::failure::Failure;
use crate::run::accepted::Accepted;

/// A file's size and first bytes, which leave few candidates to compare in full.
type Key = (u64, Vec<u8>);
const KEY_BYTES: u64 = 16;
const READ_BYTES: usize = 1 << 20;

struct Wanted<'a> {
    file: Accepted<'a>,
    /// How a file that began the same way turned out to differ.
    near_miss: Option<String>,
}

pub(super) async fn check(dir: &Path, files: Vec<Accepted<'_>>) -> Vec<Failure> {
    let mut wanted: HashMap<Key, Vec<Wanted>> = HashMap::new();
    let mut buffer = Vec::new();
    for file in files {
        let content = file.item.content;
        let start = content
            .extent(0, KEY_BYTES)
            .bytes(&mut buffer)
            .unwrap_or_default()
            .to_vec();
        wanted
            .entry((content.size(), start))
            .or_default()
            .push(Wanted {
                file,
                near_miss: None,
            });
    }
    buffer.resize(READ_BYTES, 0);
    let mut unreadable = None;
    let mut pending = vec![dir.to_path_buf()];
    while let Some(path) = pending.pop() {
        let visited = path.metadata().and_then(|metadata| {
            if metadata.is_file() {
                strike_off(&path, metadata.len(), &mut wanted, &mut buffer)?;
            } else if metadata.is_dir() && (path == dir || !path.is_symlink()) {
                for entry in path.read_dir()? {
                    pending.push(entry?.path());
                }
            }
            Ok(())
        });
        // Lets an interruption be seen.
        tokio::task::yield_now().await;
        if let Err(error) = visited {
            unreadable = Some(format!(" ({}: {error})", path.display()));
        }
    }
    let unreadable = unreadable.unwrap_or_default();
    let failure = |missing: Wanted| match missing.near_miss {
        Some(difference) => Failure::new("stored file differs", &difference),
        None => Failure::new(
            "no such file in the folder",
            &(missing.file.item.name + &unreadable),
        ),
    };
    wanted.into_values().flatten().map(failure).collect()
}

fn strike_off(
    path: &Path,
    size: u64,
    wanted: &mut HashMap<Key, Vec<Wanted>>,
    buffer: &mut [u8],
) -> io::Result<()> {
    let mut stored = File::open(path)?;
    let mut start = Vec::new();
    (&stored).take(KEY_BYTES).read_to_end(&mut start)?;
    let Some(candidates) = wanted.get_mut(&(size, start)) else {
        return Ok(());
    };
    for index in 0..candidates.len() {
        let mut comparison = ContentCheck::new(candidates[index].file.item.content);
        stored.rewind()?;
        while let count @ 1.. = stored.read(buffer)? {
            comparison.feed(&buffer[..count]);
        }
        let Err(difference) = comparison.finish() else {
            candidates.swap_remove(index);
            break;
        };
        candidates[index].near_miss = Some(format!("{}: {difference}", path.display()));
    }
    Ok(())
}
