//! Opening a store, and the death of the threads that serve it.

use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use super::audit::{audit, tree};
use super::rig::{
    Change, PLACING, Paths, backends, builder, crash_at, restart, scratch, try_restart,
};
use crate::io::Seam;
use crate::{Action, Backend, Handler, Problem, Request, ServerError, StoreError};

#[test]
fn a_first_start_that_fails_at_any_step_says_why_and_can_be_repeated() {
    for first in 0.. {
        let dir = scratch();
        let (opened, steps) = try_restart(dir.path(), crash_at(first));
        let Err(error) = opened else {
            return assert!(first >= steps.len(), "a failure was passed over");
        };
        assert!(error.to_string().contains("Input/output error"), "{error}");
        restart(dir.path());
    }
}

#[test]
fn a_newer_format_is_refused_and_left_as_it_is() {
    let dir = scratch();
    restart(dir.path());
    std::fs::write(dir.path().join("FORMAT"), "2\n").unwrap();
    std::fs::write(dir.path().join("staging/kept"), "").unwrap();
    let before = tree(dir.path());
    let error = try_restart(dir.path(), |_| None).0.unwrap_err();
    assert!(matches!(error, StoreError::UnknownFormat { found, .. } if found == "2"));
    assert_eq!(tree(dir.path()), before);
}

#[test]
fn a_second_server_on_the_folder_or_the_port_is_refused() {
    let (dir, other) = (scratch(), scratch());
    let on = |dir: &tempfile::TempDir, workers| {
        builder(dir.path(), Backend::Portable, Seam::default()).workers(workers)
    };
    for workers in [1, 2] {
        let server = on(&dir, workers).start(Paths).unwrap();
        let error = on(&dir, workers).start(Paths).unwrap_err();
        assert!(matches!(
            error,
            ServerError::Store(StoreError::InUse { .. })
        ));
        let second = on(&other, workers).listen(server.local_addr()).start(Paths);
        assert!(matches!(second, Err(ServerError::Listen { .. })));
        assert_eq!(Change::Put("a").send(0, &server) / 100, 2);
    }
}

#[test]
fn the_server_ends_with_an_error_when_the_committer_dies() {
    for backend in backends() {
        let dir = scratch();
        let seam = Seam::new(|step, area| {
            assert_ne!((step, area), PLACING, "the planned death");
            None
        });
        let server = builder(dir.path(), backend, seam).start(Paths).unwrap();
        let code = Change::Put("a").send(0, &server);
        assert_eq!(code, 500);
        assert!(matches!(server.wait(), Err(ServerError::Died)));
        restart(dir.path());
        assert_eq!(audit(dir.path(), &[Change::Put("a")], &[code]), 1);
    }
}

/// A panic in a hook ends only its request. One in a waker is thrown in the runtime itself.
struct Fatal;

impl Wake for Fatal {
    fn wake(self: Arc<Self>) {
        panic!("the planned death");
    }
}

impl Handler for Fatal {
    type State = ();

    async fn request(&self, _: &mut Request, (): &mut ()) -> Result<Action, Problem> {
        let mut timer = pin!(tokio::time::sleep(Duration::from_millis(20)));
        let waker = Waker::from(Arc::new(Self));
        let _ = timer.as_mut().poll(&mut Context::from_waker(&waker));
        std::future::pending().await
    }
}

#[test]
fn the_server_ends_with_an_error_when_one_of_its_workers_dies() {
    for backend in backends() {
        let dir = scratch();
        let server = builder(dir.path(), backend, Seam::default())
            .workers(2)
            .start(Fatal)
            .unwrap();
        let _request = Change::Put("a").begin(0, &server);
        assert!(matches!(server.wait(), Err(ServerError::Died)));
    }
}
