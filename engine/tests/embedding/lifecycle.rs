//! Starting and stopping, from plain code and from inside tokio.

use std::sync::{Arc, mpsc};
use std::time::Duration;

use forebay_engine::{Backend, Handler, Outcome, Problem, Reply, Request, Server, ServerError};
use forebay_tests::{Client, MIB, PATIENCE, eventually, head, scratch, walk};
use tokio::sync::Semaphore;

use crate::{Running, on_loopback, start};

#[test]
fn a_graceful_shutdown_lets_an_upload_finish_and_frees_the_folder() {
    let Running { server, dir } = start(());
    let mut client = Client::connect(server.local_addr()).unwrap();
    client
        .send(head("POST /", &["Expect: 100-continue"], Some(2)))
        .reply()
        .expect(100);
    let address = server.local_addr();
    let stopping = std::thread::spawn(|| server.shutdown(PATIENCE));
    eventually("the port closed", || Client::connect(address).is_err());
    client.send("hi").reply().expect(201);
    stopping.join().unwrap().unwrap();
    let again = on_loopback(Server::builder(dir.path())).start(()).unwrap();
    assert_eq!(
        Client::connect(again.local_addr())
            .unwrap()
            .request("POST /", &[], b"x")
            .json(201)["seq"],
        2
    );
}

/// Its `complete` hook reports the receipt's id, and waits for a permit.
struct Waiting(mpsc::Sender<String>, Arc<Semaphore>);

impl Handler for Waiting {
    type State = ();

    async fn complete(&self, _: &Request, (): &mut (), outcome: Outcome) -> Result<Reply, Problem> {
        let id = outcome.receipt().unwrap().id();
        self.0.send(id.to_string()).unwrap();
        self.1.acquire().await.unwrap().forget();
        Ok(outcome.into_reply())
    }
}

#[test]
fn a_waiting_complete_hook_gets_the_grace_and_is_then_named_in_the_result() {
    let ((sender, waiting), permits) = (mpsc::channel(), Arc::new(Semaphore::new(0)));
    let Running { server, dir } = start(Waiting(sender, Arc::clone(&permits)));
    let (address, stopper) = (server.local_addr(), server.stopper());
    let [(mut first, _), (_second, second_id), (_third, third_id)] = [(); 3].map(|()| {
        let mut client = Client::connect(address).unwrap();
        client.send(head("POST /", &[], Some(1))).send("x");
        (client, waiting.recv_timeout(PATIENCE).unwrap())
    });
    let stopping = std::thread::spawn(|| server.shutdown(10 * PATIENCE));
    eventually("the port closed", || Client::connect(address).is_err());
    permits.add_permits(1);
    first.reply().expect(201);

    stopper.stop(Duration::ZERO);
    let error = stopping.join().unwrap().unwrap_err();
    assert!(error.to_string().contains(&second_id), "{error}");
    let ServerError::Unfinished { requests, .. } = error else {
        panic!("{error}");
    };
    let mut expected = [second_id, third_id];
    expected.sort();
    assert_eq!(requests, expected);
    assert_eq!(walk(&dir.path().join("files")).len(), 3);
}

#[tokio::test]
async fn it_starts_and_stops_inside_a_tokio_program() {
    let dir = scratch();
    let server = on_loopback(Server::builder(dir.path())).start(()).unwrap();
    let (address, stopper) = (server.local_addr(), server.stopper());
    let client = tokio::task::spawn_blocking(move || {
        let status = Client::connect(address)
            .unwrap()
            .request("POST /", &[], b"x")
            .status;
        stopper.stop(Duration::ZERO);
        status
    });
    tokio::spawn(server.stopped()).await.unwrap().unwrap();
    assert_eq!(client.await.unwrap(), 201);
}

#[test]
fn long_uploads_spread_evenly_over_the_workers() {
    let server = on_loopback(Server::without_store())
        .workers(4)
        .start(())
        .unwrap();
    let mut clients = Vec::new();
    for count in 1..=12 {
        clients.push(Client::connect(server.local_addr()).unwrap());
        clients[count - 1]
            .send(head("POST /", &["Expect: 100-continue"], Some(100 * MIB)))
            .reply()
            .expect(100);
        let loads = server.stats().uploads_by_worker;
        assert_eq!(
            loads.iter().max(),
            Some(&(count as u64).div_ceil(4)),
            "{loads:?}"
        );
    }
}

#[test]
fn the_applications_own_rings_are_left_alone() {
    let Ok(ring) = io_uring::IoUring::new(2) else {
        return forebay_tests::skip("io_uring is refused here");
    };
    // The kernel numbers a ring's personalities in turn, so the next shows any made in between.
    let next_personality = || ring.submitter().register_personality().unwrap();
    let first = next_personality();
    let dir = scratch();
    let builder = on_loopback(Server::builder(dir.path()));
    let server = builder.backend(Backend::Uring).workers(2).start(());
    let server = server.unwrap();
    Client::connect(server.local_addr())
        .unwrap()
        .request("POST /", &[], &vec![7; 3 * MIB])
        .expect(201);
    assert_eq!(next_personality(), first + 1);
}
