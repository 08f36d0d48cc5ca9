//! What arrives at the server is what the flags asked for.

use std::collections::HashSet;
use std::io::Read;
use std::sync::mpsc;

use crate::server::{Store, serve, serve_forms};
use crate::{load, load_with};

#[test]
fn every_kind_of_body_arrives_and_reads_back() {
    for kind in ["--files 3 --fields 2", "--mode raw", "--mode raw -m POST"] {
        for framing in ["", "--chunked", "--chunked --chunk-size 999"] {
            let store = Store::default();
            let run = load(
                &store.serve(),
                &format!("{kind} {framing} -n 12 -c 3 -s 0,1-100,40KB-70KB,2200KB --verify"),
            );
            run.assert_succeeded(12);
            let stored = store.contents();
            assert_eq!(run.json["verify"]["intact"], stored.len());
            assert_eq!(
                run.json["bytes"],
                stored.iter().map(Vec::len).sum::<usize>()
            );
        }
    }
}

#[test]
fn a_form_has_its_fields_and_then_real_files_under_their_names() {
    let dir = tempfile::tempdir().unwrap();
    let large: Vec<u8> = (0..3_000_000u32).map(|at| (at % 251) as u8).collect();
    std::fs::write(dir.path().join("a \"é\".bin"), &large).unwrap();
    std::fs::write(dir.path().join("empty"), "").unwrap();
    let (url, received) = serve_forms(200);
    let flags = "-n 1 --files 2 --file-field clip -F title=a=b --fields 1 --file";
    load_with(&url, flags, &[dir.path().to_str().unwrap()]).assert_succeeded(1);
    let expected = [
        (r#"form-data; name="title""#, &b"a=b"[..]),
        (r#"form-data; name="field0""#, b"value 0"),
        (
            r#"form-data; name="clip"; filename="a %22é%22.bin""#,
            &large,
        ),
        (r#"form-data; name="clip"; filename="empty""#, b""),
    ];
    assert!(
        received.recv().unwrap()
            == expected.map(|(head, content)| (head.to_owned(), content.to_vec()))
    );
}

#[test]
fn method_url_headers_and_chunks_are_as_asked() {
    let (sender, received) = mpsc::channel();
    let url = serve(move |call| {
        call.body()?;
        let [tag, agent] = ["X-Tag", "User-Agent"].map(|name| call.header(name).unwrap());
        let seen = format!(
            "{} {} {tag} {agent} {:?}",
            call.method, call.path, call.chunk_sizes
        );
        sender.send(seen).unwrap();
        call.reply(204, "", b"")
    });
    let flags = "--mode raw -X PATCH -n 2 -c 1 -s 25 --chunked --chunk-size 10 -H X-Tag:t{number} -H User-Agent:me";
    load(&format!("{url}{{number}}?a=b"), flags).assert_succeeded(2);
    assert_eq!(
        received.try_iter().collect::<Vec<_>>(),
        [
            "PATCH /files/0?a=b t0 me [10, 10, 5, 0]",
            "PATCH /files/1?a=b t1 me [10, 10, 5, 0]"
        ]
    );
}

#[test]
fn generated_blocks_differ_within_and_between_uploads() {
    let store = Store::default();
    load(&store.serve(), "--mode raw -n 2 -s 2MiB").assert_succeeded(2);
    let contents = store.contents().concat();
    let blocks: HashSet<&[u8]> = contents.chunks(1 << 20).collect();
    assert_eq!(blocks.len(), 4);
}

#[test]
fn connections_are_reused_unless_either_side_says_not_to() {
    for (flags, reply_headers, expected) in [
        ("", "", 1),
        ("--no-keepalive", "", 5),
        ("", "Connection: close\r\n", 5),
    ] {
        let (sender, received) = mpsc::channel();
        let url = serve(move |call| {
            call.body()?;
            sender.send(call.connection).unwrap();
            call.reply(200, reply_headers, b"")
        });
        load(&url, &format!("-n 5 -c 1 -s 10 {flags}")).assert_succeeded(5);
        assert_eq!(received.try_iter().collect::<HashSet<_>>().len(), expected);
    }
}

#[test]
fn a_body_far_larger_than_memory_starts_at_once() {
    for flags in ["", "--chunked --chunk-size 100"] {
        let url = serve(|call| {
            std::io::copy(&mut call.stream.take(1 << 20), &mut std::io::sink())?;
            call.reply(507, "", b"")
        });
        load(&url, &format!("-n 1 -s 500TiB {flags}"))
            .assert_failed(1, "HTTP 507 Insufficient Storage");
    }
}
