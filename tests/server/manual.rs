//! The README and docs/, held against each other and against the server.

use std::fs;
use std::path::{Path, PathBuf};

use forebay_tests::walk;

use crate::subcommands::flags_of_serve;

fn checkout() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

fn docs() -> Vec<PathBuf> {
    let docs = checkout().join("docs");
    let pages = walk(&docs).into_iter().filter(|name| name.ends_with(".md"));
    pages.map(|name| docs.join(name)).collect()
}

/// A page without its blocks of code.
fn prose(page: &Path) -> String {
    let text = fs::read_to_string(page).unwrap();
    text.split("```").step_by(2).collect()
}

/// Each link within the checkout, as a file and an anchor that may be empty.
fn links(page: &Path) -> Vec<(PathBuf, String)> {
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

#[test]
fn the_readme_lists_every_page_and_every_link_leads_somewhere() {
    let readme = checkout().join("README.md");
    let listed = links(&readme);
    assert!(docs().len() > 10);
    for page in docs() {
        assert!(listed.contains(&(page.clone(), String::new())), "{page:?}");
    }
    for page in docs().into_iter().chain([readme]) {
        for (file, anchor) in links(&page) {
            let is_there = file.exists() && (anchor.is_empty() || anchors(&file).contains(&anchor));
            assert!(is_there, "{page:?} links to {file:?}#{anchor}");
        }
    }
}

#[test]
fn each_flag_has_one_row_in_the_tables_of_settings_and_limits() {
    let pages = ["configuration.md", "limits.md"]
        .map(|name| prose(&checkout().join("docs").join(name)))
        .concat();
    let first_cells: Vec<_> = pages
        .lines()
        .filter_map(|line| line.strip_prefix("| ")?.split(" | ").next())
        .filter(|cell| cell.starts_with("`--"))
        .flat_map(|cell| cell.split(['`', ' ']))
        .collect();
    for flag in flags_of_serve().into_iter().filter(|flag| flag != "config") {
        let rows = first_cells
            .iter()
            .filter(|word| **word == format!("--{flag}"));
        assert_eq!(rows.count(), 1, "--{flag}");
    }
}
