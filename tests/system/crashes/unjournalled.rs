//! An ext4 without a journal, where a rename is not atomic, and a power cut is followed by `e2fsck`.

use forebay_tests::{Server, noise, walk};

use crate::volume::Volume;

#[test]
fn acknowledged_uploads_and_offsets_are_on_the_device() {
    let volume = Volume::on_image("ext4-without-journal", 64);
    let mut server = Server::start_in(&volume.root.join("store"), &[]);
    let tus = |server: &Server, start: String, header: &str, body: &[u8]| {
        let bytes = "Content-Type: application/offset+octet-stream";
        server.request(&start, &["Tus-Resumable: 1.0.0", bytes, header], body)
    };
    let data = |number: usize| noise(number as u64 + 1, 9000);
    // Half of these are finished, and each record has been replaced.
    let sent = |number: usize| [6000, 9000][number % 2];
    let begin = |number| {
        let created = tus(
            &server,
            format!("POST /files/tus{number}/"),
            "Upload-Length: 9000",
            b"",
        );
        let url = created.expect(201).header("location").unwrap().to_owned();
        for at in (0..sent(number)).step_by(3000) {
            let offset = format!("Upload-Offset: {at}");
            tus(
                &server,
                format!("PATCH {url}"),
                &offset,
                &data(number)[at..at + 3000],
            )
            .expect(204);
        }
        url
    };
    let urls: Vec<_> = (0..10).map(begin).collect();
    let path = |number: usize| format!("d{}/{number}", number % 3);
    for number in 0..20 {
        server.put(&path(number), &data(number)).expect(201);
    }
    server.kill();

    let copy = volume.repaired_copy();
    // A record that was replaced, or a note that was removed, can be found again: its name is gone
    // from the device before its inode is. Anything as large as one request's bytes is a lost file.
    let found = copy.root.join("lost+found");
    for name in walk(&found) {
        let size = found.join(&name).metadata().unwrap().len();
        assert!(size < 3000, "{name} in lost+found has {size} bytes");
    }
    let server = Server::start_in(&copy.root.join("store"), &[]);
    for number in 0..20 {
        assert!(server.stored(&path(number).into()) == data(number));
    }
    for (number, url) in urls.iter().enumerate() {
        let (offset, rest) = (
            format!("Upload-Offset: {}", sent(number)),
            &data(number)[sent(number)..],
        );
        tus(&server, format!("PATCH {url}"), &offset, rest).expect(204);
        assert!(server.stored(&server.get(url).json(200)["files"][0]) == data(number));
    }
    assert_eq!(server.journal().len(), 30);
}
