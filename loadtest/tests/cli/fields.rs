//! `-F` and `--form-string`.

use crate::load;
use crate::server::{Store, serve_forms};

#[test]
fn curls_ways_to_name_a_file_are_refused_with_the_right_flag() {
    let store = Store::default();
    let url = store.serve();
    for flags in [
        "-F file=@p.jpg",
        "-Fnote=<p.txt",
        "-F file=@-",
        "-F file=@missing",
        "-F note=<a/>",
        "-F file=@LICENSE-MIT;type=text",
        "--mode tus --field=a=@b/c",
    ] {
        let run = load(&url, flags);
        run.assert_did_not_start("--file PATH");
        run.assert_did_not_start("--form-string");
    }
    assert!(store.contents().is_empty());
}

#[test]
fn literal_fields_are_sent_as_they_are_and_in_order() {
    let (url, received) = serve_forms(201);
    load(
        &url,
        "-n 1 -s 0 --form-string a=@p.jpg -F b=me@host --form-string c=<p>1.5</p> -F d=me",
    )
    .assert_succeeded(1);
    let values: Vec<_> = received
        .recv()
        .unwrap()
        .into_iter()
        .map(|part| part.1)
        .collect();
    let sent = ["@p.jpg", "me@host", "<p>1.5</p>", "me", ""];
    assert_eq!(values, sent.map(str::as_bytes));
}
