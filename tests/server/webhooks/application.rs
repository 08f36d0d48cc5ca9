//! An application that records the calls that it gets, and answers as the test says.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use forebay_tests::eventually;
use serde_json::Value;

/// In place of a status.
pub(crate) const HANG_UP: u16 = 0;
pub(crate) const SILENCE: u16 = 1;
/// 429 with `Retry-After`, in seconds and as a date.
pub(crate) const WAIT_SECONDS: u16 = 2;
pub(crate) const WAIT_DATE: u16 = 3;

#[derive(Clone)]
pub(crate) struct Call {
    pub(crate) target: String,
    pub(crate) headers: HashMap<String, String>,
    pub(crate) event: Value,
    pub(crate) status: u16,
    /// The other end of its connection.
    pub(crate) peer: SocketAddr,
}

impl Call {
    pub(crate) fn seq(&self) -> u64 {
        self.event["seq"].as_u64().unwrap()
    }
}

/// Gives all of the answer's bytes. None at all is silence, and `None` hangs up.
type Respond = Arc<dyn Fn(&Value) -> Option<String> + Send + Sync>;

struct State {
    /// For calls that are not webhooks.
    respond: Respond,
    answer: Box<dyn FnMut(u64) -> u16 + Send>,
    calls: Vec<Call>,
}

pub(crate) struct Application {
    pub(crate) address: SocketAddr,
    state: Arc<Mutex<State>>,
}

impl Application {
    /// `answer` is given each event's `seq`.
    pub(crate) fn start(answer: impl FnMut(u64) -> u16 + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let application = Self {
            address: listener.local_addr().unwrap(),
            state: Arc::new(Mutex::new(State {
                respond: Arc::new(|_| None),
                answer: Box::new(answer),
                calls: Vec::new(),
            })),
        };
        let state = Arc::clone(&application.state);
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let (state, mut stream) = (Arc::clone(&state), BufReader::new(stream));
                std::thread::spawn(move || while serve(&mut stream, &state).is_some() {});
            }
        });
        application
    }

    pub(crate) fn url(&self) -> String {
        format!("http://{}/hook", self.address)
    }

    pub(crate) fn answer(&self, answer: impl FnMut(u64) -> u16 + Send + 'static) {
        self.state.lock().unwrap().answer = Box::new(answer);
    }

    pub(crate) fn respond(
        &self,
        respond: impl Fn(&Value) -> Option<String> + Send + Sync + 'static,
    ) {
        self.state.lock().unwrap().respond = Arc::new(respond);
    }

    pub(crate) fn calls(&self) -> Vec<Call> {
        self.state.lock().unwrap().calls.clone()
    }

    #[track_caller]
    pub(crate) fn wait_for_calls(&self, count: usize) -> Vec<Call> {
        eventually("the application was called", || self.calls().len() >= count);
        self.calls()
    }

    /// The numbers of the events that it has taken, in the order in which they came.
    pub(crate) fn taken(&self) -> Vec<u64> {
        let calls = self.calls();
        let taken = calls.iter().filter(|call| call.status / 100 == 2);
        taken.map(Call::seq).collect()
    }
}

fn serve(stream: &mut BufReader<TcpStream>, state: &Mutex<State>) -> Option<()> {
    let mut lines = stream.lines().map_while(Result::ok);
    let target = lines
        .next()?
        .strip_prefix("POST ")?
        .replace(" HTTP/1.1", "");
    let header = |line: String| line.split_once(": ").map(|(k, v)| (k.into(), v.into()));
    let headers: HashMap<String, String> = lines.map_while(header).collect();
    let mut body = vec![0; headers.get("content-length")?.parse().ok()?];
    stream.read_exact(&mut body).ok()?;
    let event: Value = serde_json::from_slice(&body).unwrap();
    let mut state = state.lock().unwrap();
    let status = event["seq"].as_u64().map(&mut state.answer);
    state.calls.push(Call {
        target,
        headers,
        event: event.clone(),
        status: status.unwrap_or_default(),
        peer: stream.get_ref().peer_addr().ok()?,
    });
    let Some(status) = status else {
        let respond = Arc::clone(&state.respond);
        drop(state);
        return stream.get_mut().write_all(respond(&event)?.as_bytes()).ok();
    };
    let later = httpdate::fmt_http_date(SystemTime::now() + Duration::from_secs(3));
    let start = match status {
        WAIT_SECONDS => "429 X\r\nRetry-After: 2".into(),
        WAIT_DATE => format!("429 X\r\nRetry-After: {later}"),
        _ => format!("{status} X\r\nLocation: /other"),
    };
    let reply = format!("HTTP/1.1 {start}\r\nContent-Length: 0\r\n\r\n");
    match status {
        HANG_UP => None,
        SILENCE => Some(()),
        _ => stream.get_mut().write_all(reply.as_bytes()).ok(),
    }
}
