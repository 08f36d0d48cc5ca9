//! The public corpus, which lies beside the checkout in `../shared/multipart-corpus`.

use std::{env, fs, io::Write, path::Path};

use serde::Deserialize;
use sha2::{Digest, Sha256};

use crate::{PIECE_SIZES, Pieces, read};

#[derive(Deserialize)]
struct Case {
    id: String,
    path: String,
    content_type: String,
    expect: String,
    fields: Vec<(String, String)>,
    files: Vec<File>,
}

#[derive(Debug, Deserialize, PartialEq)]
struct File {
    field: String,
    filename: String,
    size: usize,
    sha256: String,
}

#[test]
fn the_corpus_passes_in_pieces_of_any_size() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/multipart-corpus");
    if !folder.exists() {
        assert!(
            env::var_os("CI").is_none(),
            "CI is set, but {folder:?} is missing"
        );
        // Written directly, because the test harness hides what `eprintln!` prints.
        writeln!(
            std::io::stderr(),
            "SKIPPED: no multipart corpus at {folder:?}"
        )
        .unwrap();
        return;
    }
    let index = fs::read(folder.join("index.json")).unwrap();
    let cases: Vec<Case> = serde_json::from_slice(&index).unwrap();
    assert!(cases.len() >= 53);
    for case in cases {
        let body = fs::read(folder.join(&case.path)).unwrap();
        for size in PIECE_SIZES {
            let label = format!("{} in pieces of {size}", case.id);
            let got = read(Pieces { rest: &body, size }, &case.content_type);
            if case.expect == "reject" {
                assert_eq!(got.expect_err(&label).status(), 400, "{label}");
                continue;
            }
            let got = got.expect(&label);
            let files = got.files.into_iter().map(|file| File {
                field: file.field,
                filename: file.filename,
                size: file.data.len(),
                sha256: Sha256::digest(&file.data)
                    .iter()
                    .map(|byte| format!("{byte:02x}"))
                    .collect(),
            });
            assert_eq!(got.fields, case.fields, "{label}");
            assert_eq!(files.collect::<Vec<_>>(), case.files, "{label}");
        }
    }
}
