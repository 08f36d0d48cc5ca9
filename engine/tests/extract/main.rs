//! The extractors, in an axum server on a real socket.

#![allow(clippy::unwrap_used)]

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::mpsc;

use axum::Router;
use axum::extract::{DefaultBodyLimit, State};
use axum::routing::{get, post};
use forebay_engine::extract::{FormLayer, Multipart, TypedForm};
use forebay_engine::form::{self, Entry, Error, Limits, Options};
use forebay_tests::{
    Client, FORM_TYPE, Form, MIB, Reply, chunked, eventually, head, noise, scratch, walk,
};
use tokio::runtime::{Builder, Runtime};

#[derive(serde::Deserialize)]
struct Upload {
    year: u16,
    clip: Entry,
}

async fn typed(
    State(dir): State<PathBuf>,
    TypedForm(form): TypedForm<Upload>,
) -> Result<String, Error> {
    form.clip.save(dir.join("clip")).await?;
    Ok(form.year.to_string())
}

async fn parts(State(dir): State<PathBuf>, mut form: Multipart) -> Result<String, Error> {
    let mut year = String::new();
    while let Some(part) = form.next_part().await? {
        match part.name() {
            "clip" => drop(part.save(dir.join("clip")).await?),
            _ => year = part.text().await?,
        }
    }
    Ok(year)
}

async fn collected(form: form::Form) -> Result<String, Error> {
    Ok(form.text("year")?.into_owned())
}

/// An application with one thread for its tasks, and one for blocking work.
struct App {
    address: SocketAddr,
    runtime: Runtime,
}

impl App {
    fn start(dir: &Path, layers: impl FnOnce(Router) -> Router) -> Self {
        let router = Router::new()
            .route("/typed", post(typed))
            .route("/parts", post(parts))
            .route("/collected", post(collected))
            .route("/", get(async || "alive"))
            .with_state(dir.to_owned());
        let mut builder = Builder::new_multi_thread();
        let runtime = builder
            .worker_threads(1)
            .max_blocking_threads(1)
            .enable_all()
            .build()
            .unwrap();
        let listener = runtime
            .block_on(tokio::net::TcpListener::bind("127.0.0.1:0"))
            .unwrap();
        let address = listener.local_addr().unwrap();
        runtime.spawn(axum::serve(listener, layers(router)).into_future());
        Self { address, runtime }
    }

    /// With no limit on the body, and its temporary files in `dir` too.
    fn roomy(dir: &Path) -> Self {
        let layer = FormLayer::new(Options::default().temp_dir(dir));
        Self::start(dir, |router| {
            router.layer(layer).layer(DefaultBodyLimit::disable())
        })
    }

    fn connect(&self) -> Client {
        Client::connect_http1(self.address).unwrap()
    }

    fn post(&self, route: &str, body: &[u8]) -> Reply {
        self.connect()
            .request(&format!("POST {route}"), &[FORM_TYPE], body)
    }
}

fn upload(year: &str, clip: &[u8]) -> Vec<u8> {
    let boundary = FORM_TYPE.split_once("boundary=").unwrap().1;
    let part = |parameters: &str, content: &[u8]| {
        let head = format!("--{boundary}\r\nContent-Disposition: form-data; {parameters}\r\n\r\n");
        [head.as_bytes(), content, b"\r\n"].concat()
    };
    let end = format!("--{boundary}--\r\n").into_bytes();
    [
        part("name=year", year.as_bytes()),
        part("name=clip; filename=a.mp4", clip),
        end,
    ]
    .concat()
}

#[test]
fn files_of_every_size_are_saved_whole_and_nothing_else_stays() {
    let dir = scratch();
    let app = App::roomy(dir.path());
    for len in [0, 1, MIB, MIB + 1, 2 * MIB + 1, 9 * MIB + 7] {
        for (seed, route) in [(1, "/typed"), (2, "/parts")] {
            let clip = noise(seed, len);
            assert_eq!(
                app.post(route, &upload("1999", &clip)).expect(200).text(),
                "1999"
            );
            assert!(std::fs::read(dir.path().join("clip")).unwrap() == clip);
        }
    }
    assert_eq!(
        app.post("/collected", &upload("7", &noise(1, 3 * MIB)))
            .text(),
        "7"
    );
    let urlencoded = ["Content-Type: application/x-www-form-urlencoded"];
    assert_eq!(
        app.connect()
            .request("POST /collected", &urlencoded, b"year=a+b")
            .text(),
        "a b"
    );
    eventually("only the clip was left", || {
        std::fs::read_dir(dir.path()).unwrap().count() == 1
    });
}

#[test]
fn an_error_is_a_response_with_its_status() {
    let dir = scratch();
    let limits = Limits::default()
        .max_size_for("clip", 10)
        .allow_names(["year", "clip"]);
    let app = App::start(&dir.path().join("missing"), |router| {
        router.layer(FormLayer::new(limits))
    });
    app.post("/typed", &upload("soon", b""))
        .problem(400, "invalid_form", &["year"]);
    for route in ["/typed", "/parts"] {
        app.post(route, &upload("1", &[0; 11]))
            .problem(413, "file_too_large", &["max_size_for"]);
        app.post(route, &upload("1", b"")[..20])
            .problem(400, "incomplete_multipart", &[]);
        app.post(route, &Form::new().field("other", "1").end())
            .problem(400, "name_not_allowed", &[]);
        app.connect()
            .request(&format!("POST {route}"), &[], b"{}")
            .problem(415, "unsupported_media_type", &[]);
        let failure = app
            .post(route, &upload("1", b""))
            .problem(500, "storage_failed", &[]);
        assert!(!failure.to_string().contains("missing"));
    }
}

#[test]
fn axums_own_limit_on_the_body_holds() {
    let dir = scratch();
    let small = App::start(dir.path(), |router| {
        router.layer(DefaultBodyLimit::max(1000))
    });
    let unset = App::start(dir.path(), |router| router);
    for (app, limit) in [(small, 1000), (unset, 2 * MIB)] {
        let of_len = |len| upload("1", &vec![0; len - upload("1", b"").len()]);
        for route in ["/typed", "/parts"] {
            app.post(route, &of_len(limit)).expect(200);
            let start = format!("POST {route}");
            let mentions = [&*format!("{limit} bytes"), "DefaultBodyLimit"];
            let declared = head(&start, &[FORM_TYPE], Some(limit + 1));
            let in_chunks = [
                head(&start, &[FORM_TYPE, "Transfer-Encoding: chunked"], None),
                chunked(&of_len(limit + 1), &[9000]),
            ];
            for request in [declared, in_chunks.concat()] {
                app.connect()
                    .send(request)
                    .reply()
                    .problem(413, "request_too_large", &mentions);
            }
        }
    }
}

#[test]
fn all_work_on_files_waits_for_a_blocking_thread_and_the_runtime_does_not() {
    // Enough for a first write, and too little for a second.
    for (route, sent) in [("/typed", MIB + 100_000), ("/parts", 400_000)] {
        let dir = scratch();
        let app = App::roomy(dir.path());
        let occupy = || {
            let ((release, released), (begin, begun)) = (mpsc::channel::<()>(), mpsc::channel());
            app.runtime
                .spawn_blocking(move || begin.send(()).map(|()| released.recv()));
            begun.recv().map(|()| release).unwrap()
        };
        let is_alive = || (0..20).all(|_| app.connect().request("GET /", &[], b"").status == 200);
        let body = upload("1", &noise(1, 9 * MIB));
        let mut client = app.connect();

        let disk = occupy();
        client
            .send(head(
                &format!("POST {route}"),
                &[FORM_TYPE],
                Some(body.len()),
            ))
            .send(&body[..sent]);
        assert!(is_alive() && walk(dir.path()).is_empty());
        drop(disk);
        eventually("the file was begun", || walk(dir.path()).len() == 1);

        let disk = occupy();
        drop(client);
        assert!(is_alive() && walk(dir.path()).len() == 1);
        drop(disk);
        eventually("it was removed", || {
            std::fs::read_dir(dir.path()).unwrap().count() == 0
        });
    }
}
