//! The store under injected faults.

use crate::Server;
use crate::io::{Fault, Seam, Step};

#[test]
fn a_store_whose_folder_cannot_be_synced_does_not_open() {
    let dir = tempfile::tempdir().unwrap();
    let mut builder = Server::builder(dir.path()).listen(([127, 0, 0, 1], 0).into());
    builder.seam = Seam::new(|step, _| {
        Some(if step == Step::SyncDir {
            Fault::Fail(libc::EIO)
        } else {
            Fault::Short
        })
    });
    let error = builder.start(()).unwrap_err().to_string();
    assert!(error.contains("Input/output error"), "{error}");
}
