//! The engine as an application embeds it: hooks, destinations, replies and stopping.

#![allow(clippy::unwrap_used)]

mod destinations;
mod fairness;
mod fields;
mod hooks;
mod lifecycle;
mod problems;
mod replies;
mod resumable;
mod terms;

use forebay_engine::{Backend, Builder, Handler, Server};
use forebay_tests::{Client, FORM_TYPE, Reply, scratch, walk};
use tempfile::TempDir;

struct Running {
    server: Server,
    dir: TempDir,
}

fn on_loopback(builder: Builder) -> Builder {
    let builder = builder.listen(([127, 0, 0, 1], 0).into()).workers(1);
    if std::env::var("TEST_IO").as_deref() == Ok("portable") {
        builder.backend(Backend::Portable)
    } else {
        builder
    }
}

fn start(handler: impl Handler) -> Running {
    let dir = scratch();
    Running {
        server: on_loopback(Server::builder(dir.path()))
            .start(handler)
            .unwrap(),
        dir,
    }
}

impl Running {
    fn connect(&self) -> Client {
        Client::connect(self.server.local_addr()).unwrap()
    }

    fn post(&self, target: &str, form: &[u8]) -> Reply {
        self.connect()
            .request(&format!("POST {target}"), &[FORM_TYPE], form)
    }

    /// All files in `files/` and `staging/`.
    fn on_disk(&self) -> Vec<String> {
        [
            walk(&self.dir.path().join("files")),
            walk(&self.dir.path().join("staging")),
        ]
        .concat()
    }

    fn read(&self, path: &str) -> Vec<u8> {
        std::fs::read(self.dir.path().join("files").join(path)).unwrap()
    }
}
