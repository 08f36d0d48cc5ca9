//! The application approves requests, and answers uploads.

mod approval;
mod cookies;
mod replies;

use forebay_tests::Server;
use serde_json::Value;

use crate::webhooks::application::Application;

const COOKIE: &str = "Cookie: session=1";

pub(crate) fn answer(status: u16, headers: &str, body: &str) -> Option<String> {
    let len = body.len();
    Some(format!(
        "HTTP/1.1 {status} X\r\n{headers}Content-Length: {len}\r\n\r\n{body}"
    ))
}

fn allow(claims: Value) -> impl Fn(&Value) -> Option<String> + Send + Sync {
    move |_| answer(200, "", &claims.to_string())
}

/// A server that calls an application by `flag`.
pub(crate) fn start(flag: &str, flags: &[&str]) -> (Application, Server) {
    let application = Application::start(|_| 204);
    application.respond(|_| answer(204, "", ""));
    let server = Server::start(&[&[flag, &application.url()], flags].concat());
    (application, server)
}

pub(crate) fn last_call(application: &Application) -> Value {
    application.calls().pop().unwrap().event
}

/// Each way in which an application can fail to answer.
fn failures() -> Vec<Option<String>> {
    vec![
        None,
        Some(String::new()),
        Some("SSH-2.0-OpenSSH\r\n".into()),
        Some("HTTP/1.1 200 OK\r\nContent-Length: 10\r\n\r\n{}".into()),
        answer(500, "", "Traceback: secret"),
        answer(502, "", ""),
        answer(200, "", &" ".repeat((1 << 20) + 1)),
    ]
}
