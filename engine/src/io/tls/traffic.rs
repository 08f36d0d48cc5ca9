//! The records after the handshake: data, alerts and key updates.

use std::borrow::Cow;
use std::io::IoSlice;
use std::ops::Range;

use rustls::kernel::KernelConnection;
use rustls::server::{ServerConnectionData, UnbufferedServerConnection};
use rustls::{AlertDescription, ContentType, ProtocolVersion, SupportedCipherSuite};

use super::keys::{Keys, MAX_OVERHEAD, MAX_PLAINTEXT};

/// Records in a row that may bring no data.
const MAX_IDLE_RECORDS: u8 = 32;
/// The plaintext sealed in one call.
const MAX_BATCH: usize = 4 * MAX_PLAINTEXT;
/// A KeyUpdate message, but for the byte that says whether it asks for one in return.
const KEY_UPDATE: [u8; 4] = [24, 0, 0, 1];
const WARNING: u8 = 1;
const FATAL: u8 = 2;

pub(super) enum Opened {
    /// So many bytes of data, perhaps none.
    Data(usize),
    /// The client will send no more.
    Closed,
    /// The client has given up, for this reason.
    Aborted(AlertDescription),
}

pub(super) struct Traffic {
    /// Derives the next keys.
    schedule: KernelConnection<ServerConnectionData>,
    incoming: Keys,
    outgoing: Keys,
    is_tls13: bool,
    /// The records that one key may seal.
    pub(super) seal_limit: u64,
    /// The start of a handshake message that is split over records.
    message: Vec<u8>,
    /// The client has asked for a key update, which must come before the next data.
    owes_update: bool,
    has_refused_renegotiation: bool,
    idle_records: u8,
}

impl Traffic {
    pub(super) fn new(connection: UnbufferedServerConnection) -> Option<Self> {
        let (secrets, schedule) = connection.dangerous_into_kernel_connection().ok()?;
        let is_tls13 = schedule.protocol_version() == ProtocolVersion::TLSv1_3;
        Some(Self {
            incoming: Keys::new(secrets.rx, is_tls13)?,
            outgoing: Keys::new(secrets.tx, is_tls13)?,
            is_tls13,
            seal_limit: match schedule.negotiated_cipher_suite() {
                SupportedCipherSuite::Tls12(suite) => suite.common.confidentiality_limit,
                SupportedCipherSuite::Tls13(suite) => suite.common.confidentiality_limit,
            },
            schedule,
            message: Vec::new(),
            owes_update: false,
            has_refused_renegotiation: false,
            idle_records: 0,
        })
    }

    /// Opens a record. Its data goes to the front of `area`, and any answer to
    /// `out`. The error is what the client should be told.
    pub(super) fn open(
        &mut self,
        record: &[u8],
        area: &mut [u8],
        out: &mut Vec<u8>,
    ) -> Result<Opened, AlertDescription> {
        let unexpected = Err(AlertDescription::UnexpectedMessage);
        let (kind, len) = self.incoming.open(record, area)?;
        let is_data = kind == ContentType::ApplicationData;
        self.idle_records = if is_data && len > 0 {
            0
        } else {
            self.idle_records + 1
        };
        let is_interleaved = kind != ContentType::Handshake && !self.message.is_empty();
        if self.idle_records > MAX_IDLE_RECORDS || is_interleaved || (len == 0 && !is_data) {
            return unexpected;
        }
        match kind {
            ContentType::ApplicationData => return Ok(Opened::Data(len)),
            ContentType::Alert => return self.take_alert(&area[..len]),
            ContentType::Handshake if self.is_tls13 => self.take_key_update(&area[..len])?,
            ContentType::Handshake
                if !std::mem::replace(&mut self.has_refused_renegotiation, true) =>
            {
                self.alert(WARNING, AlertDescription::NoRenegotiation, out)
            }
            _ => return unexpected,
        }
        Ok(Opened::Data(0))
    }

    fn take_alert(&self, alert: &[u8]) -> Result<Opened, AlertDescription> {
        let &[level @ (WARNING | FATAL), description] = alert else {
            return Err(AlertDescription::DecodeError);
        };
        Ok(match AlertDescription::from(description) {
            AlertDescription::CloseNotify => Opened::Closed,
            AlertDescription::UserCanceled if level == WARNING => Opened::Data(0),
            _ if level == WARNING && !self.is_tls13 => Opened::Data(0),
            other => Opened::Aborted(other),
        })
    }

    /// The only handshake message that a TLS 1.3 client may send now. It must end its record.
    fn take_key_update(&mut self, piece: &[u8]) -> Result<(), AlertDescription> {
        self.message.extend_from_slice(piece);
        match self.message.strip_prefix(&KEY_UPDATE) {
            None if KEY_UPDATE.starts_with(&self.message) => return Ok(()),
            Some([]) => return Ok(()),
            Some(&[asks @ (0 | 1)]) => self.owes_update |= asks == 1,
            Some([_]) => return Err(AlertDescription::IllegalParameter),
            _ => return Err(AlertDescription::UnexpectedMessage),
        }
        self.message.clear();
        let keys = self
            .schedule
            .update_rx_secret()
            .ok()
            .and_then(|secrets| Keys::new(secrets, true));
        self.incoming = keys.ok_or(AlertDescription::InternalError)?;
        Ok(())
    }

    /// Appends records with some of `parts` to `out`, and says how much of them. `None` means that
    /// the keys are used up.
    pub(super) fn seal(&mut self, parts: &[IoSlice<'_>], out: &mut Vec<u8>) -> Option<usize> {
        let total = parts
            .iter()
            .map(|part| part.len())
            .sum::<usize>()
            .min(MAX_BATCH);
        out.reserve(total + total.div_ceil(MAX_PLAINTEXT) * MAX_OVERHEAD);
        for start in (0..total).step_by(MAX_PLAINTEXT) {
            // One record is left for the update or the last alert.
            if self.owes_update || self.outgoing.sequence + 1 >= self.seal_limit {
                self.update_outgoing(out)?;
            }
            let plain = joined(parts, start..total.min(start + MAX_PLAINTEXT));
            (self.outgoing).seal(ContentType::ApplicationData, &plain, out)?;
        }
        Some(total)
    }

    fn update_outgoing(&mut self, out: &mut Vec<u8>) -> Option<()> {
        let next = Keys::new(self.schedule.update_tx_secret().ok()?, true)?;
        let message = [&KEY_UPDATE[..], &[0]].concat();
        self.outgoing.seal(ContentType::Handshake, &message, out)?;
        (self.outgoing, self.owes_update) = (next, false);
        Some(())
    }

    pub(super) fn close(&mut self, out: &mut Vec<u8>) {
        self.alert(WARNING, AlertDescription::CloseNotify, out);
    }

    pub(super) fn abort(&mut self, reason: AlertDescription, out: &mut Vec<u8>) {
        self.alert(FATAL, reason, out);
    }

    fn alert(&mut self, level: u8, description: AlertDescription, out: &mut Vec<u8>) {
        (self.outgoing).seal(ContentType::Alert, &[level, description.into()], out);
    }
}

/// The bytes that `range` covers of all `parts` in a row. They are copied only if they span two.
fn joined<'a>(parts: &'a [IoSlice<'_>], range: Range<usize>) -> Cow<'a, [u8]> {
    let (mut bytes, mut offset) = (Vec::new(), 0);
    for part in parts {
        let within = |at: usize| at.saturating_sub(offset).min(part.len());
        let share = &part[within(range.start)..within(range.end)];
        if share.len() == range.len() {
            return share.into();
        } else if !share.is_empty() {
            bytes.reserve_exact(range.len() - bytes.len());
            bytes.extend_from_slice(share);
        }
        offset += part.len();
    }
    bytes.into()
}
