//! The order of the hooks, and that each request ends in exactly one of the last two.

use std::sync::mpsc::{Receiver, Sender, channel};
use std::time::Duration;

use forebay_engine::{
    Action, Destination, Field, Handler, Outcome, PartBegin, PartEnd, Problem, Progress, Reply,
    Request,
};
use forebay_tests::{FORM_TYPE, Form, MIB, PATIENCE, head, noise};
use serde_json::json;

use crate::{Running, start};

/// Notes each hook, and fails, panics or hangs in the one that the query names.
pub(crate) struct Tracer(pub(crate) Sender<Vec<String>>);

/// Reports when the request is over, so that a hook too many would show.
#[derive(Default)]
pub(crate) struct Trace(Vec<String>, Option<Sender<Vec<String>>>);

impl Drop for Trace {
    fn drop(&mut self) {
        self.1
            .take()
            .map(|sender| sender.send(std::mem::take(&mut self.0)));
    }
}

impl Trace {
    async fn note(
        &mut self,
        request: &Request,
        hook: &str,
        detail: impl std::fmt::Display,
    ) -> Result<(), Problem> {
        self.0.push(format!("{hook} {detail}").trim().to_owned());
        // Tokio's timers and tasks work here.
        tokio::spawn(tokio::time::sleep(Duration::from_millis(1))).await?;
        match request.query(hook).as_deref() {
            Some("refuse") => Err(Problem::new(422, "refused", hook)),
            Some("fail") => Err(std::io::Error::other("a secret cause").into()),
            Some("panic") => panic!("as asked"),
            Some("hang") => std::future::pending().await,
            _ => Ok(()),
        }
    }
}

impl Handler for Tracer {
    type State = Trace;

    async fn request(&self, request: &mut Request, trace: &mut Trace) -> Result<Action, Problem> {
        trace.1 = Some(self.0.clone());
        request.set_peek(3);
        request.set_meta(json!({"user": 7}));
        match request.path() {
            "/small" => request.set_limits(request.limits().clone().max_file_size(4)),
            "/hurried" => request.set_timeout(Duration::from_millis(200)),
            "/impatient" => request.set_idle_timeout(Duration::from_millis(200)),
            _ => {}
        }
        trace.note(request, "request", "").await?;
        Ok(match request.path().strip_prefix("/resumable/") {
            Some("") => Action::create_resumable(None),
            Some(id) => Action::resume(request.resumable_upload(id).await?),
            None => Action::receive(),
        })
    }

    async fn field(
        &self,
        request: &Request,
        trace: &mut Trace,
        field: &Field,
    ) -> Result<(), Problem> {
        trace
            .note(
                request,
                "field",
                format!("{}={}", field.name(), field.value()),
            )
            .await
    }

    async fn part_begin(
        &self,
        request: &Request,
        trace: &mut Trace,
        part: &PartBegin<'_>,
    ) -> Result<Destination, Problem> {
        let detail = format!(
            "{} {}",
            part.head().filename().unwrap(),
            part.first_bytes().escape_ascii()
        );
        trace.note(request, "part_begin", detail).await?;
        Ok(
            Destination::store().and(if request.query("keep").is_some() {
                Destination::memory(MIB)
            } else {
                Destination::discard()
            }),
        )
    }

    async fn progress(
        &self,
        request: &Request,
        trace: &mut Trace,
        progress: Progress,
    ) -> Result<(), Problem> {
        trace
            .note(
                request,
                "progress",
                format!(
                    "{}/{:?} part {}",
                    progress.bytes, progress.total, progress.part
                ),
            )
            .await
    }

    async fn part_end(
        &self,
        request: &Request,
        trace: &mut Trace,
        part: PartEnd,
    ) -> Result<(), Problem> {
        let size = part.size();
        trace
            .note(
                request,
                "part_end",
                format!(
                    "{size} {}",
                    part.into_bytes().unwrap_or_default().escape_ascii()
                ),
            )
            .await
    }

    async fn body_end(&self, request: &Request, trace: &mut Trace) -> Result<(), Problem> {
        trace.note(request, "body_end", "").await
    }

    async fn complete(
        &self,
        request: &Request,
        trace: &mut Trace,
        outcome: Outcome,
    ) -> Result<Reply, Problem> {
        trace
            .note(
                request,
                "complete",
                outcome.receipt().map_or(0, |receipt| receipt.files().len()),
            )
            .await?;
        Ok(outcome.into_reply())
    }

    async fn error(&self, request: &Request, trace: &mut Trace, problem: Problem) -> Reply {
        trace.note(request, "error", problem.code()).await.unwrap();
        problem.into_reply()
    }
}

pub(crate) fn traced() -> (Running, impl Fn() -> Vec<String>) {
    let (sender, traces): (_, Receiver<_>) = channel();
    (start(Tracer(sender)), move || {
        traces.recv_timeout(PATIENCE).unwrap()
    })
}

fn form() -> Vec<u8> {
    Form::new()
        .field("a", "1")
        .file("x", b"hello")
        .file("y", b"hi")
        .end()
}

/// The trace's entries from the last two hooks.
fn endings(trace: Vec<String>) -> Vec<String> {
    trace
        .into_iter()
        .filter(|hook| hook.starts_with("complete") || hook.starts_with("error"))
        .collect()
}

#[test]
fn hooks_run_in_the_order_of_the_body() {
    let ((running, next_trace), form) = (traced(), form());
    let receipt = running
        .connect()
        .send([head("POST /", &[FORM_TYPE], Some(form.len())), form.clone()].concat())
        .reply()
        .json(201);
    assert_eq!(receipt["meta"], json!({"user": 7}));
    let progress = format!("progress {0}/Some({0}) part 3", form.len());
    assert_eq!(
        next_trace(),
        [
            "request",
            "field a=1",
            "part_begin x hel",
            "part_end 5",
            "part_begin y hi",
            "part_end 2",
            &progress,
            "body_end",
            "complete 2"
        ]
    );
}

#[test]
fn a_hook_that_refuses_fails_or_panics_ends_only_its_own_request() {
    let ((running, next_trace), form) = (traced(), form());
    let mut bystander = running.connect();
    bystander.send(head("POST /", &[FORM_TYPE], Some(form.len())));
    for hook in [
        "request",
        "field",
        "part_begin",
        "progress",
        "part_end",
        "body_end",
    ] {
        for (way, status, code) in [
            ("refuse", 422, "refused"),
            ("fail", 500, "internal_error"),
            ("panic", 500, "internal_error"),
        ] {
            let problem =
                running
                    .post(&format!("/?{hook}={way}"), &form)
                    .problem(status, code, &[]);
            assert!(!problem.to_string().contains("secret"));
            assert_eq!(
                endings(next_trace()),
                [format!("error {code}")],
                "{hook} {way}"
            );
            assert_eq!(running.on_disk(), [""; 0]);
        }
    }
    bystander.send(&form).reply().expect(201);
}

#[test]
fn a_failure_in_one_of_the_last_two_hooks_does_not_run_the_other() {
    let (running, next_trace) = traced();
    running.post("/?complete=panic", &form()).expect(500);
    assert_eq!(
        (endings(next_trace()), running.on_disk().len()),
        (vec!["complete 2".into()], 2)
    );
    running
        .post("/?field=refuse&error=panic", &form())
        .expect(500);
    assert_eq!(endings(next_trace()), ["error refused"]);
}

#[test]
fn the_error_hook_runs_when_the_client_disappears() {
    let (running, next_trace) = traced();
    let form = Form::new().file("x", &noise(1, 3 * MIB)).end();
    for sent in [0, 50, 2 * MIB] {
        running
            .connect()
            .send(head("POST /", &[FORM_TYPE], Some(form.len())))
            .send(&form[..sent]);
        assert_eq!(endings(next_trace()), ["error incomplete_body"]);
        assert_eq!(running.on_disk(), [""; 0]);
    }
}

#[test]
fn the_error_hook_runs_when_the_server_stops() {
    let (running, next_trace) = traced();
    let mut client = running.connect();
    client
        .send(head(
            "POST /?part_end=hang",
            &[FORM_TYPE, "Expect: 100-continue"],
            Some(form().len()),
        ))
        .reply()
        .expect(100);
    client.send(form());
    running.server.stopper().stop(Duration::from_millis(50));
    client.reply().problem(503, "shutting_down", &[]);
    assert_eq!(
        (endings(next_trace()), running.on_disk().len()),
        (vec!["error shutting_down".into()], 0)
    );
}

#[test]
fn the_first_hook_refuses_before_the_body_and_sets_its_own_limits() {
    let (running, _) = traced();
    let waiting = |target: &str| {
        running
            .connect()
            .send(head(&format!("POST {target}"), &[FORM_TYPE], Some(1000)))
            .reply()
    };
    waiting("/?request=refuse").expect(422);
    waiting("/hurried").problem(408, "request_timeout", &[]);
    waiting("/impatient").problem(408, "idle_timeout", &["200ms"]);
    running
        .post("/hurried?field=hang", &form())
        .problem(408, "request_timeout", &[]);
    running
        .post("/small", &form())
        .problem(413, "file_too_large", &["max_file_size"]);
    running.post("/", &form()).expect(201);
}
