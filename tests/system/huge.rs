//! A file of over 4 GiB from curl, in a form, raw and chunked.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::process::{Command, Stdio};

use forebay_tests::{MIB, Server, noise, scratch};
use serde_json::Value;

const LEN: u64 = (4 << 30) + 3 * MIB as u64 + 12_345;

#[test]
#[ignore = "tests/release.sh runs it"]
fn a_file_past_4_gib_arrives_byte_for_byte() {
    let folder = scratch();
    // Sparse, to spare the disk, with different bytes in every MiB and across the 4 GiB line.
    let source = File::create(folder.path().join("huge")).unwrap();
    for offset in (0..LEN)
        .step_by(MIB - 3)
        .chain([(4 << 30) - 2000, LEN - 4000])
    {
        source.write_all_at(&noise(offset, 4000), offset).unwrap();
    }
    std::fs::write(folder.path().join("small"), "small").unwrap();
    let form = [
        "-F", "title=t", "-F", "a=@small", "-F", "b=@huge", "-F", "c=@small", "-F", "end=e",
    ];
    for (raw_path, arguments, target, index) in [
        ("auto", &form[..], "/files/", 1),
        ("buffers", &["-T", "huge"], "/files/raw", 0),
        ("splice", &["-T", "huge"], "/files/raw", 0),
        ("auto", &["-T", "-"], "/files/chunked", 0),
    ] {
        let server = Server::start(&["--raw-path", raw_path]);
        let mut curl = Command::new("curl");
        curl.current_dir(&folder)
            .args(["-sS", "--noproxy", "*"])
            .args(arguments)
            .arg(server.url(target));
        let output = curl
            .stdin(File::open(folder.path().join("huge")).unwrap())
            .stderr(Stdio::inherit())
            .output()
            .unwrap();
        let receipt: Value = serde_json::from_slice(&output.stdout).unwrap();
        let file = &receipt["files"][index];
        assert_eq!(file["size"], LEN, "{receipt}");
        let stored = server
            .dir
            .join("files")
            .join(file["path"].as_str().unwrap());
        assert!(
            Command::new("cmp")
                .arg(stored)
                .arg(folder.path().join("huge"))
                .status()
                .unwrap()
                .success(),
            "{arguments:?}"
        );
        if index == 1 {
            assert_eq!(
                (
                    server.stored(&receipt["files"][2]),
                    &receipt["fields"][1]["value"]
                ),
                (b"small".into(), &"e".into())
            );
        }
        assert!(server.metric("copied_bytes_total") < LEN / 100);
        let tail = server.request(
            &format!("GET {}", file["url"].as_str().unwrap()),
            &["Range: bytes=-4000"],
            b"",
        );
        assert!(tail.expect(206).body == noise(LEN - 4000, 4000));
    }
}
