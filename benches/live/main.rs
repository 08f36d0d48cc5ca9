//! Pushes live channels, watches them, and prints what it saw as JSON.
//!
//! `live-channels PORT FILES CHANNELS SEGMENTS none|follow|fetch`
//!
//! A channel sends a chunk for each frame, and each request on a new connection. After a segment
//! has been acknowledged come its playlist and the deletion of an old one. A viewer either follows each segment from its
//! first frame on, or fetches it once it is stored. `FILES` is the server's folder.

mod http;

use std::io;
use std::path::PathBuf;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use http::Connection;

/// 5 Mbit/s.
const FRAME_LEN: usize = 25_000;
const FRAME_TIME: Duration = Duration::from_millis(40);
const FRAMES: u32 = 50;
/// The segments that a playlist names.
const WINDOW: u32 = 3;
/// A frame begins with the time at which it was sent.
const STAMP_LEN: usize = 8;
const RETRY_PAUSE: Duration = Duration::from_millis(2);

#[derive(Clone, Copy, PartialEq)]
enum Viewers {
    None,
    Follow,
    Fetch,
}

struct Plan {
    port: u16,
    files: PathBuf,
    channels: u32,
    segments: u32,
    viewers: Viewers,
    began: Instant,
    noise: Vec<u8>,
}

/// A segment whose last chunk has been sent, and when that was due.
struct Sent(u32, Connection, Instant);

fn segment_path(channel: u32, segment: u32) -> String {
    format!("live/{channel}/{segment}.m4s")
}

impl Plan {
    /// What follows a frame's stamp.
    fn picture(&self, channel: u32, segment: u32, frame: usize) -> &[u8] {
        let start = (channel as usize * 7919 + segment as usize * 509 + frame * 131) % FRAME_LEN;
        &self.noise[start..][..FRAME_LEN - STAMP_LEN]
    }

    fn check(&self, channel: u32, segment: u32, bytes: &[u8]) -> io::Result<()> {
        let mut frames = bytes.chunks(FRAME_LEN).enumerate();
        let is_right = bytes.len() == FRAMES as usize * FRAME_LEN
            && frames
                .all(|(frame, own)| own[STAMP_LEN..] == *self.picture(channel, segment, frame));
        let wrong = || io::Error::other(segment_path(channel, segment) + " has wrong bytes");
        is_right.then_some(()).ok_or_else(wrong)
    }

    fn encode(&self, channel: u32, sent: Sender<Sent>, viewer: Sender<u32>) -> io::Result<()> {
        let mut due = self.began
            + (FRAME_TIME * FRAMES).mul_f64(f64::from(channel) / f64::from(self.channels));
        for segment in 0..self.segments {
            sleep(due - Instant::now());
            let mut connection = Connection::open(self.port)?;
            connection.begin("PUT", &segment_path(channel, segment))?;
            for frame in 0..FRAMES as usize {
                sleep(due - Instant::now());
                let stamp = (self.began.elapsed().as_micros() as u64).to_le_bytes();
                connection.send_chunk(&[&stamp, self.picture(channel, segment, frame)].concat())?;
                if frame == 0 && self.viewers == Viewers::Follow {
                    let _ = viewer.send(segment);
                }
                due += FRAME_TIME;
            }
            connection.send_chunk(b"")?;
            let _ = sent.send(Sent(segment, connection, due - FRAME_TIME));
        }
        Ok(())
    }

    /// Gives the time from when each segment's end was due to its reply.
    fn publish(
        &self,
        channel: u32,
        sent: Receiver<Sent>,
        viewer: Sender<u32>,
    ) -> io::Result<Vec<Duration>> {
        let mut waits = Vec::new();
        for Sent(segment, connection, due) in sent {
            connection.expect_success()?;
            waits.push(due.elapsed());
            let stored = self.files.join(segment_path(channel, segment));
            if std::fs::metadata(&stored)?.len() != u64::from(FRAMES) * FRAME_LEN as u64 {
                return Err(io::Error::other(format!("{stored:?} has the wrong size")));
            }
            if self.viewers == Viewers::Fetch {
                let _ = viewer.send(segment);
            }
            let names = segment.saturating_sub(WINDOW - 1)..=segment;
            let lines: String = names
                .map(|name| format!("#EXTINF:2,\n{name}.m4s\n"))
                .collect();
            let mut playlist = Connection::open(self.port)?;
            playlist.begin("PUT", &format!("live/{channel}/index.m3u8"))?;
            playlist.send_chunk(format!("#EXTM3U\n{lines}").as_bytes())?;
            playlist.send_chunk(b"")?;
            playlist.expect_success()?;
            if let Some(old) = segment.checked_sub(WINDOW) {
                let mut deletion = Connection::open(self.port)?;
                deletion.begin("DELETE", &segment_path(channel, old))?;
                deletion.expect_success()?;
            }
        }
        Ok(waits)
    }

    /// Gives each frame's delay.
    fn watch(&self, channel: u32, segments: Receiver<u32>) -> io::Result<Vec<Duration>> {
        let (mut delays, mut bytes, mut kept) = (Vec::new(), Vec::new(), None);
        for segment in segments {
            let connection = match &mut kept {
                Some(connection) => connection,
                none => none.insert(Connection::open(self.port)?),
            };
            let asked_at = Instant::now();
            let head = loop {
                connection.begin("GET", &segment_path(channel, segment))?;
                let head = connection.head()?;
                if head.status != 404 || asked_at.elapsed() > FRAME_TIME * FRAMES {
                    break head;
                }
                connection.body(&head, |_| {})?;
                sleep(RETRY_PAUSE);
            };
            bytes.clear();
            connection.body(&head, |more| {
                let seen = bytes.len() / FRAME_LEN;
                bytes.extend_from_slice(more);
                let stamps = bytes
                    .chunks_exact(FRAME_LEN)
                    .skip(seen)
                    .filter_map(<[u8]>::first_chunk);
                let sent = stamps.map(|&stamp| Duration::from_micros(u64::from_le_bytes(stamp)));
                delays.extend(sent.map(|sent| self.began.elapsed().saturating_sub(sent)));
            })?;
            self.check(channel, segment, &bytes)?;
        }
        Ok(delays)
    }

    /// Gives the waits for replies, and the frames' delays.
    fn run(&self, number: u32) -> io::Result<[Vec<Duration>; 2]> {
        let ((sender, sent), (viewer, segments)) = (channel(), channel());
        let died = |_| io::Error::other("a thread died");
        scope(|threads| {
            let other = viewer.clone();
            let waits = threads.spawn(move || self.publish(number, sent, other));
            let delays = threads.spawn(move || self.watch(number, segments));
            self.encode(number, sender, viewer)?;
            Ok([waits.join().map_err(died)??, delays.join().map_err(died)??])
        })
    }
}

fn plan() -> Option<Plan> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [port, files, channels, segments, viewers] = &arguments[..] else {
        return None;
    };
    let noise = (0..2 * FRAME_LEN as u32)
        .map(|n| (n.wrapping_mul(n).wrapping_mul(0x9e37_79b9) >> 24) as u8);
    Some(Plan {
        port: port.parse().ok()?,
        files: files.into(),
        channels: channels.parse().ok()?,
        segments: segments.parse().ok()?,
        viewers: match viewers.as_str() {
            "none" => Viewers::None,
            "follow" => Viewers::Follow,
            "fetch" => Viewers::Fetch,
            _ => return None,
        },
        began: Instant::now(),
        noise: noise.collect(),
    })
}

fn main() -> io::Result<()> {
    let usage = "usage: live-channels PORT FILES CHANNELS SEGMENTS none|follow|fetch";
    let plan = &plan().ok_or_else(|| io::Error::other(usage))?;
    let (mut waits, mut delays) = (Vec::new(), Vec::new());
    scope(|threads| {
        let run = |number| threads.spawn(move || plan.run(number));
        for channel in (0..plan.channels).map(run).collect::<Vec<_>>() {
            let [more_waits, more_delays] = channel
                .join()
                .map_err(|_| io::Error::other("a thread died"))??;
            waits.extend(more_waits);
            delays.extend(more_delays);
        }
        io::Result::Ok(())
    })?;
    for channel in 0..plan.channels {
        for segment in plan.segments.saturating_sub(WINDOW)..plan.segments {
            let stored = std::fs::read(plan.files.join(segment_path(channel, segment)))?;
            plan.check(channel, segment, &stored)?;
        }
    }
    let late = waits
        .iter()
        .filter(|&&wait| wait > FRAME_TIME * FRAMES)
        .count();
    let mut figures = format!("\"late_segments\": {late}");
    for (name, mut times) in [("reply", waits), ("delay", delays)] {
        times.sort();
        for (label, share) in [("p50", 0.5), ("p99", 0.99), ("most", 1.0)] {
            if let Some(time) = times.get(((times.len() as f64 - 1.0) * share) as usize) {
                figures += &format!(", \"{name}_{label}_ms\": {}", time.as_secs_f64() * 1e3);
            }
        }
    }
    println!("{{{figures}}}");
    Ok(())
}
