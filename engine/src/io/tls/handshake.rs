//! The handshake, which rustls is given one record at a time, so that it never takes a record that
//! comes after it.

use std::sync::Arc;

use rustls::server::UnbufferedServerConnection;
use rustls::unbuffered::{ConnectionState, EncodeError, UnbufferedStatus};
use rustls::{Error, ServerConfig};

/// The records of one message, which rustls limits to 64 KiB.
const MAX_UNFINISHED: usize = 96 << 10;

pub(super) struct Handshake {
    pub(super) connection: UnbufferedServerConnection,
    /// Records that rustls has not done with.
    incoming: Vec<u8>,
}

impl Handshake {
    pub(super) fn new(config: Arc<ServerConfig>) -> Result<Self, Error> {
        Ok(Self {
            connection: UnbufferedServerConnection::new(config)?,
            incoming: Vec::new(),
        })
    }

    /// Takes a record, and appends the answer or the alert to `out`. True once the handshake is over.
    pub(super) fn take(&mut self, record: &[u8], out: &mut Vec<u8>) -> Result<bool, Error> {
        if self.incoming.len() > MAX_UNFINISHED {
            return Err(Error::General("a handshake message is too long".into()));
        }
        self.incoming.extend_from_slice(record);
        loop {
            match self.step(out) {
                Ok(true) => {}
                Ok(false) => return Ok(!self.connection.is_handshaking()),
                Err(error) => {
                    // What it has queued comes out before it looks at the input again.
                    while self.connection.wants_write() && self.step(out).is_ok() {}
                    return Err(error);
                }
            }
        }
    }

    /// False when more input is needed.
    fn step(&mut self, out: &mut Vec<u8>) -> Result<bool, Error> {
        let UnbufferedStatus { discard, state } =
            self.connection.process_tls_records(&mut self.incoming);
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
        self.incoming.drain(..discard);
        result
    }
}
