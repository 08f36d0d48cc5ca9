//! Tests a [`Handler`] against the real engine, with a port and a store of its own.
//!
//! ```
//! use forebay_engine::testing::TestServer;
//!
//! let server = TestServer::start(())?;
//! let reply = server.post("/").field("title", "Dawn").file("clip", "a.txt", "hello").send()?;
//! assert_eq!(reply.status(), 201);
//! assert_eq!(server.read(&server.files()?[0])?, b"hello");
//! # Ok::<(), std::io::Error>(())
//! ```

mod reply;
mod request;

use std::path::Path;
use std::{fs, io};

use tempfile::TempDir;

use crate::{Builder, Handler, Server};
pub use reply::TestReply;
pub use request::TestRequest;

/// A server on a free loopback port, with one worker and a temporary store that is not synced.
/// Both go when it is dropped. Its methods block, also inside an async test.
#[derive(Debug)]
pub struct TestServer {
    server: Server,
    dir: TempDir,
}

impl TestServer {
    /// Starts one with the default settings.
    pub fn start(handler: impl Handler) -> io::Result<Self> {
        Self::start_with(handler, |builder| builder)
    }

    /// Starts one with the settings that `configure` adds.
    pub fn start_with(
        handler: impl Handler,
        configure: impl FnOnce(Builder) -> Builder,
    ) -> io::Result<Self> {
        let dir = tempfile::Builder::new().prefix("forebay-test-").tempdir()?;
        let builder = Server::builder(dir.path()).listen(([127, 0, 0, 1], 0).into());
        let server = configure(builder.workers(1).sync(false)).start(handler);
        Ok(Self {
            server: server.map_err(io::Error::other)?,
            dir,
        })
    }

    /// Begins a request. `target` is a path, with any query, and percent-encoded.
    pub fn request(&self, method: &str, target: &str) -> TestRequest {
        TestRequest::new(self.server.local_addr(), method, target)
    }

    /// Begins a `POST`.
    pub fn post(&self, target: &str) -> TestRequest {
        self.request("POST", target)
    }

    /// The paths of all stored files, sorted.
    pub fn files(&self) -> io::Result<Vec<String>> {
        let mut paths = Vec::new();
        list(&self.dir.path().join("files"), "", &mut paths)?;
        paths.sort();
        Ok(paths)
    }

    /// The bytes of the stored file at `path`.
    pub fn read(&self, path: impl AsRef<Path>) -> io::Result<Vec<u8>> {
        fs::read(self.dir.path().join("files").join(path))
    }

    /// The server itself, for its address, its counters or its journal.
    pub fn server(&self) -> &Server {
        &self.server
    }
}

fn list(folder: &Path, prefix: &str, paths: &mut Vec<String>) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        let path = format!("{prefix}{}", entry.file_name().to_string_lossy());
        match entry.file_type()?.is_dir() {
            true => list(&entry.path(), &(path + "/"), paths)?,
            false => paths.push(path),
        }
    }
    Ok(())
}
