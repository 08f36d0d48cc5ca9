//! Names, types and checksums, on stores that have more or less of S3.

use std::time::Instant;

use forebay_tests::{MIB, eventually, noise, scratch};

use super::objects::{CRC, SHA256, Support, error};
use super::{Bucket, Fate, catch_up, failures, has_caught_up};

#[test]
fn a_name_that_reads_like_an_error_is_shipped_once() {
    let (bucket, dir, data) = (Bucket::new(), scratch(), noise(1, 9 * MIB));
    let node = bucket.node(dir.path(), &[]);
    let names = ["SlowDown.mp3", "<Error><Code>InternalError&.mp3"];
    for name in ["SlowDown.mp3", "%3CError%3E%3CCode%3EInternalError&.mp3"] {
        node.put(name, &data).expect(201);
    }
    catch_up(&node);
    assert!(names.iter().all(|name| bucket.file(name).unwrap() == data));
    assert_eq!(
        (node.metric("shipped_bytes_total"), failures(&node)),
        (18 << 20, 0)
    );
}

#[test]
fn a_completion_that_fails_within_a_200_is_no_success() {
    let (bucket, dir, data) = (Bucket::new(), scratch(), noise(1, 9 * MIB));
    let mut lies = 2;
    bucket.plan(move |call| match call.is_completion() {
        true if lies > 0 => {
            lies -= 1;
            [
                super::proxy(200),
                Fate::Answered(error(200, "InternalError")),
            ]
            .into_iter()
            .nth(lies)
            .unwrap()
        }
        _ => Fate::Served,
    });
    let node = bucket.node(dir.path(), &["--spool"]);
    node.put("a", &data).expect(201);
    catch_up(&node);
    assert!(bucket.file("a").unwrap() == data);
    assert_eq!(
        (node.metric("shipped_bytes_total"), failures(&node)),
        (9 << 20, 2)
    );
}

#[test]
fn every_object_has_its_type_and_a_checksum_that_the_store_checks() {
    let md5 = "content-md5";
    for (support, choice, sent) in [
        (Support::Full, "auto", &[CRC][..]),
        (Support::Ignored, "auto", &[md5, CRC]),
        (Support::Refused, "auto", &[md5]),
        (Support::Alone, "auto", &[md5]),
        (Support::Alone, "crc64nvme", &[md5]),
        (Support::Full, "md5", &[md5]),
        (Support::Full, "sha256", &[SHA256]),
    ] {
        for sizes in [[9 * MIB, 0, 300_001], [300_001, 9 * MIB + 1, 5]] {
            let (bucket, dir) = (Bucket::new(), scratch());
            bucket.objects().crc = support;
            let node = bucket.node(dir.path(), &["--ship-checksum", choice]);
            for size in sizes {
                let (start, data) = (format!("PUT /files/{size}"), noise(1, size));
                node.request(&start, &["Content-Type: video/mp4"], &data)
                    .expect(201);
                catch_up(&node);
                let object = bucket.objects().by_key[&format!("files/{size}")].clone();
                assert!(object.bytes == data && object.headers["content-type"] == "video/mp4");
            }
            let last = bucket.calls(|call| call.method == "PUT").pop().unwrap();
            let mut found = vec![md5, CRC, SHA256];
            found.retain(|name| last.header(name).is_some());
            assert_eq!(found, sent, "{support:?} {choice}");
            // A multipart upload is begun again if its parts are the first to be refused.
            let restarts = u64::from(support == Support::Alone && sizes[0] > 8 * MIB);
            assert_eq!(failures(&node), restarts, "{support:?} {choice}");
        }
    }
}

/// The first object shows what the store echoes, and `later` is how it behaves after that.
#[test]
fn a_body_that_is_damaged_on_its_way_never_stays() {
    let ignored = Support::Ignored;
    for (first, later, choice, variable, size) in [
        (ignored, ignored, "auto", "AWS_UNSIGNED_PAYLOAD", 5),
        (
            ignored,
            ignored,
            "auto",
            "AWS_UNSIGNED_PAYLOAD",
            8 * MIB + 1,
        ),
        (ignored, ignored, "crc64nvme", "AWS_SKIP_SIGNATURE", 5),
        (ignored, ignored, "sha256", "UNUSED", 5),
        (
            Support::NotInParts,
            Support::NotInParts,
            "auto",
            "UNUSED",
            8 * MIB + 1,
        ),
        (Support::Full, ignored, "auto", "UNUSED", 5),
    ] {
        let (bucket, dir, data) = (Bucket::new(), scratch(), noise(1, size));
        bucket.objects().crc = first;
        let mut command = bucket.command(dir.path(), &["--spool", "--ship-checksum", choice]);
        command.env(variable, "true");
        let node = forebay_tests::Server::spawn(command, dir.path());
        node.put("first", b"x").expect(201);
        catch_up(&node);
        bucket.objects().crc = later;
        let mut is_first = true;
        bucket.plan(
            move |call| match call.method == "PUT" && std::mem::take(&mut is_first) {
                true => Fate::Damaged,
                false => Fate::Served,
            },
        );
        node.put("a", &data).expect(201);
        catch_up(&node);
        assert!(bucket.file("a") == Some(data), "{first:?} {choice} {size}");
        assert_eq!(node.files(), [""; 0]);
    }
}

#[test]
fn a_type_that_no_header_can_hold_does_not_keep_its_file_back() {
    let (bucket, dir) = (Bucket::new(), scratch());
    let node = bucket.node(dir.path(), &[]);
    for kind in ["video/é", &format!("video/{}", "x".repeat(900))] {
        let form = forebay_tests::Form::new().typed_file("a", kind, b"x").end();
        let receipt = node.post(&form).json(201);
        catch_up(&node);
        let key = format!("files/{}", receipt["files"][0]["path"].as_str().unwrap());
        assert_eq!(
            bucket.objects().by_key[&key].headers["content-type"],
            "application/octet-stream"
        );
    }
}

#[test]
fn whatever_a_browser_could_run_is_an_attachment() {
    let (bucket, dir) = (Bucket::new(), scratch());
    let node = bucket.node(dir.path(), &[]);
    let kinds = [
        ("text/html", 9 * MIB, true),
        ("TEXT/HTML ; charset=utf-8", 1, true),
        ("image/svg+xml", 1, true),
        ("video/any+xml", 1, true),
        ("application/xhtml+xml", 1, true),
        ("text/xml", 1, true),
        ("text/xsl", 1, true),
        ("application/pdf", 1, true),
        ("image/png;a=b,text/html", 1, true),
        ("unknown/unknown", 1, true),
        ("application/octet-stream", 1, true),
        ("image/jpeg", 1, false),
        ("video/mp4", 9 * MIB, false),
        ("application/vnd.apple.mpegurl", 1, false),
        ("text/plain; charset=utf-8", 1, false),
    ];
    for (number, (kind, size, _)) in kinds.iter().enumerate() {
        let (start, kind) = (
            format!("PUT /files/{number}"),
            format!("Content-Type: {kind}"),
        );
        node.request(&start, &[&kind], &vec![b'x'; *size])
            .expect(201);
    }
    catch_up(&node);
    for (number, (kind, _, is_saved)) in kinds.into_iter().enumerate() {
        let headers = bucket.objects().by_key[&format!("files/{number}")]
            .headers
            .clone();
        let disposition = headers.get("content-disposition").map(String::as_str);
        assert_eq!(disposition, is_saved.then_some("attachment"), "{kind}");
    }
}

#[test]
fn files_are_replaced_and_deleted_whatever_the_store_makes_of_conditions() {
    for support in [
        Support::Full,
        Support::Ignored,
        Support::Refused,
        Support::Unquoted,
    ] {
        let (bucket, dir) = (Bucket::new(), scratch());
        bucket.objects().conditions = support;
        let node = bucket.node(dir.path(), &["--spool"]);
        for (seed, size) in [(1, 5), (2, 5), (3, 9 * MIB), (4, 9 * MIB)] {
            node.put("a", &noise(seed, size)).expect(201);
            catch_up(&node);
            assert!(bucket.file("a") == Some(noise(seed, size)), "{support:?}");
        }
        node.request("DELETE /files/a", &[], b"").expect(200);
        catch_up(&node);
        assert_eq!(
            (bucket.file("a"), failures(&node)),
            (None, 0),
            "{support:?}"
        );
        assert_eq!(
            node.output().contains("takes no condition"),
            support == Support::Refused
        );
    }
}

#[test]
fn credentials_that_may_only_write_still_mirror_the_folder() {
    let (bucket, dir) = (Bucket::new(), scratch());
    bucket.plan(|call| match &*call.method {
        "GET" | "HEAD" => Fate::Answered(error(403, "AccessDenied")),
        _ => Fate::Served,
    });
    let node = bucket.node(dir.path(), &[]);
    for text in ["1", "2"] {
        node.put("a", text.as_bytes());
        catch_up(&node);
        assert_eq!(bucket.file("a").unwrap(), text.as_bytes());
    }
    node.request("DELETE /files/a", &[], b"").expect(200);
    catch_up(&node);
    assert_eq!((bucket.file("a"), failures(&node)), (None, 0));
}

#[test]
fn the_variables_for_encryption_reach_the_requests_that_need_them() {
    let (bucket, dir) = (Bucket::new(), scratch());
    let mut command = bucket.command(dir.path(), &[]);
    command
        .env("AWS_SERVER_SIDE_ENCRYPTION", "aws:kms")
        .env("AWS_SSE_KMS_KEY_ID", "k");
    let node = forebay_tests::Server::spawn(command, dir.path());
    node.put("a", &noise(1, 9 * MIB)).expect(201);
    catch_up(&node);
    for call in bucket.calls(|_| true) {
        let makes_object = call.is_write() && !call.query.contains_key("uploadId");
        let key = call.header("x-amz-server-side-encryption-aws-kms-key-id");
        assert_eq!(key, makes_object.then_some("k"));
    }
}

/// It takes three minutes. The server's own tests have the same on a simulated clock.
#[test]
#[ignore = "tests/release.sh runs it"]
fn a_backlog_drains_over_a_link_of_4_megabits() {
    let (bucket, dir, began) = (Bucket::new(), scratch(), Instant::now());
    *bucket.store.link.lock().unwrap() = Some((500_000, began));
    let node = bucket.node(dir.path(), &["--spool"]);
    for number in 0..40 {
        node.put(&number.to_string(), &noise(number, 2 * MIB))
            .expect(201);
    }
    for left in (0..40).rev() {
        eventually("another was freed", || node.files().len() <= left);
    }
    eventually("the lag ended", || has_caught_up(&node));
    println!("{:?}, where the link needs 167.8 s", began.elapsed());
    assert_eq!(
        (node.metric("shipped_bytes_total"), failures(&node)),
        (80 << 20, 0)
    );
}

#[test]
fn an_objects_metadata_keeps_to_the_2_kb_of_s3() {
    let (bucket, dir) = (Bucket::new(), scratch());
    let node = bucket.node(dir.path(), &["--spool"]);
    let kind = format!("video/mp4; x={}", "y".repeat(230));
    let form = forebay_tests::Form::new().typed_file(&"\x01".repeat(250), &kind, b"x");
    let receipt = node.post(&form.end()).json(201);
    catch_up(&node);
    let file = &receipt["files"][0];
    let key = format!("files/{}", file["path"].as_str().unwrap());
    let headers = bucket.objects().by_key[&key].headers.clone();
    let metadata = headers
        .iter()
        .filter(|(name, _)| name.starts_with("x-amz-meta-"));
    let size: usize = metadata.map(|(name, value)| name.len() + value.len()).sum();
    assert!(size <= 2048, "{size}");
    let reply = node.get(file["url"].as_str().unwrap()).expect(200);
    assert!(
        reply
            .header("content-type")
            .unwrap()
            .starts_with("video/mp4")
    );
}

#[test]
fn a_body_that_the_store_did_not_check_is_sent_again_after_a_restart() {
    let (bucket, dir) = (Bucket::new(), scratch());
    let node = bucket.node(dir.path(), &["--spool"]);
    node.put("first", b"x").expect(201);
    catch_up(&node);
    bucket.objects().crc = Support::Ignored;
    let mut is_first = true;
    bucket.plan(move |call| match call.method == "PUT" {
        true if std::mem::take(&mut is_first) => Fate::Damaged,
        true => Fate::Dropped,
        false => Fate::Served,
    });
    node.put("a", b"whole").expect(201);
    eventually("the damaged body was stored", || bucket.file("a").is_some());
    drop(node);
    bucket.heal();
    let node = bucket.node(dir.path(), &["--spool"]);
    catch_up(&node);
    assert_eq!(
        (bucket.file("a").unwrap(), node.files()),
        (b"whole".into(), vec![])
    );
}
