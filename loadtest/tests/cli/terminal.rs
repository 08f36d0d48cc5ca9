//! Text fits 80 columns, which `load_as_text` checks.

use crate::server::serve;
use crate::{assert_says, load_as_text};

#[test]
fn help_and_complaints_fit() {
    for flag in ["-h", "--help"] {
        assert_says(&load_as_text(flag, "", &[]).stdout, "--form-string");
    }
    let url = serve(|call| call.reply(500, "", b""));
    load_as_text(&url, "--size", &[&"lots ".repeat(30)]).assert_did_not_start("not a size");
}

#[test]
fn long_urls_loads_and_examples_are_wrapped_and_table_rows_are_not() {
    let url = serve(|call| {
        call.body()?;
        let status = if call.path.ends_with('0') { 400 } else { 201 };
        call.reply(status, "", "far too long ".repeat(20).as_bytes())
    });
    let url = format!("{url}{}{{number}}", "x".repeat(100));
    let run = load_as_text(&url, "-n 4 -s 1KB-2KB:3,3KB-4KB:2,5KB-6KB --chunked", &[]);
    assert_says(&run.stdout, "far too long ".repeat(20).trim());
    let row = run
        .stdout
        .lines()
        .find(|line| line.starts_with("Whole upload"));
    assert_eq!(row.unwrap().split_whitespace().count(), 2 + 7 * 2);
}
