//! A handler written for forms sees a resumable upload as one.

use forebay_engine::{Action, Handler, Outcome, Problem, Request, StorePath};
use forebay_tests::Reply;

use crate::hooks::traced;
use crate::{Running, start};

const TUS: &str = "Tus-Resumable: 1.0.0";

fn create(running: &Running) -> String {
    let reply = running.connect().request(
        "POST /resumable/",
        &[TUS, "Upload-Length: 5", "Upload-Metadata: filename eA=="],
        b"",
    );
    reply.expect(201).header("location").unwrap().to_owned()
}

fn patch(running: &Running, target: &str, offset: usize, body: &[u8]) -> Reply {
    let headers = [
        TUS,
        "Content-Type: application/offset+octet-stream",
        &format!("Upload-Offset: {offset}"),
    ];
    running
        .connect()
        .request(&format!("PATCH {target}"), &headers, body)
}

#[test]
fn the_finishing_request_runs_the_hooks_of_a_whole_file() {
    let (running, next_trace) = traced();
    let url = create(&running);
    assert_eq!(next_trace(), ["request", "complete 0"]);
    patch(&running, &url, 0, b"he").expect(204);
    assert_eq!(
        next_trace(),
        ["request", "progress 2/Some(2) part 1", "complete 0"]
    );
    patch(&running, &format!("{url}?keep"), 2, b"llo").expect(204);
    assert_eq!(
        next_trace()[2..],
        [
            "field filename=x",
            "part_begin x hel",
            "part_end 5 hello",
            "body_end",
            "complete 1"
        ]
    );
    assert_eq!(running.read(&running.on_disk()[0]), b"hello");
}

#[test]
fn an_upload_that_a_hook_refuses_is_gone() {
    let (running, _) = traced();
    for hook in ["progress", "field", "part_begin", "part_end", "body_end"] {
        let url = create(&running);
        patch(&running, &format!("{url}?{hook}=refuse"), 0, b"hello").expect(422);
        running
            .connect()
            .request(&format!("HEAD {url}"), &[TUS], b"")
            .expect(404);
    }
    assert!(
        running.on_disk().is_empty()
            && forebay_tests::walk(&running.dir.path().join("resumable")).is_empty()
    );
}

#[test]
fn after_a_hook_fails_the_bytes_are_kept_but_do_not_look_complete_until_they_are_stored() {
    let (running, _) = traced();
    let url = create(&running);
    patch(&running, &format!("{url}?body_end=fail"), 0, b"hello").expect(500);
    let look = |query: &str| {
        running
            .connect()
            .request(&format!("HEAD {url}{query}"), &[TUS], b"")
    };
    assert_eq!(
        look("?body_end=panic").expect(423).header("upload-offset"),
        None
    );
    assert!(running.on_disk().is_empty());
    for _ in 0..2 {
        assert_eq!(
            (
                look("").expect(200).header("upload-offset"),
                running.on_disk().len()
            ),
            (Some("5"), 1)
        );
    }
}

#[test]
fn a_repeated_last_patch_stores_the_file_before_it_is_told_the_full_offset() {
    let (running, next_trace) = traced();
    let url = create(&running);
    let failing = format!("{url}?body_end=fail");
    for _ in 0..2 {
        let reply = patch(&running, &failing, 0, b"hello").expect(500);
        assert_eq!(reply.header("upload-offset"), None);
    }
    let reply = patch(&running, &url, 0, b"hello").expect(409);
    assert_eq!(reply.header("upload-offset"), Some("5"));
    assert_eq!(running.read(&running.on_disk()[0]), b"hello");
    let traces = [(); 4].map(|()| next_trace());
    assert_eq!(traces[3].last().unwrap(), "complete 1");
}

/// Offers the drafts for every upload, and answers in its own words.
struct Offering;

impl Handler for Offering {
    type State = ();

    async fn request(&self, request: &mut Request, (): &mut ()) -> Result<Action, Problem> {
        Ok(match request.path().strip_prefix("/resumable/") {
            Some(id) => Action::resume(request.resumable_upload(id).await?),
            None => Action::create(StorePath::new("a.mov")?).resumable(),
        })
    }

    async fn complete(
        &self,
        _: &Request,
        (): &mut (),
        outcome: Outcome,
    ) -> Result<forebay_engine::Reply, Problem> {
        Ok(match outcome.receipt() {
            Some(_) => forebay_engine::Reply::new(200).text("thanks"),
            None => outcome.into_reply(),
        })
    }
}

#[test]
fn an_upload_in_the_drafts_keeps_its_action_and_gets_the_handlers_reply() {
    let running = start(Offering);
    let version = "Upload-Draft-Interop-Version: 5";
    let urls = [(); 2].map(|()| {
        let mut client = running.connect();
        let interim = client
            .request("PUT /", &[version, "Upload-Complete: ?0"], b"12")
            .expect(104);
        client.reply().expect(201);
        interim.header("location").unwrap().to_owned()
    });
    let [first, second] = urls.map(|url| {
        let headers = [version, "Upload-Offset: 2", "Upload-Complete: ?1"];
        running
            .connect()
            .request(&format!("PATCH {url}"), &headers, b"3")
    });
    assert_eq!(
        (first.header("upload-complete"), &*first.text()),
        (Some("?1"), "thanks")
    );
    second.problem(409, "already_exists", &[]);
    assert_eq!(running.read("a.mov"), b"123");
}

#[test]
fn a_part_is_not_stored_as_a_file_where_the_handler_offers_no_resumption() {
    struct Plain;
    impl Handler for Plain {
        type State = ();

        async fn request(&self, _: &mut Request, (): &mut ()) -> Result<Action, Problem> {
            Ok(Action::receive())
        }
    }
    let running = start(Plain);
    let post = |headers: &[&str]| running.connect().request("POST /", headers, b"he");
    for part in [
        &["Upload-Complete: ?0"][..],
        &["Upload-Complete: ?1", "Upload-Offset: 3"],
        &["Upload-Draft-Interop-Version: 3", "Upload-Incomplete: ?1"],
    ] {
        post(part).problem(400, "partial_upload", &["cannot be resumed"]);
    }
    assert_eq!(running.on_disk(), [""; 0]);
    post(&["Upload-Complete: ?1"]).expect(201);
}
