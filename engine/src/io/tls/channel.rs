//! One connection's TLS state: whole records in, plaintext and records out. It does no I/O.
//!
//! A failure is final. Every later call gives it again, and nothing is sealed after its alert.

use std::io::{self, ErrorKind, IoSlice};
use std::ops::Range;
use std::sync::Arc;

use rustls::AlertDescription;

use super::handshake::Handshake;
use super::hello::Configs;
use super::keys::{HEADER_LEN, MAX_RECORD};
use super::traffic::{Opened, Traffic};

enum ChannelPhase {
    Handshake(Box<Handshake>),
    Traffic(Box<Traffic>),
    /// Why nothing more can be opened or sealed.
    Over(String),
}

pub(crate) struct Channel {
    phase: ChannelPhase,
    has_peer_closed: bool,
    /// Records that wait to be sent.
    outgoing: Vec<u8>,
    /// Where the session tickets lie in those. They wait until something follows them: a client
    /// that closes with them unread, as ffmpeg does, throws away what it has yet to send.
    tickets: Range<usize>,
}

impl Channel {
    /// `configs` must allow their secrets to be extracted.
    pub(super) fn new(configs: Arc<Configs>) -> Self {
        Self {
            phase: ChannelPhase::Handshake(Box::new(Handshake::new(configs))),
            has_peer_closed: false,
            outgoing: Vec::new(),
            tickets: 0..0,
        }
    }

    /// Fails if no more records are wanted: with `UnexpectedEof` if the client has closed.
    pub(crate) fn check_open(&self) -> io::Result<()> {
        match &self.phase {
            ChannelPhase::Over(why) => Err(io::Error::new(ErrorKind::InvalidData, why.clone())),
            _ if self.has_peer_closed => Err(ErrorKind::UnexpectedEof.into()),
            _ => Ok(()),
        }
    }

    /// The length of the record that begins with `header`, with that header.
    pub(crate) fn record_len(&mut self, header: &[u8; HEADER_LEN]) -> io::Result<usize> {
        self.check_open()?;
        let &[kind, major, _, high, low] = header;
        let len = HEADER_LEN + usize::from(u16::from_be_bytes([high, low]));
        if (20..=23).contains(&kind) && major == 3 && len <= MAX_RECORD {
            return Ok(len);
        }
        if let ChannelPhase::Handshake(handshake) = &mut self.phase {
            // For its alert.
            let _ = handshake.take(header, &mut self.outgoing);
        }
        Err(self.refuse(if len > MAX_RECORD {
            AlertDescription::RecordOverflow
        } else {
            AlertDescription::DecodeError
        }))
    }

    /// Takes a whole record, and says how much plaintext it has put at the front of `area`, which
    /// must be as long.
    pub(crate) fn open(&mut self, record: &[u8], area: &mut [u8]) -> io::Result<usize> {
        self.check_open()?;
        let earlier = self.outgoing.len();
        match &mut self.phase {
            ChannelPhase::Handshake(handshake) => {
                match handshake.take(record, &mut self.outgoing) {
                    Ok(true) => {
                        if handshake.is_tls13() {
                            self.tickets = earlier..self.outgoing.len();
                        }
                        self.begin_traffic()
                    }
                    Ok(false) => {}
                    Err(error) => return Err(self.fail(error.to_string())),
                }
            }
            ChannelPhase::Traffic(traffic) => {
                match traffic.open(record, area, &mut self.outgoing) {
                    Ok(Opened::Data(len)) => return Ok(len),
                    Ok(Opened::Closed) => self.has_peer_closed = true,
                    Ok(Opened::Aborted(reason)) => {
                        return Err(self.fail(format!("the client sent the TLS alert {reason:?}")));
                    }
                    Err(reason) => return Err(self.refuse(reason)),
                }
            }
            ChannelPhase::Over(_) => {}
        }
        self.check_open().map(|()| 0)
    }

    fn begin_traffic(&mut self) {
        let failed = ChannelPhase::Over("the TLS keys cannot be used".into());
        if let ChannelPhase::Handshake(handshake) = std::mem::replace(&mut self.phase, failed)
            && let Some(traffic) = handshake.connection.and_then(Traffic::new)
        {
            self.phase = ChannelPhase::Traffic(Box::new(traffic));
        }
    }

    /// Seals some of `parts`, and says how much.
    pub(crate) fn seal(&mut self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        let ChannelPhase::Traffic(traffic) = &mut self.phase else {
            return Err(ErrorKind::NotConnected.into());
        };
        traffic
            .seal(parts, &mut self.outgoing)
            .ok_or_else(|| self.refuse(AlertDescription::InternalError))
    }

    /// The records that wait to be sent.
    pub(crate) fn outgoing(&self) -> &[u8] {
        match self.tickets.end == self.outgoing.len() {
            true => &self.outgoing[..self.tickets.start],
            false => &self.outgoing,
        }
    }

    pub(crate) fn mark_sent(&mut self, len: usize) {
        // An idle connection keeps no buffer.
        self.outgoing = self.outgoing.split_off(len);
        self.tickets = match self.tickets.start.checked_sub(len) {
            Some(start) => start..self.tickets.end - len,
            None => 0..0,
        };
    }

    /// Tells the client that nothing more will be sent.
    pub(crate) fn close(&mut self) {
        if let ChannelPhase::Traffic(traffic) = &mut self.phase {
            traffic.close(&mut self.outgoing);
        }
        self.fail("the connection is closed".into());
    }

    pub(crate) fn abort(&mut self) {
        self.refuse(AlertDescription::InternalError);
    }

    #[cfg(test)]
    pub(super) fn limit_records(&mut self, per_key: u64) {
        if let ChannelPhase::Traffic(traffic) = &mut self.phase {
            traffic.seal_limit = per_key;
        }
    }

    fn refuse(&mut self, reason: AlertDescription) -> io::Error {
        if let ChannelPhase::Traffic(traffic) = &mut self.phase {
            traffic.abort(reason, &mut self.outgoing);
        }
        self.fail(format!("TLS failed with {reason:?}"))
    }

    fn fail(&mut self, why: String) -> io::Error {
        self.phase = ChannelPhase::Over(why.clone());
        io::Error::new(ErrorKind::InvalidData, why)
    }
}
