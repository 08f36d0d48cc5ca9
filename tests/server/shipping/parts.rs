//! Multipart uploads that the store forgets, or will not go on with.

use forebay_tests::{MIB, eventually, noise, scratch};

use super::objects::error;
use super::wire::Call;
use super::{Bucket, Fate, catch_up, failures};

fn is_beginning(call: &Call) -> bool {
    call.query.contains_key("uploads")
}

fn is_second_part(call: &Call) -> bool {
    call.query
        .get("partNumber")
        .is_some_and(|number| number == "2")
}

fn denied() -> Fate {
    Fate::Answered(error(403, "AccessDenied"))
}

/// The store dies at one request, and afterwards knows nothing of that upload.
#[test]
fn a_forgotten_upload_is_begun_again_whatever_the_store_calls_it() {
    let answers = [
        (404, "NoSuchUpload"),
        (404, "NoSuchKey"),
        (403, "AccessDenied"),
        (400, "InvalidArgument"),
    ];
    for (status, code) in answers {
        for is_fatal in [is_second_part, Call::is_completion] {
            let (bucket, dir, data) = (Bucket::new(), scratch(), noise(1, 9 * MIB));
            let mut forgotten = None;
            bucket.plan(move |call| match call.query.get("uploadId") {
                Some(id) if forgotten.as_ref() == Some(id) => Fate::Answered(error(status, code)),
                Some(id) if forgotten.is_none() && is_fatal(call) => {
                    forgotten = Some(id.clone());
                    Fate::Dropped
                }
                _ => Fate::Served,
            });
            let node = bucket.node(dir.path(), &["--spool"]);
            let event = node.put("a", &data).json(201);
            catch_up(&node);
            assert_eq!(bucket.receipt(&event).get("unshipped"), None, "{code}");
            assert!(bucket.file("a").unwrap() == data, "{code}");
            assert_eq!(bucket.calls(is_beginning).len(), 2, "{code}");
            assert!(node.files().is_empty(), "{code}");
        }
    }
}

#[test]
fn parts_are_kept_while_the_credentials_may_not_write() {
    let (bucket, dir, data) = (Bucket::new(), scratch(), noise(1, 9 * MIB));
    let mut is_revoked = false;
    bucket.plan(move |call| {
        is_revoked |= call.is_completion();
        match is_revoked && call.is_write() {
            true => denied(),
            false => Fate::Served,
        }
    });
    let node = bucket.node(dir.path(), &[]);
    node.put("a", &data).expect(201);
    eventually("it was denied twice", || failures(&node) >= 2);
    // Rights that came back between a completion and the next beginning would cost the parts.
    bucket.plan(|call| match is_beginning(call) {
        true => denied(),
        false => Fate::Served,
    });
    catch_up(&node);
    assert!(bucket.file("a").unwrap() == data);
    assert_eq!(node.metric("shipped_bytes_total"), 9 << 20);
}

#[test]
fn a_file_whose_completion_is_always_denied_is_sent_only_twice() {
    let (bucket, dir, data) = (Bucket::new(), scratch(), noise(1, 9 * MIB));
    bucket.plan(|call| match call.is_completion() {
        true => denied(),
        false => Fate::Served,
    });
    let node = bucket.node(dir.path(), &[]);
    node.put("a", &data).expect(201);
    eventually("it was denied four times", || failures(&node) >= 4);
    bucket.heal();
    catch_up(&node);
    assert!(bucket.file("a").unwrap() == data);
    assert_eq!(node.metric("shipped_bytes_total"), 18 << 20);
    assert_eq!(bucket.objects().open_uploads(), 0);
}
