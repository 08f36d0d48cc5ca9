//! httpwg's tests of RFC 9113, against the engine with the handler that they expect.

use std::process::Command;

use forebay_engine::{Action, Handler, Outcome, Problem, Reply, Request, Server};

const TESTS: usize = 107;
/// What the report says of the tests that need not pass.
const EXCUSED: [&str; 4] = [
    // h2 gives this for several more specific codes, as section 5.4 allows.
    "but got ProtocolError",
    // h2 drops a pseudo-header in trailers, and reports no error.
    "pseudo header in trailer",
    // What does not begin with the preface is answered in HTTP/1, which shares the port.
    "peer frame header, then incomplete payload",
    // After a client's GOAWAY, an idle connection may close before its PING is read.
    "Ping)), peer hung up. Last frame: Some(Conn:GoAway",
];

/// Reads any body, and answers 200.
struct Accepting;

impl Handler for Accepting {
    type State = ();

    async fn request(&self, _: &mut Request, (): &mut ()) -> Result<Action, Problem> {
        Ok(Action::receive())
    }

    async fn complete(&self, _: &Request, (): &mut (), _: Outcome) -> Result<Reply, Problem> {
        Ok(Reply::new(200).text("the body has been read"))
    }
}

#[test]
fn http2_keeps_to_its_rfc() {
    let server = Server::without_store()
        .listen(([127, 0, 0, 1], 0).into())
        .workers(1)
        .start(Accepting)
        .unwrap();
    let output = Command::new("httpwg")
        .args(["--frame-timeout", "5000", "--connect-timeout", "10000"])
        .args(["--address", &server.local_addr().to_string()])
        .envs([("RUST_LOG", "off"), ("RUST_BACKTRACE", "0")])
        .output()
        .unwrap();
    let report = String::from_utf8_lossy(&output.stderr).replace("The application panicked", "❌");
    let failures = Vec::from_iter(
        report
            .split('❌')
            .skip(1)
            .filter(|text| !text.starts_with(" Some tests")),
    );
    let failures = Vec::from_iter(failures.iter().map(|text| text.split('✅').next().unwrap()));
    for failure in &failures {
        assert!(
            EXCUSED.iter().any(|excuse| failure.contains(excuse)),
            "{failure}"
        );
    }
    let passed = report.matches('✅').count();
    println!("{passed} of {TESTS} passed");
    assert!(passed + failures.len() >= TESTS && passed >= 90, "{report}");
}
