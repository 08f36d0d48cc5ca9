//! Uploads made of pieces.

use forebay_tests::{MIB, Reply, Server, noise};
use serde_json::json;

use super::{Upload, kept, named, send};
use crate::tickets::{SECRET, bearer};
use crate::trees::TREE;

const PARTIAL: &str = "Upload-Concat: partial";

fn piece(server: &Server, data: &[u8]) -> Upload {
    let upload = Upload::create(server, data.len(), &[PARTIAL]);
    upload.patch(server, 0, data).expect(204);
    upload
}

fn concat(pieces: &[&Upload]) -> String {
    format!(
        "Upload-Concat: final;{}",
        pieces
            .iter()
            .map(|piece| format!("http://localhost{}", piece.url))
            .collect::<Vec<_>>()
            .join(" ")
    )
}

fn join(server: &Server, pieces: &[&Upload], name: &str) -> Reply {
    send(
        server,
        "POST /files/",
        &[&concat(pieces), &named(name)],
        b"",
    )
}

#[test]
fn pieces_become_one_file_once_however_often_that_is_asked() {
    let (server, data) = (Server::start(&[]), noise(1, 40 * MIB));
    let [a, b, c] =
        [&data[..35 * MIB + 1], &[], &data[35 * MIB + 1..]].map(|part| piece(&server, part));
    server.assert_untouched();
    assert_eq!(a.head(&server).header("upload-concat"), Some("partial"));
    let whole = Upload::from(join(&server, &[&a, &b, &c, &c], "all.bin"));
    whole.assert_stored(&server, &[&data, &data[35 * MIB + 1..]].concat());
    assert_eq!(
        whole.head(&server).header("upload-concat"),
        concat(&[&a, &b, &c, &c]).strip_prefix("Upload-Concat: ")
    );
    whole
        .patch(&server, 0, b"x")
        .problem(403, "final_upload", &[]);

    assert_eq!(a.offset(&server), 35 * MIB + 1);
    assert_eq!(
        Upload::from(join(&server, &[&a, &b, &c, &c], "all.bin")).url,
        whole.url
    );
    assert_eq!(
        (
            server.journal().len(),
            server.files().len(),
            kept(&server, ".data")
        ),
        (1, 1, 0)
    );
}

#[test]
fn a_concatenation_for_another_place_is_no_repeat() {
    let server = Server::start(&["--ticket-secret", SECRET]);
    let auth = bearer(json!({}));
    let piece = |server: &Server, data: &[u8]| {
        let upload = Upload::create(server, data.len(), &[PARTIAL, &auth]);
        upload.with(&auth).patch(server, 0, data).expect(204);
        upload
    };
    let join = |piece: &Upload, query: &str, claims| {
        let headers = [&*concat(&[piece]), &named("album/a"), &bearer(claims)];
        send(&server, &format!("POST /files/{query}"), &headers, b"")
    };
    let used = piece(&server, b"1");
    let urls = [10, 9].map(|room| {
        let claims = json!({"path": "a", "rights": "create,replace", "max_size": room});
        Upload::from(join(&used, "", claims)).url
    });
    assert_eq!(urls[0], urls[1]);
    join(&used, "", json!({"path": "b"})).problem(409, "invalid_concatenation", &["again"]);

    let used = piece(&server, b"2");
    let trees = [TREE, "01ARZ3NDEKTSV4RRFFQ69G5FAW"].map(|id| format!("?keep-tree={id}"));
    join(&used, &trees[0], json!({})).expect(201);
    join(&used, &trees[1], json!({})).problem(409, "invalid_concatenation", &["again"]);
    assert_eq!((server.journal().len(), server.files().len()), (2, 2));
}

#[test]
fn a_client_that_asks_for_used_pieces_is_led_to_send_them_again() {
    let server = Server::start(&[]);
    let [a, b] = [b"a", b"b"].map(|data| piece(&server, data));
    let first = Upload::from(join(&server, &[&a, &b], "first"));
    join(&server, &[&a, &b], "second").problem(409, "invalid_concatenation", &["send it again"]);
    for piece in [&a, &b] {
        piece.head(&server).expect(404);
    }
    assert_eq!(
        Upload::from(join(&server, &[&a, &b], "first")).url,
        first.url
    );
    assert_eq!(server.journal().len(), 1);
}

#[test]
fn a_piece_cannot_be_multiplied() {
    let server = Server::start(&[]);
    let piece = piece(&server, &noise(1, 10_000));
    let id = piece.url.rsplit('/').next().unwrap();
    for times in [3, 1500] {
        let list = format!("Upload-Concat: final;{}", vec![id; times].join(" "));
        send(&server, "POST /files/", &[&list], b"").problem(
            400,
            "invalid_concatenation",
            &["2 times"],
        );
    }
    server.assert_untouched();
}

#[test]
fn only_finished_pieces_of_the_same_folder_can_be_joined() {
    let server = Server::start(&[]);
    let (good, unfinished, ordinary) = (
        piece(&server, b"a"),
        Upload::create(&server, 1, &[PARTIAL]),
        Upload::create(&server, 1, &[]),
    );
    join(&server, &[&good, &unfinished], "a").problem(
        400,
        "invalid_concatenation",
        &["upload 2", "not finished"],
    );
    join(&server, &[&ordinary], "a").problem(400, "invalid_concatenation", &["not a partial"]);
    send(&server, "POST /files/other/", &[&concat(&[&good])], b"").problem(
        400,
        "invalid_concatenation",
        &["folder"],
    );
    send(
        &server,
        "POST /files/",
        &[&concat(&[&good]), "Upload-Length: 1"],
        b"",
    )
    .problem(400, "invalid_tus_header", &[]);
    server.assert_untouched();
}

#[test]
fn size_and_type_rules_judge_the_result() {
    let server = Server::start(&["--max-file-size", "1000", "--allow-ext", "mp4"]);
    let (start, rest) = (
        piece(&server, b"\x7fE"),
        piece(&server, &[&b"LF\x02\x01\x01"[..], &[0; 600]].concat()),
    );
    join(&server, &[&rest, &rest], "a.mp4").problem(413, "file_too_large", &["--max-file-size"]);
    for _ in 0..2 {
        join(&server, &[&start, &rest], "a.mp4").problem(415, "type_not_allowed", &["--allow-ext"]);
    }
    server.assert_untouched();
    assert_eq!(kept(&server, ".json"), 2);
}

#[test]
fn of_concatenations_that_race_for_the_same_pieces_one_gets_them() {
    let (server, data) = (Server::start(&["--workers", "2"]), noise(1, 4 * MIB));
    let [a, b] = [&data[..MIB], &data[MIB..]].map(|part| piece(&server, part));
    let mut statuses = std::thread::scope(|scope| {
        let (server, a, b) = (&server, &a, &b);
        [("1", [a, b]), ("2", [b, a]), ("3", [a, b]), ("4", [b, a])]
            .map(|(name, pieces)| scope.spawn(move || join(server, &pieces, name).status))
            .map(|request| request.join().unwrap())
    });
    statuses.sort();
    assert_eq!(
        (statuses, server.journal().len()),
        ([201, 409, 409, 409], 1)
    );
}

#[test]
fn a_concatenation_that_comes_too_early_leaves_a_running_piece_alone() {
    let server = Server::start(&[]);
    let piece = Upload::create(&server, 2, &[PARTIAL]);
    let mut writer = piece.begin_patch(&server, 0, Some(2));
    join(&server, &[&piece], "a").problem(400, "invalid_concatenation", &["not finished"]);
    writer.send("ab").reply().expect(204);
}
