//! The handshake, which rustls is given one record at a time, so that it never takes a record that
//! comes after it.

use std::sync::Arc;

use rustls::server::UnbufferedServerConnection;
use rustls::unbuffered::{ConnectionState, EncodeError, UnbufferedStatus};
use rustls::{ContentType, Error, ProtocolVersion};

use super::hello::{Configs, vector};
use super::keys::{HEADER_LEN, MAX_RECORD};

/// The records of one message, which rustls limits to 64 KiB.
const MAX_UNFINISHED: usize = 96 << 10;

pub(super) struct Handshake {
    configs: Arc<Configs>,
    /// What has come of the client's first message, until `connection` is made from it.
    hello: Vec<u8>,
    pub(super) connection: Option<UnbufferedServerConnection>,
    /// Records that rustls has not done with.
    incoming: Vec<u8>,
}

impl Handshake {
    pub(super) fn new(configs: Arc<Configs>) -> Self {
        Self {
            configs,
            hello: Vec::new(),
            connection: None,
            incoming: Vec::new(),
        }
    }

    pub(super) fn is_tls13(&self) -> bool {
        let version = (self.connection.as_ref()).and_then(|made| made.protocol_version());
        version == Some(ProtocolVersion::TLSv1_3)
    }

    /// Takes a record, and appends the answer or the alert to `out`. True once the handshake is over.
    pub(super) fn take(&mut self, record: &[u8], out: &mut Vec<u8>) -> Result<bool, Error> {
        if self.incoming.len() > MAX_UNFINISHED {
            return Err(Error::General("a handshake message is too long".into()));
        }
        self.incoming.extend_from_slice(record);
        if self.connection.is_none() {
            self.connection = self.take_hello(record)?;
        }
        let Some(connection) = &mut self.connection else {
            return Ok(false);
        };
        loop {
            match step(connection, &mut self.incoming, out) {
                Ok(true) => {}
                Ok(false) => return Ok(!connection.is_handshaking()),
                Err(error) => {
                    // What it has queued comes out before it looks at the input again.
                    while connection.wants_write()
                        && step(connection, &mut self.incoming, out).is_ok()
                    {}
                    return Err(error);
                }
            }
        }
    }

    /// Gives the connection once the first message is whole or too long to keep twice, or a record
    /// brings no part of it.
    fn take_hello(&mut self, record: &[u8]) -> Result<Option<UnbufferedServerConnection>, Error> {
        let piece = record.get(HEADER_LEN..).unwrap_or_default();
        let is_piece = !piece.is_empty() && ContentType::from(record[0]) == ContentType::Handshake;
        self.hello.extend_from_slice(piece);
        // Its type comes first.
        let config = match self
            .hello
            .get(1..)
            .and_then(|mut rest| vector(&mut rest, 3))
        {
            Some(hello) => self.configs.choose(hello),
            None if is_piece && self.hello.len() < MAX_RECORD => return Ok(None),
            None => &self.configs.other,
        };
        self.hello = Vec::new();
        UnbufferedServerConnection::new(Arc::clone(config)).map(Some)
    }
}

/// False when more input is needed.
fn step(
    connection: &mut UnbufferedServerConnection,
    incoming: &mut Vec<u8>,
    out: &mut Vec<u8>,
) -> Result<bool, Error> {
    let UnbufferedStatus { discard, state } = connection.process_tls_records(incoming);
    let result = state.and_then(|state| match state {
        ConnectionState::EncodeTlsData(mut data) => {
            let start = out.len();
            if let Err(EncodeError::InsufficientSize(needed)) = data.encode(&mut []) {
                out.resize(start + needed.required_size, 0);
            }
            let encoded = data.encode(&mut out[start..]);
            encoded
                .map(|_| true)
                .map_err(|error| Error::General(error.to_string()))
        }
        ConnectionState::TransmitTlsData(data) => {
            data.done();
            Ok(true)
        }
        ConnectionState::BlockedHandshake | ConnectionState::WriteTraffic(_) => Ok(false),
        _ => Err(Error::HandshakeNotComplete),
    });
    incoming.drain(..discard);
    result
}
