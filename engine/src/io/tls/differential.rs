//! The oracle for the record layer: the same script of records, good and bad, is sent to a
//! [`Channel`] and to rustls's own server, and both must deliver the same bytes and end the same way.
//!
//! The unit tests and the `tls` fuzz target both run it.

use std::io::{ErrorKind, Read};
use std::sync::{Arc, LazyLock};

use rustls::client::{ClientConnectionData, UnbufferedClientConnection};
use rustls::crypto::cipher::OutboundPlainMessage;
use rustls::kernel::KernelConnection;
use rustls::pki_types::PrivateKeyDer;
use rustls::unbuffered::{ConnectionState, UnbufferedStatus};
use rustls::{
    ClientConfig, ConnectionTrafficSecrets, ProtocolVersion, RootCertStore, ServerConfig,
    ServerConnection, SupportedCipherSuite,
};

use super::channel::Channel;
use super::hello::Configs;

/// A server and a client that agree on one suite.
pub(super) struct Pair {
    pub(super) server: Arc<ServerConfig>,
    pub(super) client: Arc<ClientConfig>,
}

impl Pair {
    pub(super) fn channel(&self) -> Channel {
        Channel::new(Arc::new(Configs {
            by_group: Vec::new(),
            other: Arc::clone(&self.server),
        }))
    }
}

/// One for each suite that works with an ECDSA certificate: three of TLS 1.3, and three of 1.2.
pub(super) static PAIRS: LazyLock<Vec<Pair>> = LazyLock::new(|| {
    let made = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    let mut roots = RootCertStore::empty();
    roots.add(made.cert.der().clone()).unwrap();
    let all = rustls::crypto::aws_lc_rs::default_provider();
    let suites = all
        .cipher_suites
        .iter()
        .filter(|suite| !format!("{suite:?}").contains("RSA"));
    let pair = |&suite: &SupportedCipherSuite| {
        let provider = Arc::new(rustls::crypto::CryptoProvider {
            cipher_suites: vec![suite],
            ..all.clone()
        });
        let key = PrivateKeyDer::try_from(made.signing_key.serialize_der()).unwrap();
        let server = ServerConfig::builder_with_provider(Arc::clone(&provider))
            .with_protocol_versions(&[suite.version()]);
        let mut server = server
            .unwrap()
            .with_no_client_auth()
            .with_single_cert(vec![made.cert.der().clone()], key)
            .unwrap();
        let client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[suite.version()]);
        let mut client = client
            .unwrap()
            .with_root_certificates(roots.clone())
            .with_no_client_auth();
        (
            server.enable_secret_extraction,
            client.enable_secret_extraction,
        ) = (true, true);
        Pair {
            server: server.into(),
            client: client.into(),
        }
    };
    suites.map(pair).collect()
});

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum End {
    #[default]
    Open,
    Closed,
    Failed,
}

/// What a server has made of its input so far.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Seen {
    pub(super) plaintext: Vec<u8>,
    pub(super) end: End,
}

pub(super) trait TestedServer {
    /// Takes whole records, and gives those that it sends in return.
    fn take(&mut self, wire: &[u8], seen: &mut Seen) -> Vec<u8>;
}

impl TestedServer for Channel {
    fn take(&mut self, mut wire: &[u8], seen: &mut Seen) -> Vec<u8> {
        while let Some(header) = wire.first_chunk() {
            let opened = self.record_len(header).and_then(|len| {
                let mut area = vec![0xee; len];
                let len = self.open(wire.split_off(..len).unwrap(), &mut area)?;
                seen.plaintext.extend(&area[..len]);
                Ok(())
            });
            if let Err(error) = opened {
                seen.end = if error.kind() == ErrorKind::UnexpectedEof {
                    End::Closed
                } else {
                    End::Failed
                };
                break;
            }
        }
        let answer = self.outgoing().to_vec();
        self.mark_sent(answer.len());
        answer
    }
}

impl TestedServer for ServerConnection {
    fn take(&mut self, mut wire: &[u8], seen: &mut Seen) -> Vec<u8> {
        while !wire.is_empty() && seen.end == End::Open {
            self.read_tls(&mut wire).unwrap();
            let state = self.process_new_packets();
            let _ = self.reader().read_to_end(&mut seen.plaintext);
            seen.end = match state {
                Ok(state) if state.peer_has_closed() => End::Closed,
                Ok(_) => End::Open,
                Err(_) => End::Failed,
            };
        }
        let mut answer = Vec::new();
        while self.wants_write() {
            self.write_tls(&mut answer).unwrap();
        }
        answer
    }
}

/// A client that has shaken hands, and seals with rustls's code whatever it is told to.
struct Forger {
    schedule: KernelConnection<ClientConnectionData>,
    sequence: u64,
    secrets: Option<ConnectionTrafficSecrets>,
    sealer: Option<Box<dyn rustls::crypto::cipher::MessageEncrypter>>,
}

impl Forger {
    fn connect(pair: &Pair, server: &mut impl TestedServer) -> Self {
        let mut client = UnbufferedClientConnection::new(
            Arc::clone(&pair.client),
            "localhost".try_into().unwrap(),
        )
        .unwrap();
        let mut incoming = Vec::new();
        loop {
            let UnbufferedStatus { discard, state } = client.process_tls_records(&mut incoming);
            let mut sent = vec![0; 4096];
            let len = match state.unwrap() {
                ConnectionState::EncodeTlsData(mut data) => data.encode(&mut sent).unwrap(),
                ConnectionState::TransmitTlsData(data) => {
                    data.done();
                    0
                }
                ConnectionState::WriteTraffic(_) => break,
                other => panic!("the handshake stopped at {other:?}"),
            };
            incoming.drain(..discard);
            incoming.extend(server.take(&sent[..len], &mut Seen::default()));
        }
        let (secrets, schedule) = client.dangerous_into_kernel_connection().unwrap();
        Self {
            schedule,
            sequence: secrets.tx.0,
            secrets: Some(secrets.tx.1),
            sealer: None,
        }
    }

    fn is_tls13(&self) -> bool {
        self.schedule.protocol_version() == ProtocolVersion::TLSv1_3
    }

    fn seal(&mut self, kind: u8, payload: &[u8], padding: usize) -> Vec<u8> {
        use ConnectionTrafficSecrets::*;
        if let Some(Aes128Gcm { key, iv } | Aes256Gcm { key, iv } | Chacha20Poly1305 { key, iv }) =
            self.secrets.take()
        {
            let mut sealer = match self.schedule.negotiated_cipher_suite() {
                SupportedCipherSuite::Tls13(suite) => suite.aead_alg.encrypter(key, iv),
                SupportedCipherSuite::Tls12(suite) => {
                    let (fixed, explicit) = iv
                        .as_ref()
                        .split_at(suite.aead_alg.key_block_shape().fixed_iv_len);
                    suite.aead_alg.encrypter(key, fixed, explicit)
                }
            };
            // aws-lc refuses nonces that do not rise, and takes the first that it sees for number 0.
            if self.sequence > 0 {
                sealer.encrypt(message(23, &[]), 0).unwrap();
            }
            self.sealer = Some(sealer);
        }
        // The sealer appends the type, so a type of 0 is the last byte of the padding.
        let (kind, payload) = match padding {
            1.. if self.is_tls13() => (0, [payload, &[kind], &vec![0; padding - 1]].concat()),
            _ => (kind, payload.to_vec()),
        };
        self.sequence += 1;
        self.sealer
            .as_mut()
            .unwrap()
            .encrypt(message(kind, &payload), self.sequence - 1)
            .unwrap()
            .encode()
    }

    fn update_keys(&mut self) {
        if let Ok((sequence, secrets)) = self.schedule.update_tx_secret() {
            (self.sequence, self.secrets) = (sequence, Some(secrets));
        }
    }

    /// The records for one step of a script.
    fn step(&mut self, [action, a, b, c]: [u8; 4]) -> Vec<u8> {
        let data =
            |len: usize| -> Vec<u8> { (0..len).map(|at| (at as u8).wrapping_mul(a)).collect() };
        let len = usize::from(u16::from_le_bytes([b, c]));
        match action % 32 {
            0..16 => self.seal(23, &data(b.into()), usize::from(c % 4 * a.min(9))),
            16..20 => self.seal(23, &data(len % 16_385), 0),
            20 => self.seal(23, &data(16_380 + usize::from(b % 8)), usize::from(c % 4)),
            21 => self.seal(23, &[], b.into()),
            22..26 if self.is_tls13() => {
                let message = [24, 0, 0, 1, if action % 32 == 25 { a % 3 } else { a % 2 }];
                let pieces = message.chunks(1 + usize::from(b % 5));
                let wire = pieces
                    .flat_map(|piece| self.seal(22, piece, usize::from(c % 2)))
                    .collect();
                self.update_keys();
                wire
            }
            26 => self.seal(21, &[a % 4, [0, 90, 10, b][usize::from(c % 4)]], 0),
            // Handshake messages are left out, since rustls waits for all of one that is refused here at once.
            27 => self.seal(
                [20, 21, 0, 24][usize::from(a % 4)],
                &[1, 0, b][..usize::from(c % 4)],
                0,
            ),
            28 | 29 => {
                let mut wire = self.seal(23, &data(a.into()), 0);
                let at = 5 + len % (wire.len() - 5);
                wire[at] ^= 1 << (a % 8);
                wire
            }
            // A record is lost.
            30 => {
                self.sequence += 1;
                Vec::new()
            }
            _ => self.seal(23, &[a], 0),
        }
    }
}

fn message(kind: u8, payload: &[u8]) -> OutboundPlainMessage<'_> {
    OutboundPlainMessage {
        typ: kind.into(),
        version: ProtocolVersion::TLSv1_2,
        payload: payload.into(),
    }
}

/// Runs the script, whose first byte picks the suite, against both servers.
pub(super) fn compare(script: &[u8]) -> End {
    fn run(pair: &Pair, mut server: impl TestedServer, steps: &[[u8; 4]]) -> Seen {
        let (mut forger, mut seen) = (Forger::connect(pair, &mut server), Seen::default());
        // The two differ in how many warnings, and records without data, they bear.
        let mut warnings = 0;
        for &step in steps.iter().take(6) {
            warnings += usize::from(matches!(step[0] % 32, 26 | 27));
            if warnings <= 4 {
                server.take(&forger.step(step), &mut seen);
            }
        }
        seen
    }
    let Some((&suite, steps)) = script.split_first() else {
        return End::Open;
    };
    let (pair, steps) = (
        &PAIRS[usize::from(suite) % PAIRS.len()],
        steps.as_chunks().0,
    );
    let own = run(pair, pair.channel(), steps);
    let theirs = run(
        pair,
        ServerConnection::new(Arc::clone(&pair.server)).unwrap(),
        steps,
    );
    assert!(
        own.plaintext == theirs.plaintext,
        "{} bytes, not {}",
        own.plaintext.len(),
        theirs.plaintext.len()
    );
    assert_eq!(own.end, theirs.end);
    own.end
}
