//! Takes the store's files back from `lost+found`.
//!
//! When a folder of an ext4 grows, names that were synced long ago move to a new block. Without a
//! journal, a power cut can lose that block, and `e2fsck` then gives the files numbers for names. A
//! stored file is known again by the `inode` in its line, and a resumable upload's by its attribute.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::io::{self, ErrorKind};
use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use data_encoding::HEXLOWER;
use rustix::fs::{FileType, Stat};

use super::uploads::record_ids;
use crate::io::{Area, Dir, NameKind, is_on_ext4};
use crate::store::file_info::inode_mark;
use crate::store::fingerprint::modified;
use crate::store::journal::segments::{self, Line, Position, Reversals, SegmentReader};
use crate::store::layout::Layout;
use crate::store::path::tree::{Found, Tree};
use crate::store::staged::staged_name;
use crate::store::uploads::read_name;
use crate::store::{StorePath, UploadId, UploadRecord};

const FOLDER: &str = "lost+found";
const ROOT_INODE: u64 = 2;

struct Stray {
    folder: String,
    name: String,
    stat: Stat,
}

/// By what a line would have as their `inode`.
type Strays = BTreeMap<String, Stray>;

/// The last event of a path, which has stored a stray there.
struct Home {
    mark: String,
    seq: u64,
    staged: String,
}

/// Looks at the top of the file system, and in the store's own folder, to which an operator can move
/// what the server may not reach. The files of events from `first_unsure` on go back to `staging/`, since
/// they may have yet to replace others. False if nothing has changed.
pub(super) fn take_back(
    layout: &Layout,
    first_unsure: u64,
    has_crashed: bool,
    notices: &mut Vec<String>,
) -> bool {
    let (root, noticed) = (&layout.root, notices.len());
    let top = top_of(root).map(Arc::new);
    let highest = top.as_ref().unwrap_or(root);
    let is_hidden = is_on_ext4(highest)
        && rustix::fs::fstat(highest).is_ok_and(|stat| stat.st_ino != ROOT_INODE);
    let mut obstacle = (is_hidden && has_crashed).then(|| "it is out of the server's sight".into());
    for (index, parent) in [root].into_iter().chain(&top).enumerate() {
        match take_from(layout, parent, first_unsure, &format!("strays-{index}")) {
            Ok((0, 0)) => {}
            Ok((taken, 0)) => notices.push(format!("{taken} files were taken back from {FOLDER}")),
            Ok((taken, left)) => notices.push(format!(
                "{taken} files were taken back from {FOLDER}; {left} more there are this user's, and \
                 no line of the journal tells their paths"
            )),
            Err(error) if error.kind() == ErrorKind::PermissionDenied && !has_crashed => {}
            Err(error) => obstacle = Some(error.to_string()),
        }
    }
    let relinked = relink_data(layout).err();
    notices.extend(relinked.map(|error| format!("staging/ cannot be searched: {error}")));
    notices.extend(obstacle.map(|obstacle: String| format!(
        "after a power cut, e2fsck may have put stored files in {FOLDER}, which cannot be searched \
         ({obstacle}); if it has, move them to a {FOLDER} in the store's folder, and restart"
    )));
    notices.len() > noticed
}

/// The highest folder above `root` on its device.
fn top_of(root: &Dir) -> Option<Dir> {
    let above = |dir: &Dir| {
        let (own, parent) = (dir.identity().ok()?, dir.folder("..").ok()?);
        let other = parent.identity().ok()?;
        (other != own && other.device == own.device).then_some(parent)
    };
    std::iter::successors(above(root), above).last()
}

/// `searched`, in `state/`, has a digest of the strays that were left, so that the journal is read only
/// once for them. Gives how many it has taken, and how many of this user's it has newly left.
fn take_from(
    layout: &Layout,
    parent: &Arc<Dir>,
    first_unsure: u64,
    searched: &str,
) -> io::Result<(usize, usize)> {
    let user = rustix::process::geteuid().as_raw();
    // Another user's folder or link could lead anywhere.
    let is_trusted = |stat: Stat| {
        FileType::from_raw_mode(stat.st_mode).is_dir() && [0, user].contains(&stat.st_uid)
    };
    if !parent.stat(FOLDER)?.is_some_and(is_trusted) {
        return Ok((0, 0));
    }
    let lost = Area::new(parent, FOLDER);
    let mut lost = Tree::new(&lost);
    let mut strays = list(&mut lost)?;
    if strays.is_empty() || layout.state.read(searched)? == Some(digest_of(&strays)) {
        return Ok((0, 0));
    }
    let taken = take_stored(layout, &mut lost, &mut strays, first_unsure)?
        + take_resumable(layout, &mut lost, &mut strays)?;
    // If this fails, the next start only searches again.
    let _ = (layout.names).write_whole(&layout.state, searched, &digest_of(&strays), true);
    let left = strays.values().filter(|own| own.stat.st_uid == user);
    Ok((taken, left.count()))
}

fn digest_of(strays: &Strays) -> Vec<u8> {
    let marks = String::from_iter(strays.keys().map(String::as_str));
    HEXLOWER
        .encode(digest(&SHA256, marks.as_bytes()).as_ref())
        .into()
}

/// The plain files.
fn list(lost: &mut Tree<'_>) -> io::Result<Strays> {
    let (mut strays, mut folders) = (Strays::new(), vec![String::new()]);
    while let Some(folder) = folders.pop() {
        let dir = match lost.folder(&folder) {
            // Another user's.
            Err(error) if error.kind() == ErrorKind::PermissionDenied && !folder.is_empty() => {
                continue;
            }
            other => other?,
        };
        for name in dir.names()?.into_iter().flat_map(|name| name.into_string()) {
            let Some(stat) = dir.stat(&name)? else {
                continue;
            };
            match FileType::from_raw_mode(stat.st_mode) {
                FileType::Directory => folders.push(format!("{folder}{name}/")),
                FileType::RegularFile => {
                    let folder = folder.clone();
                    strays.insert(inode_mark(&stat), Stray { folder, name, stat });
                }
                _ => {}
            }
        }
    }
    Ok(strays)
}

fn take_stored(
    layout: &Layout,
    lost: &mut Tree<'_>,
    strays: &mut Strays,
    first_unsure: u64,
) -> io::Result<usize> {
    let (mut files, before) = (Tree::changing(&layout.files, &layout.names), strays.len());
    for (path, home) in homes(layout, strays)? {
        let is_unsure = home.seq >= first_unsure;
        if (is_unsure || matches!(files.inspect(&path)?, Found::Absent))
            && let Some(stray) = strays.remove(&home.mark)
        {
            let (source, (folder, name)) = (lost.folder(&stray.folder)?, path.split());
            let rename = |dir: &Dir, name| layout.names.rename(source, &stray.name, dir, name);
            match is_unsure {
                true => layout.staging.add(|dir| rename(dir, &home.staged))?,
                false => files.add_to(folder, |dir| rename(dir, name))?,
            }
        }
    }
    files.changes.sync().map(|()| before - strays.len())
}

/// The paths whose last event stored one of the `strays`.
fn homes(layout: &Layout, strays: &Strays) -> io::Result<HashMap<StorePath, Home>> {
    let (mut homes, mut reverted) = (HashMap::new(), Reversals::default());
    let segments = segments::numbers(&layout.journal)?;
    let open = |&segment: &u64| SegmentReader::open(&layout.journal, Position::start_of(segment));
    for reader in segments.iter().map(open) {
        let mut reader = reader?;
        while let Some(line) = reader.next_reversal()? {
            if let Line::Event(event) = line {
                reverted.note(&event);
            }
        }
    }
    for reader in segments.iter().map(open) {
        let mut reader = reader?;
        while let Some(line) = reader.next()? {
            let event = match line {
                Line::Event(event) if !reverted.cancel(&event) => event,
                _ => continue,
            };
            for (index, file) in event.files.into_iter().enumerate() {
                let Some(mark) = file.inode.filter(|mark| strays.contains_key(mark)) else {
                    homes.remove(&file.path);
                    continue;
                };
                let (seq, staged) = (event.seq, staged_name(&event.id, index));
                homes.insert(file.path, Home { mark, seq, staged });
            }
        }
    }
    Ok(homes)
}

/// Takes the records and data of this store's resumable uploads.
fn take_resumable(layout: &Layout, lost: &mut Tree<'_>, strays: &mut Strays) -> io::Result<usize> {
    let (resumable, before) = (layout.resumable.make()?, strays.len());
    // Another user could make up a record, with any rights.
    let (owner, mut claims) = (rustix::fs::fstat(&resumable)?.st_uid, Vec::new());
    for (mark, stray) in strays.iter().filter(|(_, own)| own.stat.st_uid == owner) {
        let file = lost.folder(&stray.folder)?.open_to_read(&stray.name);
        // Of a file and its draft, only the older can have been acknowledged.
        let age = (modified(&stray.stat), Reverse(stray.stat.st_size));
        claims.extend((file.ok().and_then(read_name)).map(|name| (age, name, mark.clone())));
    }
    claims.sort();
    let mut take = |mark: &str, name: &str| {
        let Some(stray) = strays.remove(mark) else {
            return Ok(());
        };
        let source = lost.folder(&stray.folder)?;
        match resumable.entry(name)? {
            NameKind::Absent => layout.names.rename(source, &stray.name, &resumable, name),
            // Another version must not come back once the upload has been removed.
            _ => source.remove(&stray.name),
        }
    };
    for (_, name, mark) in &claims {
        let file = UploadId::of_file(name.as_ref());
        if file.is_some_and(|(id, ending)| id.node() == layout.node && ending == "json") {
            take(mark, name)?;
        }
    }
    let uploads = by_data_mark(layout)?;
    for (_, name, mark) in &claims {
        // A finished upload's file keeps its mark, wherever the user puts it.
        if let Some(id) = uploads.get(name)
            && let Ok(Some(UploadRecord { receipt: None, .. })) =
                UploadRecord::read(&layout.resumable, id)
        {
            take(mark, &id.data_name())?;
        }
    }
    Ok(before - strays.len())
}

/// Data that has a staged name too does not go to `lost+found`, and would be swept away with that name.
fn relink_data(layout: &Layout) -> io::Result<()> {
    let (staging, resumable) = (layout.staging.make()?, layout.resumable.make()?);
    let claim = |name: String| Some((read_name(staging.open_to_read(&name).ok()?)?, name));
    let names = staging
        .names()?
        .into_iter()
        .flat_map(|name| name.into_string());
    let claims = Vec::from_iter(names.filter_map(claim));
    if claims.is_empty() {
        return Ok(());
    }
    let uploads = by_data_mark(layout)?;
    for (mark, staged) in claims {
        if let Some(name) = uploads.get(&mark).map(UploadId::data_name)
            && resumable.entry(&name)? == NameKind::Absent
        {
            staging.link(&staged, &resumable, &name)?;
        }
    }
    resumable.sync()
}

fn by_data_mark(layout: &Layout) -> io::Result<HashMap<String, UploadId>> {
    let mut ids = record_ids(layout)?;
    ids.retain(|id| id.node() == layout.node);
    Ok(ids.into_iter().map(|id| (id.data_mark(), id)).collect())
}
