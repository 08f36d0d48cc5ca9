//! Which fields a handler gets and keeps, tested as an application would test it.

use forebay_engine::form::{Limits, OnRepeat};
use forebay_engine::testing::TestServer;
use forebay_engine::{Action, Field, Handler, Problem, Receipt, Reply, Request};
use serde_json::{Value, json};

const URLENCODED: &str = "application/x-www-form-urlencoded";

/// Checks a password, and keeps it to itself.
struct Login;

impl Handler for Login {
    type State = ();

    async fn request(&self, request: &mut Request, (): &mut ()) -> Result<Action, Problem> {
        request.set_urlencoded_as_form(request.path() == "/form");
        let pieces = futures_util::stream::iter(["a", "b"].map(|piece| Ok(piece.into())));
        Ok(match request.method() {
            "POST" => Action::receive(),
            _ => Action::reply(Reply::new(200).stream(pieces, None)),
        })
    }

    async fn field(&self, request: &Request, (): &mut (), field: &Field) -> Result<(), Problem> {
        if field.name() == "password" {
            request.omit_field("password");
            if field.value() != "sésame ouvre" {
                return Err(Problem::new(403, "wrong_password", "try again"));
            }
        }
        Ok(())
    }
}

#[test]
fn an_omitted_field_is_seen_by_the_hook_and_by_nothing_else() {
    let server = TestServer::start(Login).unwrap();
    let journal = server.server().follow("test").unwrap();
    let post = |password| {
        server
            .post("/")
            .field("user", "ann")
            .field("password", password)
            .file("a", "a", "1")
    };
    let fields = json!([{"name": "user", "value": "ann"}]);
    for (password, status) in [("wrong", 403), ("sésame ouvre", 201)] {
        let reply = post(password).send().unwrap();
        assert_eq!(
            (reply.status(), &reply.json::<Value>().unwrap()["fields"]),
            (status, &fields)
        );
    }
    let event = journal.next(forebay_tests::PATIENCE).unwrap().unwrap();
    assert_eq!(json!(event)["fields"], fields);
    assert_eq!(server.read(&server.files().unwrap()[0]).unwrap(), b"1");
}

#[test]
fn a_urlencoded_body_is_a_form_where_the_handler_says_so() {
    let limits = Limits::default()
        .max_field_size(100_000)
        .max_request_size(300_000);
    let server = TestServer::start_with(Login, |builder| builder.limits(limits)).unwrap();
    let post = |target, body: &str| {
        server
            .post(target)
            .header("Content-Type", URLENCODED)
            .body(body)
            .send()
            .unwrap()
    };
    let long = "é".repeat(40_000);
    let body = format!(
        "password=s%C3%A9same+ouvre&&long={}&last",
        "%C3%A9".repeat(40_000)
    );
    let receipt: Value = post("/form", &body).json().unwrap();
    assert_eq!(
        receipt["fields"],
        json!([{"name": "long", "value": long}, {"name": "last", "value": ""}])
    );
    assert_eq!(post("/form", "password=no").status(), 403);
    assert_eq!(
        post("/form", &format!("a={}", "x".repeat(100_001))).status(),
        413
    );
    assert_eq!(server.files().unwrap(), [""; 0]);

    let receipt: Receipt = post("/file", "a=1").json().unwrap();
    assert_eq!(server.read(receipt.files()[0].path()).unwrap(), b"a=1");
}

#[test]
fn the_engine_keeps_to_the_limits_by_name() {
    let limits = Limits::default()
        .allow_names(["title", "photo"])
        .max_size_for("photo", 3);
    let server = TestServer::start_with((), |builder| {
        builder.limits(limits.on_repeat(OnRepeat::KeepFirst))
    })
    .unwrap();
    for (request, code) in [
        (
            server.post("/").file("photo", "a", "1234"),
            "file_too_large",
        ),
        (
            server.post("/").file("photo", "a", "1").field("admin", "1"),
            "name_not_allowed",
        ),
        (
            server.post("/").body("a raw body has no name"),
            "name_not_allowed",
        ),
    ] {
        assert_eq!(
            request.send().unwrap().json::<Value>().unwrap()["code"],
            code
        );
    }
    let twice = server
        .post("/")
        .file("photo", "a", "1")
        .file("photo", "b", vec![0; 5 << 20]);
    let receipt: Receipt = twice
        .field("title", "1")
        .field("title", "2")
        .send()
        .unwrap()
        .json()
        .unwrap();
    assert_eq!(
        (receipt.fields().len(), receipt.fields()[0].value()),
        (1, "1")
    );
    assert_eq!(
        server.files().unwrap(),
        [receipt.files()[0].path().as_str()]
    );
}

#[test]
fn a_test_gets_any_reply_and_is_told_of_a_request_that_cannot_be_sent() {
    let server = TestServer::start_with(Login, |builder| {
        builder.limits(Limits::default().max_file_size(1))
    })
    .unwrap();
    assert_eq!(server.request("GET", "/").send().unwrap().text(), "ab");
    assert_eq!(server.request("HEAD", "/").send().unwrap().bytes(), b"");
    assert_eq!(
        server
            .post("/")
            .body(vec![0; 50 << 20])
            .send()
            .unwrap()
            .status(),
        413
    );
    assert_eq!(
        server
            .post("/")
            .header("Expect", "100-continue")
            .body("1")
            .send()
            .unwrap()
            .status(),
        201
    );
    for request in [
        server.post("/a b"),
        server.post("/").header("A", "1\r\nB: 2"),
        server.post("/").field("a", "").body(""),
    ] {
        assert_eq!(
            request.send().unwrap_err().kind(),
            std::io::ErrorKind::InvalidInput
        );
    }
}
