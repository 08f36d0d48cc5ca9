//! A real file system that fills up.

use std::fs;
use std::io::Write;

use forebay_tests::{Form, MIB, Server, chunked, eventually, head, noise};

use crate::volume::Volume;

/// Runs `test` on each file system, back end and raw path, with `room` MiB free.
fn with_room(room: usize, flags: &[&str], test: impl Fn(&Volume, &Server)) {
    for kind in ["ext4", "xfs"] {
        let volume = Volume::on_image(kind, 320);
        let ballast = fs::File::create(volume.root.join("ballast")).unwrap();
        let len = volume.free_space() - (room * MIB) as u64;
        rustix::fs::fallocate(ballast, rustix::fs::FallocateFlags::empty(), 0, len).unwrap();
        for (io, raw_path) in [("auto", "auto"), ("auto", "splice"), ("portable", "auto")] {
            println!("{kind}, --io {io} --raw-path {raw_path}");
            let dir = volume.root.join("store");
            let flags = [&["--io", io, "--raw-path", raw_path], flags].concat();
            test(&volume, &Server::start_in(&dir, &flags));
            fs::remove_dir_all(dir).unwrap();
            wait_for_room(&volume, room - 1);
        }
    }
}

/// XFS frees a removed file's blocks in the background.
fn wait_for_room(volume: &Volume, mebibytes: usize) {
    eventually("the space is free", || {
        volume.free_space() > (mebibytes * MIB) as u64
    });
}

/// Leaves no block free.
fn fill(volume: &Volume) {
    let mut file = fs::File::create(volume.root.join("filler")).unwrap();
    for len in [MIB, 4096] {
        while file.write_all(&vec![1; len]).is_ok() {}
        let _ = file.sync_all();
    }
}

fn put_chunked(server: &Server, path: &str, data: &[u8]) -> forebay_tests::Reply {
    let start = head(
        &format!("PUT /files/{path}"),
        &["Transfer-Encoding: chunked"],
        None,
    );
    server
        .connect()
        .send(start)
        .send(chunked(data, &[MIB]))
        .reply()
}

#[test]
fn a_disk_that_fills_during_an_upload_gives_507_and_service_resumes_by_itself() {
    let data = noise(1, 6 * MIB);
    let form = Form::new().file("small", b"a").file("large", &data).end();
    with_room(16, &["--min-free-space", "0"], |volume, server| {
        let starts = [
            (head("PUT /files/x/a", &[], Some(data.len())), &data),
            (
                head(
                    "POST /files/",
                    &[forebay_tests::FORM_TYPE],
                    Some(form.len()),
                ),
                &form,
            ),
        ];
        for (start, body) in starts {
            let mut client = server.connect();
            client.send(start).send(&body[..1000]);
            eventually("the upload began", || !server.staged().is_empty());
            fill(volume);
            client
                .send(&body[1000..])
                .reply()
                .problem(507, "no_space", &[]);
            server.assert_untouched();
            fs::remove_file(volume.root.join("filler")).unwrap();
            wait_for_room(volume, 15);
        }
        put_chunked(server, "b", &data.repeat(3)).problem(507, "no_space", &[]);
        server.assert_untouched();
        wait_for_room(volume, 15);
        let receipt = server.put("x/a", &data).json(201);
        assert!(server.stored(&receipt["files"][0]) == data);
    });
}

#[test]
fn the_least_free_space_is_kept_and_refuses_before_the_body_where_it_can() {
    with_room(16, &["--min-free-space", "10MiB"], |volume, server| {
        let start = head("PUT /files/a", &["Expect: 100-continue"], Some(8 * MIB));
        let refusal = server.connect().send(start).reply();
        refusal.problem(507, "no_space", &["--min-free-space"]);
        put_chunked(server, "a", &noise(1, 9 * MIB)).problem(
            507,
            "no_space",
            &["--min-free-space"],
        );
        server.assert_untouched();
        wait_for_room(volume, 15);
        server.put("a", &noise(1, 4 * MIB)).expect(201);
    });
}

#[test]
fn space_that_is_reserved_ahead_does_not_make_an_upload_fail_that_fits() {
    let data = noise(1, 12 * MIB);
    with_room(24, &[], |_, server| {
        let start = head("PUT /files/a", &["Transfer-Encoding: chunked"], None);
        // One chunk, so that the writes are direct ones.
        let body = chunked(&data, &[data.len()]);
        server.connect().send(start).send(body).reply().expect(201);
    });
}

#[test]
fn a_server_starts_on_a_full_disk_so_that_files_can_be_read_and_deleted() {
    for kind in ["ext4", "xfs"] {
        let (volume, data) = (Volume::on_image(kind, 320), noise(1, 8 * MIB));
        let dir = volume.root.join("store");
        Server::start_in(&dir, &[]).put("a", &data).expect(201);
        fill(&volume);
        let server = Server::start_in(&dir, &[]);
        server.put("b", b"b").problem(507, "no_space", &[]);
        assert!(server.get("/files/a").expect(200).body == data);
        server.request("DELETE /files/a", &[], b"").expect(200);
        eventually("uploads are taken", || server.put("b", b"b").status == 201);
    }
}
