//! What becomes of a handler's errors, delays and panics.

use std::io;
use std::sync::mpsc;
use std::time::Duration;

use forebay_engine::form::{ErrorKind, Limits, Reader};
use forebay_engine::testing::TestServer;
use forebay_engine::{Action, Handler, Problem, ProblemKind, Reply, Request, StorePath};
use forebay_tests::{Client, Form};

/// Fails as its path says, and tells each problem's kind.
struct Failing(mpsc::Sender<ProblemKind>);

impl Handler for Failing {
    type State = ();

    async fn request(&self, request: &mut Request, (): &mut ()) -> Result<Action, Problem> {
        match request.path() {
            "/copy" => {
                let body = Form::new().file("a", b"12").end();
                let content_type = forebay_tests::FORM_TYPE.split_once(": ").unwrap().1;
                let mut reader =
                    Reader::new(&body[..], content_type, Limits::default().max_file_size(1))?;
                io::copy(&mut reader.next_part()?.unwrap(), &mut io::sink())?;
            }
            "/io" => Err(io::Error::from(Problem::new(402, "quota", "pay")))?,
            "/waits" => {
                request.set_timeout(Duration::from_millis(200));
                std::future::pending::<()>().await;
            }
            "/blocks" => {
                request.set_timeout(Duration::from_millis(10));
                std::thread::sleep(Duration::from_millis(20));
            }
            "/extends" => {
                request.set_timeout(Duration::from_millis(10));
                request.set_timeout(Duration::MAX);
                tokio::time::sleep(Duration::from_millis(30)).await;
            }
            _ if request.declared_file()?.filename() == Some("a.exe") => {
                return Err(Problem::new(415, "no_programs", "not this one"));
            }
            _ => return Ok(Action::create_resumable(None)),
        }
        Ok(Action::receive())
    }

    async fn error(&self, _: &Request, (): &mut (), problem: Problem) -> Reply {
        self.0.send(problem.kind()).unwrap();
        problem.into_reply()
    }
}

#[test]
fn a_problem_keeps_its_status_and_has_a_kind() {
    let (sender, kinds) = mpsc::channel();
    let server = TestServer::start(Failing(sender)).unwrap();
    for (path, status, kind) in [
        ("/copy", 413, ProblemKind::Form(ErrorKind::FileTooLarge)),
        ("/io", 402, ProblemKind::Application),
        ("/waits", 408, ProblemKind::RequestTimeout),
        ("/blocks", 408, ProblemKind::RequestTimeout),
    ] {
        let reply = server.post(path).body("1").send().unwrap();
        assert_eq!(
            (reply.status(), kinds.recv().unwrap()),
            (status, kind),
            "{path}"
        );
    }
    assert_eq!(server.files().unwrap(), [""; 0]);
    assert_eq!(
        server.post("/extends").body("1").send().unwrap().status(),
        201
    );
}

#[test]
fn past_the_connection_limit_error_runs_without_request() {
    let (sender, kinds) = mpsc::channel();
    let server =
        TestServer::start_with(Failing(sender), |builder| builder.max_connections(1)).unwrap();
    let mut first = Client::connect(server.server().local_addr()).unwrap();
    first.request("POST /extends", &[], b"1").expect(201);
    // `request` would make this one a 402.
    let reply = server.post("/io").body("1").send().unwrap();
    assert_eq!(
        (reply.status(), kinds.recv().unwrap()),
        (503, ProblemKind::TooManyConnections)
    );
}

#[test]
fn a_tus_upload_can_be_refused_by_its_name_when_it_is_created() {
    let (sender, _kinds) = mpsc::channel();
    let server = TestServer::start(Failing(sender)).unwrap();
    for (name, status) in [("YS5leGU=", 415), ("YS50eHQ=", 201)] {
        let creation = server
            .post("/")
            .header("Tus-Resumable", "1.0.0")
            .header("Upload-Length", "9");
        let reply = creation
            .header("Upload-Metadata", &format!("filename {name}"))
            .send()
            .unwrap();
        assert_eq!(reply.status(), status);
    }
}

#[test]
fn a_problem_passes_through_anyhow() {
    fn parse(text: &str) -> anyhow::Result<StorePath> {
        Ok(StorePath::new(text)?)
    }
    assert!(
        parse("a/b").is_ok()
            && parse("..")
                .unwrap_err()
                .to_string()
                .contains("invalid_path")
    );
}

/// Panics when it is made, or else when it is dropped.
struct Brittle<const AT_START: bool>;

impl<const AT_START: bool> Default for Brittle<AT_START> {
    fn default() -> Self {
        assert!(!AT_START);
        Self
    }
}

impl<const AT_START: bool> Drop for Brittle<AT_START> {
    fn drop(&mut self) {
        panic!("dropped");
    }
}

struct WithBrittle<const AT_START: bool>;

impl<const AT_START: bool> Handler for WithBrittle<AT_START> {
    type State = Brittle<AT_START>;
}

#[test]
fn a_state_that_panics_costs_no_reply() {
    let servers = [
        TestServer::start(WithBrittle::<true>),
        TestServer::start(WithBrittle::<false>),
    ];
    for (server, status) in servers.into_iter().zip([500, 201]) {
        assert_eq!(
            server.unwrap().post("/").body("1").send().unwrap().status(),
            status
        );
    }
}
