//! The pages of the manual, and the links between them.

use std::fs;
use std::path::{Path, PathBuf};

use crate::walk;

/// Every page below a folder.
pub fn pages(folder: &Path) -> Vec<PathBuf> {
    let names = walk(folder)
        .into_iter()
        .filter(|name| name.ends_with(".md"));
    names.map(|name| folder.join(name)).collect()
}

/// A page without its blocks of code.
pub fn prose(page: &Path) -> String {
    let text = fs::read_to_string(page).unwrap();
    text.split("```").step_by(2).collect()
}

/// Each relative link, as a file and an anchor that may be empty.
pub fn links(page: &Path) -> Vec<(PathBuf, String)> {
    let prose = prose(page);
    let targets = prose
        .split("](")
        .skip(1)
        .map(|rest| rest.split(')').next().unwrap());
    let resolve = |target: &str| {
        let (path, anchor) = target.split_once('#').unwrap_or((target, ""));
        let file = match path {
            "" => page.to_owned(),
            _ => page.with_file_name(path),
        };
        (file, anchor.to_owned())
    };
    targets
        .filter(|target| !target.contains("://"))
        .map(resolve)
        .collect()
}

fn anchors(page: &Path) -> Vec<String> {
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase();
        words
            .replace(|c: char| !c.is_alphanumeric() && !" -_".contains(c), "")
            .replace(' ', "-")
    };
    prose(page)
        .lines()
        .filter(|line| line.starts_with('#'))
        .map(anchor)
        .collect()
}

/// The links of a page whose file or anchor is not there.
pub fn dead_links(page: &Path) -> Vec<(PathBuf, String)> {
    let is_there = |(file, anchor): &(PathBuf, String)| {
        file.exists() && (anchor.is_empty() || anchors(file).contains(anchor))
    };
    links(page)
        .into_iter()
        .filter(|link| !is_there(link))
        .collect()
}
