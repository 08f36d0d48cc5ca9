//! Shipping to a bucket that misbehaves as each test says. tests/system/shipping has a real one.

mod credentials;
mod dialects;
mod media;
mod names;
mod objects;
mod order;
mod parts;
mod random;
mod refusals;
mod rivals;
mod spool;
mod wire;

use std::path::Path;
use std::process::Command;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use forebay_tests::{PATIENCE, Server, TIMES, eventually};
use serde_json::Value;

use objects::Objects;
use wire::{Answer, Call, Service};

/// Short pauses, and no limit on a client's wait for the bucket.
const QUICK: &str = "retry_pause=5ms,longest_retry_pause=50ms,outage_pause=5ms,upkeep_interval=20ms,\
    replay_pause=20ms,recheck_pause=20ms,renewal_pause=10ms,cursor_interval=5ms,bucket_timeout=1h";
/// Nothing is set aside, however slow the test is.
const PATIENT: &str = "streak_time=1h,slow_streak_time=1h";
/// The number of failures alone decides.
const IMPATIENT: &str = "streak_time=0s,slow_streak_time=1h";

/// What becomes of a request.
enum Fate {
    Served,
    /// It is not applied.
    Answered(Answer),
    Dropped,
    AppliedUnanswered,
    /// It is applied and answered after so long.
    Late(Duration),
    /// It says that it has come, and is applied once the other channel closes.
    Paused(Sender<()>, Receiver<()>),
    /// The same, but it is applied at once, and only its answer waits.
    AnswerPaused(Sender<()>, Receiver<()>),
    /// It is served with one bit of its body changed.
    Damaged,
    /// The connection ends, and the request waits for `land`.
    Held,
}

/// A page of a proxy's, which has a tag as a file's would.
fn proxy(status: u16) -> Fate {
    let page = if status == 204 {
        ""
    } else {
        "<html><body>NoSuchKey</body></html>"
    };
    Fate::Answered(Answer::new(status, page).with("etag", "\"5e-1\""))
}

type Plan = Box<dyn FnMut(&Call) -> Fate + Send>;

#[derive(Default)]
struct Store {
    objects: Mutex<Objects>,
    plan: Mutex<Option<Plan>>,
    held: Mutex<Vec<Call>>,
    /// Without their bodies.
    calls: Mutex<Vec<Call>>,
    /// The bytes a second that all bodies share, and when the link is free.
    link: Mutex<Option<(u32, Instant)>>,
}

impl Service for Store {
    fn answer(&self, call: Call) -> Option<Answer> {
        let body = Arc::default();
        self.calls.lock().unwrap().push(Call {
            body,
            ..call.clone()
        });
        let fate = self.plan.lock().unwrap().as_mut().map(|plan| plan(&call));
        let apply = || self.objects.lock().unwrap().apply(&call);
        match fate.unwrap_or(Fate::Served) {
            Fate::Served => return Some(apply()),
            Fate::Answered(answer) => return Some(answer),
            Fate::Late(delay) => {
                std::thread::sleep(delay);
                return Some(apply());
            }
            Fate::Paused(arrival, release) => {
                let _ = (arrival.send(()), release.recv());
                return Some(apply());
            }
            Fate::AnswerPaused(arrival, release) => {
                let answer = apply();
                let _ = (arrival.send(()), release.recv());
                return Some(answer);
            }
            Fate::Damaged => {
                let mut body = call.body.to_vec();
                body[0] ^= 1;
                let call = Call {
                    body: body.into(),
                    ..call
                };
                return Some(self.objects.lock().unwrap().apply(&call));
            }
            Fate::Dropped => {}
            Fate::AppliedUnanswered => drop(apply()),
            Fate::Held => self.held.lock().unwrap().push(call),
        }
        None
    }

    fn pace(&self, len: usize) {
        let due = self.link.lock().unwrap().as_mut().map(|(rate, free)| {
            let slack = Instant::now() - Duration::from_millis(20);
            *free = slack.max(*free) + Duration::from_secs(len as u64) / *rate;
            *free
        });
        std::thread::sleep(due.map_or(Duration::ZERO, |due| due - Instant::now()));
    }
}

/// Holds a request back until it is dropped.
struct Pause {
    arrival: Receiver<()>,
    _release: Sender<()>,
}

impl Pause {
    /// Waits until the request has come.
    fn wait(&self) {
        self.arrival.recv_timeout(PATIENCE).unwrap();
    }
}

/// As much of NFC as the tests' names need.
fn nfc(key: &str) -> String {
    key.replace("e\u{301}", "é")
}

struct Bucket {
    url: String,
    store: Arc<Store>,
}

impl Bucket {
    fn new() -> Self {
        Self::with_tls(None)
    }

    fn with_tls(tls: Option<Arc<rustls::ServerConfig>>) -> Self {
        let store = Arc::<Store>::default();
        Self {
            url: wire::listen(Arc::clone(&store), tls),
            store,
        }
    }

    fn plan(&self, plan: impl FnMut(&Call) -> Fate + Send + 'static) {
        *self.store.plan.lock().unwrap() = Some(Box::new(plan));
    }

    fn pause_first(&self, is_wanted: impl Fn(&Call) -> bool + Send + 'static) -> Pause {
        self.pause_first_as(Fate::Paused, is_wanted)
    }

    fn pause_first_as(
        &self,
        fate: fn(Sender<()>, Receiver<()>) -> Fate,
        is_wanted: impl Fn(&Call) -> bool + Send + 'static,
    ) -> Pause {
        let ((arrived, arrival), (_release, released)) = (channel(), channel());
        let mut fate = Some(fate(arrived, released));
        self.plan(move |call| fate.take_if(|_| is_wanted(call)).unwrap_or(Fate::Served));
        Pause { arrival, _release }
    }

    fn heal(&self) {
        self.plan(|_| Fate::Served);
    }

    fn objects(&self) -> MutexGuard<'_, Objects> {
        self.store.objects.lock().unwrap()
    }

    fn file(&self, path: &str) -> Option<Vec<u8>> {
        Some(
            self.objects()
                .by_key
                .get(&format!("files/{path}"))?
                .bytes
                .clone(),
        )
    }

    fn has_receipt(&self, event: &Value) -> bool {
        self.objects().by_key.contains_key(&receipt_key(event))
    }

    fn receipt(&self, event: &Value) -> Value {
        let objects = self.objects();
        serde_json::from_slice(&objects.by_key[&objects.folded(&receipt_key(event))].bytes).unwrap()
    }

    fn calls(&self, is_wanted: impl Fn(&Call) -> bool) -> Vec<Call> {
        let calls = self.store.calls.lock().unwrap();
        calls
            .iter()
            .filter(|call| is_wanted(call))
            .cloned()
            .collect()
    }

    /// Applies the requests that were held, and gives their statuses.
    fn land(&self) -> Vec<u16> {
        let held = std::mem::take(&mut *self.store.held.lock().unwrap());
        held.iter()
            .map(|call| self.objects().apply(call).status)
            .collect()
    }

    /// A node with no AWS variables but dummy credentials and this bucket's address.
    fn command(&self, dir: &Path, flags: &[&str]) -> Command {
        let mut command = Server::command(&[], dir, &[&["--ship=s3://b"], flags].concat());
        command
            .env_clear()
            .env(TIMES, format!("{QUICK},{PATIENT}"))
            .env("AWS_ACCESS_KEY_ID", "dummy")
            .env("AWS_SECRET_ACCESS_KEY", "hush")
            .env("AWS_ENDPOINT_URL", &self.url);
        command
    }

    fn node(&self, dir: &Path, flags: &[&str]) -> Server {
        Server::spawn(self.command(dir, flags), dir)
    }

    /// A node whose `times` outrank the usual ones.
    fn node_with_times(&self, times: &str, dir: &Path, flags: &[&str]) -> Server {
        let mut command = self.command(dir, flags);
        command.env(TIMES, format!("{times},{QUICK},{PATIENT}"));
        Server::spawn(command, dir)
    }
}

fn receipt_key(event: &Value) -> String {
    format!("receipts/{}.json", event["id"].as_str().unwrap())
}

fn has_caught_up(node: &Server) -> bool {
    let metrics = node.get("/metrics").expect(200).text();
    let mut lags = metrics
        .lines()
        .filter(|line| line.starts_with("forebay_follower_lag"));
    lags.all(|line| line.ends_with(" 0"))
}

#[track_caller]
fn catch_up(node: &Server) {
    eventually("the followers caught up", || has_caught_up(node));
}

fn failures(node: &Server) -> u64 {
    node.metric(r#"follower_failures_total{follower="ship"}"#)
}

/// As the manual says to.
fn replay_refused(node: &Server) {
    let [from, to] = ["refused", "replay"].map(|tray| node.dir.join(format!("state/ship-{tray}")));
    for name in forebay_tests::walk(&from) {
        std::fs::rename(from.join(&name), to.join(&name)).unwrap();
    }
}
