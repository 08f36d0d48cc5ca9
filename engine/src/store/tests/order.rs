//! Changes to one path that overlap in time.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::{Sender, channel};
use std::time::Duration;

use tokio::sync::Notify;

use super::audit::{assert_nothing_staged, audit, files, journal};
use super::rig::{
    Change, Paths, Trace, backends, builder, contents, crash_at, restart, scratch, status,
};
use crate::io::Seam;
use crate::{Action, Backend, Handler, Problem, Request};

/// Holds up request 0 after its body has ended, as a slow sync would, and lets request 1 pass.
struct SlowFirst {
    begun: AtomicUsize,
    ended: Sender<()>,
}

impl Handler for SlowFirst {
    type State = ();

    async fn request(&self, request: &mut Request, (): &mut ()) -> Result<Action, Problem> {
        self.begun.fetch_add(1, Relaxed);
        Paths.request(request, &mut ()).await
    }

    async fn body_end(&self, request: &Request, (): &mut ()) -> Result<(), Problem> {
        if request.header("content-type") == Some("test/0") {
            self.ended.send(()).unwrap();
            while self.begun.load(Relaxed) < 2 {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
        Ok(())
    }
}

#[test]
fn changes_to_a_path_take_effect_in_the_order_in_which_their_requests_ended() {
    for backend in backends() {
        for (second, left) in [
            (Change::Put("list.m3u8"), Some(contents(1, "list.m3u8"))),
            (Change::Delete("list.m3u8"), None),
        ] {
            let (dir, (ended, has_ended)) = (scratch(), channel());
            let begun = AtomicUsize::new(0);
            let server = builder(dir.path(), backend, Seam::default())
                .workers(2)
                .start(SlowFirst { begun, ended })
                .unwrap();
            let first = Change::Put("list.m3u8").begin(0, &server);
            has_ended.recv().unwrap();
            assert_eq!(second.send(1, &server), 200);
            assert_eq!(status(first), 201);
            assert_eq!(files(&dir.path().join("files")).remove("list.m3u8"), left);
        }
    }
}

/// Keeps request 0 from being read until it is let go, as a busy host might.
struct LateFirst {
    arrived: Sender<()>,
    release: Arc<Notify>,
}

impl Handler for LateFirst {
    type State = ();

    async fn request(&self, request: &mut Request, (): &mut ()) -> Result<Action, Problem> {
        if request.header("content-type") == Some("test/0") {
            self.arrived.send(()).unwrap();
            self.release.notified().await;
        }
        Paths.request(request, &mut ()).await
    }
}

#[test]
fn a_change_that_is_read_after_a_later_one_has_been_made_is_superseded() {
    for first in [Change::Put("r/s.mpd"), Change::Delete("r/s.mpd")] {
        let (dir, release) = (scratch(), Arc::new(Notify::new()));
        let (arrived, has_arrived) = channel();
        let server = builder(dir.path(), Backend::Portable, Seam::default())
            .start(LateFirst {
                arrived,
                release: Arc::clone(&release),
            })
            .unwrap();
        let script = [first, Change::Put("r/s.mpd")];
        let late = first.begin(0, &server);
        has_arrived.recv().unwrap();
        let second = script[1].send(1, &server);
        release.notify_one();
        let statuses = [status(late), second];
        assert_eq!(statuses, [200, 201]);
        assert_eq!(journal(dir.path())[1]["rejected"][0]["code"], "superseded");
        assert_eq!(audit(dir.path(), &script, &statuses), 0);
    }
}

#[test]
fn racing_writes_and_deletes_end_as_the_journal_says_with_or_without_a_crash() {
    let script = [
        Change::Put("p"),
        Change::Form(&["p", "q"]),
        Change::Delete("p"),
        Change::Form(&["q", "r/s", "p"]),
        Change::Put("r"),
        Change::Delete("q"),
    ]
    .repeat(8);
    for backend in backends() {
        for first in (10..300).step_by(19).chain([usize::MAX]) {
            let (dir, trace) = (scratch(), Trace::default());
            let server = builder(dir.path(), backend, trace.seam(crash_at(first)))
                .workers(2)
                .live_folder(None)
                .start(Paths)
                .unwrap();
            trace.begin();
            let streams: Vec<_> = (0..script.len())
                .map(|number| script[number].begin(number, &server))
                .collect();
            let statuses: Vec<_> = streams.into_iter().map(status).collect();
            server.shutdown(Duration::ZERO).unwrap();
            if first == usize::MAX {
                let is_fine = |code| [200, 201, 404, 409].contains(code);
                assert!(statuses.iter().all(is_fine), "{statuses:?}");
                assert_eq!(audit(dir.path(), &script, &statuses), 0);
            }
            assert_eq!(restart(dir.path()), [""; 0]);
            audit(dir.path(), &script, &statuses);
            assert_nothing_staged(dir.path());
        }
    }
}
