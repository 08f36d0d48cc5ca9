//! `--keep`, `--live` and encoded playlists beside a bucket.

use std::process::Stdio;

use forebay_tests::{eventually, scratch};

use super::objects::error;
use super::{Bucket, Fate, catch_up, failures};
use crate::live::{Encoder, Viewer};
use crate::players::gzip;

#[test]
fn expiry_waits_for_the_shipper_and_takes_nothing_from_the_bucket() {
    let (bucket, dir) = (Bucket::new(), scratch());
    bucket.plan(|_| Fate::Answered(error(503, "SlowDown")));
    // With these pauses, three failures outlast the file's age.
    let times = "retry_pause=250ms,longest_retry_pause=250ms";
    let node = bucket.node_with_times(times, dir.path(), &["--keep", "10ms"]);
    node.put("1.ts", b"segment").expect(201);
    eventually("shipping failed often", || failures(&node) > 2);
    assert_eq!(node.files(), ["1.ts"]);
    // Nor does it go while the shipper is not running.
    drop(node);
    let alone = forebay_tests::Server::start_in(dir.path(), &["--keep", "10ms"]);
    // Expiry may not come for it at all, so there is no sign to wait for.
    std::thread::sleep(std::time::Duration::from_millis(300));
    assert_eq!(alone.files(), ["1.ts"]);
    drop(alone);

    bucket.heal();
    let node = bucket.node(dir.path(), &["--keep", "10ms"]);
    eventually("it expired", || node.metric("expired_files_total") == 1);
    catch_up(&node);
    assert_eq!(bucket.file("1.ts").unwrap(), b"segment");
    assert_eq!(bucket.receipt(&node.journal()[1])["reason"], "expired");
    assert!(bucket.calls(|call| call.method == "DELETE").is_empty());
}

#[test]
fn keep_with_a_spool_stops_the_start_and_names_the_buckets_own_rules() {
    let (bucket, dir) = (Bucket::new(), scratch());
    let store = dir.path().join("store");
    let mut command = bucket.command(&store, &["--spool", "--keep", "7d"]);
    let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
    eventually("it ended, or else began", || {
        child.try_wait().unwrap().is_some() || store.exists()
    });
    let _ = child.kill();
    let output = child.wait_with_output().unwrap();
    assert_eq!((output.status.code(), store.exists()), (Some(1), false));
    assert!(String::from_utf8_lossy(&output.stderr).contains("lifecycle rules"));
}

#[test]
fn a_spool_serves_live_media_as_a_disk_does() {
    let (bucket, dir) = (Bucket::new(), scratch());
    let node = bucket.node(dir.path(), &["--spool", "--live", "/"]);
    let packed = gzip(b"#EXTM3U\n");
    node.request("PUT /files/s.m3u8", &["Content-Encoding: gzip"], &packed)
        .expect(201);
    eventually("it was freed", || node.files().is_empty());

    let mut next = Encoder::begin(&node, "s.m3u8", &[]);
    next.send(b"arriving");
    let reply = node.get("/files/s.m3u8").expect(200);
    assert_eq!(
        (reply.header("content-encoding"), &reply.body),
        (Some("gzip"), &packed)
    );
    let since = format!(
        "If-Modified-Since: {}",
        reply.header("last-modified").unwrap()
    );
    node.request("GET /files/s.m3u8", &[&since], b"")
        .expect(304);

    let mut segment = Encoder::begin(&node, "1.ts", &[]);
    segment.send(b"arriving");
    let mut viewer = Viewer::join(&node, "1.ts", &[]);
    viewer.sees(b"arriving");
    segment.end().expect(201);
    viewer.sees_end(b"arriving");
    node.get("/files/2.ts").expect(404);
}
