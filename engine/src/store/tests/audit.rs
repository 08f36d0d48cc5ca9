//! Holds a store to its promises, reading it without the store's own code.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use forebay_tests::walk;
use serde_json::Value;

use super::rig::{Change, contents};

/// Everything below `root`: each file with its text, and each folder with `None`.
pub(super) fn tree(root: &Path) -> BTreeMap<String, Option<String>> {
    let mut found = BTreeMap::new();
    for entry in fs::read_dir(root).unwrap().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        if entry.path().is_dir() {
            let inner = tree(&entry.path()).into_iter();
            found.extend(inner.map(|(path, text)| (format!("{name}/{path}"), text)));
            found.insert(name, None);
        } else {
            found.insert(name, Some(fs::read_to_string(entry.path()).unwrap()));
        }
    }
    found
}

pub(super) fn files(root: &Path) -> BTreeMap<String, String> {
    let read = |path: String| (path.clone(), fs::read_to_string(root.join(path)).unwrap());
    walk(root).into_iter().map(read).collect()
}

/// The texts of the files in `state/` whose names begin with `prefix`.
pub(super) fn kept(dir: &Path, prefix: &str) -> Vec<String> {
    let mut state = files(&dir.join("state"));
    state.retain(|name, _| name.starts_with(prefix));
    state.into_values().collect()
}

/// The journal's files, oldest first.
pub(super) fn segments(dir: &Path) -> Vec<PathBuf> {
    let folder = dir.join("journal");
    walk(&folder).iter().map(|name| folder.join(name)).collect()
}

pub(super) fn journal(dir: &Path) -> Vec<Value> {
    let text: String = files(&dir.join("journal")).into_values().collect();
    assert!(text.is_empty() || text.ends_with('\n'), "a torn line");
    let parse = |line| serde_json::from_str(line).unwrap();
    text.lines().map(parse).collect()
}

/// Every file is all that some request sent for its path. This holds even before recovery.
pub(super) fn assert_whole(dir: &Path, script: &[Change]) {
    for (path, text) in files(&dir.join("files")) {
        let is_whole = (0..script.len()).any(|number| text == contents(number, &path));
        assert!(is_whole, "{path} is not whole");
    }
}

/// The events that are not reverted.
pub(super) fn standing(dir: &Path) -> Vec<Value> {
    let mut standing: Vec<Value> = Vec::new();
    for (index, event) in journal(dir).into_iter().enumerate() {
        assert_eq!(event["seq"], index + 1);
        if event["event"] == "reverted" {
            let cancelled = standing.iter().position(|own| own["id"] == event["id"]);
            standing.remove(cancelled.unwrap());
        } else {
            standing.push(event);
        }
    }
    standing
}

/// Checks that `files/` is exactly what the journal says, that each event has all of its request,
/// and that each acknowledged request stands. Returns how many stand without having been.
pub(super) fn audit(dir: &Path, script: &[Change], statuses: &[u16]) -> usize {
    let standing = standing(dir);
    let mut unclaimed: Vec<_> = (0..script.len()).collect();
    unclaimed.sort_by_key(|&number| statuses[number] / 100 != 2);
    let mut expected = BTreeMap::new();
    // A busy host can read a request so late that it is superseded. Its event has only its files' names.
    let (superseded, changes): (Vec<_>, Vec<_>) = standing
        .iter()
        .partition(|event| event["rejected"][0]["code"] == "superseded");
    for event in &changes {
        let entries = event["files"].as_array().unwrap();
        let paths: Vec<_> = entries
            .iter()
            .map(|file| file["path"].as_str().unwrap())
            .collect();
        let is_its_request = |&number: &usize| {
            script[number].paths() == paths
                && match script[number] {
                    Change::Delete(_) => event["event"] == "deleted",
                    _ => entries[0]["content_type"] == format!("test/{number}"),
                }
        };
        let position = unclaimed.iter().position(is_its_request);
        let number =
            unclaimed.remove(position.unwrap_or_else(|| panic!("no request fits {event}")));
        for path in paths {
            match script[number] {
                Change::Delete(_) => expected.remove(path),
                _ => expected.insert(path.to_owned(), contents(number, path)),
            };
        }
    }
    for event in superseded {
        let is_its_request = |&number: &usize| could_be_superseded(script[number], event, &changes);
        let position = unclaimed.iter().position(is_its_request);
        unclaimed.remove(position.unwrap_or_else(|| panic!("no request fits {event}")));
    }
    let lost = unclaimed
        .iter()
        .find(|&&number| statuses[number] / 100 == 2);
    assert_eq!(lost, None, "an acknowledged request is lost");
    assert_eq!(files(&dir.join("files")), expected);
    standing.len() - statuses.iter().filter(|&&code| code / 100 == 2).count()
}

/// Whether `event` leaves out just the files of `request`, after one of `changes` to a path of theirs.
fn could_be_superseded(request: Change, event: &Value, changes: &[&Value]) -> bool {
    let names = request.paths().iter().map(|path| path.rsplit('/').next());
    let rejected = event["rejected"].as_array().unwrap().iter();
    let mut earlier_files = changes
        .iter()
        .filter(|change| change["seq"].as_u64() < event["seq"].as_u64())
        .flat_map(|change| change["files"].as_array().unwrap());
    names.eq(rejected.map(|file| file["filename"].as_str()))
        && matches!(request, Change::Delete(_)) == (event["event"] == "deleted")
        && earlier_files.any(|file| request.paths().iter().any(|path| file["path"] == *path))
}

pub(super) fn assert_nothing_staged(dir: &Path) {
    assert_eq!(tree(&dir.join("staging")), BTreeMap::new());
}
