//! A spool believes only the bucket, and frees only what the bucket has.

use std::fs;

use forebay_tests::{MIB, eventually, noise, scratch};

use super::objects::error;
use super::{Bucket, Fate, catch_up, failures, proxy};

#[test]
fn an_answer_that_is_not_the_buckets_own_shows_nothing() {
    let others: [fn() -> Fate; 6] = [
        || Fate::Answered(super::Answer::new(200, "").with("etag", "W/\"0-1\"")),
        || proxy(404),
        || proxy(200),
        || proxy(204),
        || proxy(301),
        || Fate::Answered(error(404, "NoSuchBucket")),
    ];
    for other in others {
        let (bucket, dir) = (Bucket::new(), scratch());
        let node = bucket.node(dir.path(), &["--spool"]);
        for path in ["only", "deleted"] {
            node.put(path, b"first").expect(201);
        }
        catch_up(&node);
        // The deletion has looked, and then meets the proxy.
        bucket.plan(move |call| {
            if call.method == "DELETE" {
                other()
            } else {
                Fate::Served
            }
        });
        node.request("DELETE /files/deleted", &[], b"").expect(200);
        eventually("the deletion failed", || failures(&node) > 0);

        bucket.plan(move |_| other());
        node.put("new", b"new").expect(201);
        let create = node.request("PUT /files/only", &["If-None-Match: *"], b"second");
        create.problem(503, "bucket_unavailable", &[]);
        node.get("/files/only")
            .problem(503, "bucket_unavailable", &[]);
        let before = failures(&node);
        eventually("more failed", || failures(&node) > before + 1);
        node.get("/files/deleted").expect(404);
        assert_eq!(node.files(), ["new"]);

        bucket.heal();
        catch_up(&node);
        node.get("/files/deleted").expect(404);
        assert_eq!(node.get("/files/only").expect(200).body, b"first");
        assert_eq!(node.get("/files/new").expect(200).body, b"new");
    }
}

#[test]
fn a_file_is_not_freed_between_a_creates_look_at_the_bucket_and_its_commit() {
    let (bucket, dir) = (Bucket::new(), scratch());
    let node = bucket.node(dir.path(), &["--spool"]);
    let create = || node.request("PUT /files/a", &["If-None-Match: *"], b"x");
    std::thread::scope(|scope| {
        let [(quick, first_look), (slow, look)] = [(); 2].map(|()| {
            let look = bucket.pause_first_as(Fate::AnswerPaused, |call| call.method == "GET");
            let client = scope.spawn(create);
            look.wait();
            (client, look)
        });
        drop(first_look);
        quick.join().unwrap().expect(201);
        // By the time that a later file is freed, this one could have been.
        eventually("it was shipped", || {
            node.metric(r#"follower_lag_events{follower="ship"}"#) == 0
        });
        node.put("later", b"x").expect(201);
        eventually("a later file was freed", || {
            !dir.path().join("files/later").exists()
        });
        // Its answer was true when it was given, and is no longer.
        drop(look);
        slow.join()
            .unwrap()
            .problem(412, "precondition_failed", &[]);
    });
    catch_up(&node);
    assert_eq!(node.files(), [""; 0]);
}

#[test]
fn a_spool_that_is_added_later_frees_only_what_the_bucket_has() {
    let (bucket, dir) = (Bucket::new(), scratch());
    let node = bucket.node(dir.path(), &[]);
    for path in [
        "edited",
        "expired",
        "foreign",
        "grown",
        "intact",
        "touched",
        "unlabelled",
    ] {
        node.put(path, &noise(1, MIB)).expect(201);
    }
    catch_up(&node);
    drop(node);
    let at = |name: &str| dir.path().join("files").join(name);
    fs::write(at("edited"), [&noise(1, MIB - 1)[..], b"!"].concat()).unwrap();
    fs::write(at("grown"), noise(1, MIB + 1)).unwrap();
    fs::write(at("touched"), noise(1, MIB)).unwrap();
    let mut objects = bucket.objects();
    objects.by_key.remove("files/expired");
    objects
        .by_key
        .get_mut("files/foreign")
        .unwrap()
        .headers
        .clear();
    // As release 86eedaf shipped it.
    let released = &mut objects.by_key.get_mut("files/unlabelled").unwrap().headers;
    released.retain(|name, _| {
        ["-id", "-node", "-seq"]
            .iter()
            .any(|end| name.ends_with(end))
    });
    drop(objects);

    let node = bucket.node(dir.path(), &["--spool"]);
    catch_up(&node);
    assert_eq!(node.files(), ["edited", "expired", "foreign", "grown"]);
    assert_eq!(node.metric("spool_kept_files_total"), 4);
    let downloads = bucket.calls(|call| {
        call.method == "GET" && call.path.contains("/files/") && call.header("range").is_none()
    });
    assert_eq!(downloads.len(), 3);
}

/// Its note names no checksum, and its parts have only their tags.
#[test]
fn a_multipart_upload_that_the_release_began_is_carried_on() {
    let (bucket, dir, data) = (Bucket::new(), scratch(), noise(1, 17 * MIB));
    let is_late_part =
        |call: &super::Call| call.query.get("partNumber").is_some_and(|own| own != "1");
    bucket.plan(move |call| {
        if is_late_part(call) {
            Fate::Dropped
        } else {
            Fate::Served
        }
    });
    let node = bucket.node(dir.path(), &["--ship-checksum=md5"]);
    let id = node.put("a", &data).json(201)["id"].take();
    let note = dir.path().join("state/ship-uploads/1.0");
    let lines = || fs::read_to_string(&note).unwrap_or_default();
    eventually("a part arrived", || lines().lines().count() == 2);
    drop(node);
    let part = lines().lines().nth(1).unwrap().replace(",null]", "]");
    let head =
        format!(r#"{{"request":{id},"key":"files/a","upload":"a+b&1=","part_len":8388608}}"#);
    fs::write(&note, format!("{head}\n{part}")).unwrap();

    bucket.heal();
    let node = bucket.node(dir.path(), &[]);
    catch_up(&node);
    assert!(bucket.file("a").unwrap() == data);
    assert_eq!(
        (node.metric("shipped_bytes_total"), failures(&node)),
        (9 << 20, 0)
    );
}

#[test]
fn a_download_is_the_same_before_and_after_its_file_is_freed() {
    let (bucket, dir) = (Bucket::new(), scratch());
    bucket.plan(|_| Fate::Dropped);
    let node = bucket.node(dir.path(), &["--spool", "--checksum=sha256"]);
    let form = forebay_tests::Form::new().typed_file("my café?", "image/png", b"x");
    let posted = node.post(&form.end()).json(201);
    let packed = crate::players::gzip(b"{}");
    node.request("PUT /files/a.json", &["Content-Encoding: gzip"], &packed)
        .expect(201);
    let describe = |url: &str| {
        let reply = node.request(&format!("GET {url}"), &["Accept-Encoding: gzip"], b"");
        let names = [
            "etag",
            "last-modified",
            "repr-digest",
            "content-type",
            "content-disposition",
            "content-encoding",
        ];
        names.map(|name| reply.header(name).map(str::to_owned))
    };
    let urls = [posted["files"][0]["url"].as_str().unwrap(), "/files/a.json"];
    let before = urls.map(describe);
    assert_eq!(before[0][3].as_deref(), Some("image/png"));
    assert_eq!(before[1][5].as_deref(), Some("gzip"));
    bucket.heal();
    eventually("they were freed", || node.files().is_empty());
    assert_eq!(urls.map(describe), before);
}

#[test]
fn an_uploads_etag_guards_its_file_on_any_node_once_it_is_freed() {
    let (bucket, dirs) = (Bucket::new(), [scratch(), scratch()]);
    let [a, b] = dirs
        .each_ref()
        .map(|dir| bucket.node(dir.path(), &["--spool"]));
    let condition =
        |reply: forebay_tests::Reply| format!("If-Match: {}", reply.header("etag").unwrap());
    let first = condition(a.put("a", b"1").expect(201));
    catch_up(&a);
    b.request("PUT /files/a", &["If-Match: \"other\""], b"2")
        .expect(412);
    b.request("PUT /files/none", &[&first], b"2").expect(412);
    let replaced = b.request("PUT /files/a", &[&first], b"2");
    assert!(replaced.status < 300, "{}", replaced.text());
    catch_up(&b);
    a.request("DELETE /files/a", &[&first], b"").expect(412);
    assert_eq!(a.get("/files/a").expect(200).body, b"2");
    a.request("DELETE /files/a", &[&condition(replaced)], b"")
        .expect(200);
    catch_up(&a);
    assert_eq!(bucket.file("a"), None);
}

#[test]
fn a_listing_says_what_it_leaves_out_and_a_tree_replaces_nothing() {
    let (bucket, dir) = (Bucket::new(), scratch());
    let node = bucket.node(dir.path(), &["--spool"]);
    let first = crate::trees::post_in_tree(&node, "album/a.txt");
    eventually("it was freed", || {
        std::fs::read_dir(node.dir.join("files")).unwrap().count() == 0
    });
    let page = node.get("/files/in/").json(200);
    assert_eq!(page["entries"], serde_json::json!([]));
    assert!(
        page["note"]
            .as_str()
            .unwrap()
            .contains("this node's disk only")
    );
    let second = crate::trees::post_in_tree(&node, "album/a.txt");
    assert_ne!(first, second);
    assert_eq!(
        first.rsplit_once('/').unwrap().0,
        second.rsplit_once('/').unwrap().0
    );
}
