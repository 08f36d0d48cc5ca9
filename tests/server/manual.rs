//! The README and docs/, held against each other and against the server.

use std::path::Path;

use forebay_tests::markdown::{dead_links, links, pages, prose};

use crate::subcommands::flags_of_serve;

fn checkout() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

#[test]
fn the_readme_lists_every_page_and_every_link_leads_somewhere() {
    let readme = checkout().join("README.md");
    let listed = links(&readme);
    let docs = pages(&checkout().join("docs"));
    assert!(docs.len() > 10);
    for page in &docs {
        assert!(listed.contains(&(page.clone(), String::new())), "{page:?}");
    }
    for page in docs.iter().chain([&readme]) {
        assert_eq!(dead_links(page), [], "{page:?}");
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
