//! A long link for kernels without netem: `delay-relay MILLISECONDS <TUN_A >TUN_B`.
//!
//! Its standard input and output are two open TUN devices. Each packet from one goes to the other
//! that much later, in order, and none is dropped. Packets are opaque here, so where the devices
//! have virtio-net headers, a whole batch of TCP segments crosses for one read and one write.

use std::convert::Infallible;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::fd::AsFd;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::{Duration, Instant};

/// The largest IP packet, with room for a virtio-net header.
const PACKET_BYTES: usize = (64 << 10) + 64;

struct Packet {
    due: Instant,
    bytes: Vec<u8>,
}

/// The queue has no bound of its own, since TCP's window bounds what is in flight.
fn receive(mut device: &File, delay: Duration, queue: &Sender<Packet>) -> io::Result<Infallible> {
    let mut buffer = vec![0; PACKET_BYTES];
    loop {
        let len = device.read(&mut buffer)?;
        if len == 0 {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        let packet = Packet {
            due: Instant::now() + delay,
            bytes: buffer[..len].to_vec(),
        };
        queue.send(packet).map_err(io::Error::other)?;
    }
}

fn deliver(mut device: &File, queue: &Receiver<Packet>) -> io::Result<Infallible> {
    loop {
        let packet = queue.recv().map_err(io::Error::other)?;
        thread::sleep(packet.due.saturating_duration_since(Instant::now()));
        device.write_all(&packet.bytes)?;
    }
}

/// Runs until a device fails.
fn relay(delay: Duration) -> io::Result<Infallible> {
    let a = Arc::new(File::from(io::stdin().as_fd().try_clone_to_owned()?));
    let b = Arc::new(File::from(io::stdout().as_fd().try_clone_to_owned()?));
    let (report, reports) = mpsc::channel();
    for (from, to) in [(a.clone(), b.clone()), (b, a)] {
        let (sender, receiver) = mpsc::channel();
        let (received, delivered) = (report.clone(), report.clone());
        thread::spawn(move || received.send(receive(&from, delay, &sender)));
        thread::spawn(move || delivered.send(deliver(&to, &receiver)));
    }
    reports.recv().map_err(io::Error::other)?
}

fn main() -> ExitCode {
    let seconds = |text: String| text.parse::<f64>().ok().map(|millis| millis / 1000.0);
    let seconds = std::env::args().nth(1).and_then(seconds);
    match seconds.and_then(|seconds| Duration::try_from_secs_f64(seconds).ok()) {
        None => eprintln!("usage: delay-relay MILLISECONDS <TUN_A >TUN_B"),
        Some(delay) => {
            let Err(error) = relay(delay);
            eprintln!("delay-relay: {error}");
        }
    }
    ExitCode::FAILURE
}
