//! Uploads, replacements and deletes, while the bucket misbehaves at random and the node is killed.
//!
//! `SEEDS` sets how many runs there are, and `FIRST_SEED` where they begin.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use forebay_tests::{Client, MIB, Server, eventually, noise, scratch};

use super::objects::error;
use super::{Bucket, Fate, IMPATIENT, catch_up, has_caught_up, proxy, replay_refused};

const CLIENTS: u64 = 3;
const STEPS: u64 = 70;

/// Each path's last acknowledged bytes, or `None` if it was deleted.
type Model = BTreeMap<String, Option<Vec<u8>>>;

fn dice(seed: u64, count: usize) -> impl Iterator<Item = u8> + Send {
    noise(seed, 16 + count).into_iter().skip(16).cycle()
}

fn misbehave(bucket: &Bucket, seed: u64) {
    let (mut dice, mut calls) = (dice(seed, 9973), 0);
    bucket.plan(move |call| {
        calls += 1;
        // One key is never taken, and one only at first, so that the bucket keeps an old version.
        let is_refused = call.path.ends_with("/0") || (call.path.ends_with("/1") && calls > 150);
        match dice.next().unwrap() {
            _ if is_refused && call.method != "GET" => Fate::Answered(error(403, "AccessDenied")),
            0..8 => Fate::Answered(error(500, "InternalError")),
            8..14 => Fate::Answered(error(503, "SlowDown")),
            14..20 => Fate::Dropped,
            20..30 => Fate::AppliedUnanswered,
            30..36 => Fate::Held,
            roll @ 36..46 => Fate::Late(Duration::from_millis(u64::from(roll - 35) * 8)),
            roll @ 46..66 => proxy([404, 404, 502, 200, 204][usize::from(roll % 5)]),
            _ => Fate::Served,
        }
    });
}

/// Sends a request until the node gives an answer that is final.
fn insist(address: &Mutex<std::net::SocketAddr>, start: &str, body: &[u8]) -> forebay_tests::Reply {
    let mut answer = None;
    eventually(start, || {
        let address = *address.lock().unwrap();
        let reply =
            Client::connect(address).and_then(|mut client| client.try_request(start, &[], body));
        answer = reply.ok().filter(|reply| reply.status != 503);
        answer.is_some()
    });
    answer.unwrap()
}

/// One client's changes to its own paths, each read back now and then.
fn drive(address: &Mutex<std::net::SocketAddr>, seed: u64, client: u64, done: &AtomicU64) -> Model {
    let (mut model, mut dice) = (Model::new(), dice(seed * CLIENTS + client + 1000, 999));
    for step in 0..STEPS {
        let [path, action, size] = [(); 3].map(|()| dice.next().unwrap());
        let path = format!("c{client}/{}", path % 7);
        match action % 8 {
            0..=3 => {
                let len = if size < 6 {
                    9 * MIB
                } else {
                    usize::from(size) * 1500
                };
                let bytes = noise(seed << 32 | client << 16 | step, len);
                assert!(insist(address, &format!("PUT /files/{path}"), &bytes).status < 300);
                model.insert(path, Some(bytes));
            }
            4 | 5 => {
                let status = insist(address, &format!("DELETE /files/{path}"), b"").status;
                assert!(matches!(status, 200 | 404));
                model.insert(path, None);
            }
            _ if model.get(&path).is_none_or(Option::is_none) => {
                insist(address, &format!("GET /files/{path}"), b"").expect(404);
            }
            _ => {
                let reply = insist(address, &format!("GET /files/{path}"), b"").expect(200);
                assert!(Some(reply.body) == model[&path], "{path} at step {step}");
            }
        }
        done.store(step + 1, Relaxed);
        std::thread::sleep(Duration::from_millis(u64::from(size) / 8));
    }
    model
}

fn read(node: &Server, path: &str) -> Option<Vec<u8>> {
    let reply = node.get(&format!("/files/{path}"));
    (reply.status != 404).then(|| reply.expect(200).body)
}

fn run(seed: u64) {
    let (bucket, dir) = (Bucket::new(), scratch());
    misbehave(&bucket, seed);
    let times = format!("{IMPATIENT},deletion_life=100ms");
    let start = || bucket.node_with_times(&times, dir.path(), &["--spool"]);
    let mut node = start();
    let address = Mutex::new(node.address);
    let (model, mut kills) = (Mutex::new(Model::new()), 0);
    let steps_done = [const { AtomicU64::new(0) }; CLIENTS as usize];
    let progress = || steps_done.each_ref().map(|done| done.load(Relaxed));
    std::thread::scope(|scope| {
        let (address, model, steps_done) = (&address, &model, &steps_done);
        let client = |number| {
            scope.spawn(move || {
                let mut own = drive(address, seed, number, &steps_done[number as usize]);
                model.lock().unwrap().append(&mut own);
            })
        };
        let clients: Vec<_> = (0..CLIENTS).map(client).collect();
        let mut dice = dice(seed + 500, 99);
        let mut slowness = 1;
        while !clients.iter().all(|client| client.is_finished()) {
            let (before, life) = (progress(), 150 + 2 * u64::from(dice.next().unwrap()));
            std::thread::sleep(Duration::from_millis(life * slowness));
            // On a slow machine the node must live longer, or no request would ever end.
            let is_stuck = |(before, now)| before == now && now < STEPS;
            slowness = match before.into_iter().zip(progress()).any(is_stuck) {
                true => (slowness * 2).min(64),
                false => (slowness / 2).max(1),
            };
            // Another test's server may take the port.
            *address.lock().unwrap() = ([127, 0, 0, 1], 1).into();
            node.kill();
            node = start();
            *address.lock().unwrap() = node.address;
            bucket.land();
            kills += 1;
        }
    });
    eventually("a key was set aside", || {
        bucket.land();
        node.metric("ship_refused_events") > 0 || has_caught_up(&node)
    });
    bucket.heal();
    bucket.land();
    let model = model.into_inner().unwrap();
    catch_up(&node);
    let set_aside = node.metric("ship_refused_events");
    for (path, bytes) in &model {
        assert!(read(&node, path) == *bytes, "{path} before the replay");
    }
    eventually("the bucket had all", || {
        replay_refused(&node);
        node.files().is_empty()
            && model
                .iter()
                .all(|(path, bytes)| bucket.file(path) == *bytes)
    });
    for (path, bytes) in &model {
        assert!(read(&node, path) == *bytes, "{path} after the replay");
    }
    let calls = bucket.calls(|_| true).len();
    println!("seed {seed}: {kills} kills, {calls} requests, {set_aside} events set aside");
}

#[test]
fn once_the_faults_end_each_path_is_as_it_was_last_acknowledged() {
    let setting =
        |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let first = setting("FIRST_SEED", 1);
    // Most of a run is waiting.
    std::thread::scope(|scope| {
        for seed in first..first + setting("SEEDS", 2) {
            let thread = std::thread::Builder::new().name(format!("seed {seed}"));
            thread.spawn_scoped(scope, move || run(seed)).unwrap();
        }
    });
}
