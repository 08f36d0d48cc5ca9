//! Both ways of verifying catch a server that stores the wrong bytes.

use std::sync::Mutex;

use crate::server::{Store, serve};
use crate::{Run, load, load_with};

const MIB: usize = 1 << 20;

/// Spoils a body, given the one before it.
type Fault = fn(&mut Vec<u8>, &[u8]);

/// Two uploads, of which the server spoils the second, checked by download and in the folder.
fn runs(fault: Fault) -> [Run; 2] {
    [false, true].map(|is_by_folder| {
        let dir = tempfile::tempdir().unwrap();
        let (store, previous, folder) = (
            Store::default(),
            Mutex::new(Vec::new()),
            dir.path().join("deep"),
        );
        std::fs::create_dir(&folder).unwrap();
        let url = serve(move |call| {
            if call.method == "GET" {
                return store.handle(call);
            }
            let mut body = call.body()?;
            let previous = std::mem::replace(&mut *previous.lock().unwrap(), body.clone());
            if !previous.is_empty() {
                fault(&mut body, &previous);
            }
            std::fs::write(folder.join(previous.len().to_string()), &body)?;
            call.reply(201, &format!("Location: {}\r\n", store.add(body)), b"")
        });
        let by_folder = ["--verify-dir", dir.path().to_str().unwrap()];
        let check = if is_by_folder {
            &by_folder[..]
        } else {
            &["--verify"]
        };
        load_with(&url, "--mode raw -n 2 -c 1 -s 3MiB", check)
    })
}

#[test]
fn a_faithful_server_passes() {
    for run in runs(|_, _| ()) {
        run.assert_succeeded(2);
        assert_eq!(run.json["verify"]["intact"], 2);
    }
}

#[test]
fn flipped_swapped_misplaced_stale_and_missing_bytes_are_caught() {
    let faults: [Fault; 8] = [
        |body, _| body[3 * MIB - 1] ^= 1,
        |body, _| body[MIB..].rotate_left(MIB),
        |body, _| body[4096..3 * 4096].rotate_left(4096),
        |body, _| body.copy_within(..4096, 2 * MIB),
        |body, previous| body[MIB..][..512].copy_from_slice(&previous[MIB..][..512]),
        |body, previous| body.copy_from_slice(previous),
        |body, _| body.truncate(3 * MIB - 1),
        |body, _| body.push(0),
    ];
    for run in faults.into_iter().flat_map(runs) {
        assert_eq!(run.code, Some(1));
        assert_eq!(
            [&run.json["verify"]["files"], &run.json["verify"]["intact"]],
            [2, 1]
        );
    }
}

#[test]
fn the_first_wrong_byte_is_named() {
    for run in runs(|body, _| body[1_234_567] ^= 1) {
        run.assert_failed(1, "stored file differs");
        assert!(
            run.first_failure()["example"]
                .as_str()
                .unwrap()
                .contains("byte 1234567")
        );
    }
}

#[test]
fn a_file_that_cannot_be_found_is_not_taken_on_trust() {
    let url = serve(|call| {
        call.body()?;
        call.reply(if call.method == "GET" { 404 } else { 200 }, "", b"thanks")
    });
    load(&url, "-n 2 --verify").assert_failed(2, "the reply does not say where the file is");
    load(&url, "-n 2 --verify --mode raw").assert_failed(2, "can't read back: HTTP 404 Not Found");
}
