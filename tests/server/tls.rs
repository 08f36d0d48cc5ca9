//! HTTPS: the same pipeline, a certificate that can be changed, and clients that misbehave.

use std::fs;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::process::Command;
use std::sync::Arc;

use forebay_tests::{
    FORM_TYPE, Form, MIB, Server, binary, chunked, eventually, head, noise, sample, scratch,
};
use rustix::process::Signal;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::version::{TLS12, TLS13};
use rustls::{ClientConfig, ClientConnection, HandshakeKind, RootCertStore, StreamOwned};
use tempfile::TempDir;

use crate::access::refusal;
use crate::checksums::sha256_hex;

const ALERT: u8 = 21;

type Stream = StreamOwned<ClientConnection, TcpStream>;

/// The files of a self-signed certificate for localhost.
pub(crate) struct Identity {
    pub(crate) certificate: String,
    key: String,
    dir: TempDir,
}

impl Identity {
    pub(crate) fn new() -> Self {
        let dir = scratch();
        let [certificate, key] =
            ["cert.pem", "key.pem"].map(|name| dir.path().join(name).display().to_string());
        Self {
            certificate,
            key,
            dir,
        }
    }

    /// Writes a new certificate, and gives a client that trusts only that.
    pub(crate) fn issue(&self) -> Arc<ClientConfig> {
        let made =
            rcgen::generate_simple_self_signed(["localhost".into(), "127.0.0.1".into()]).unwrap();
        fs::write(&self.certificate, made.cert.pem()).unwrap();
        fs::write(&self.key, made.signing_key.serialize_pem()).unwrap();
        self.client(aws_lc_rs::default_provider(), rustls::ALL_VERSIONS)
            .into()
    }

    fn client(
        &self,
        provider: CryptoProvider,
        versions: &[&'static rustls::SupportedProtocolVersion],
    ) -> ClientConfig {
        let mut roots = RootCertStore::empty();
        let certificate = CertificateDer::from_pem_file(&self.certificate).unwrap();
        roots.add(certificate).unwrap();
        ClientConfig::builder_with_provider(provider.into())
            .with_protocol_versions(versions)
            .unwrap()
            .with_root_certificates(roots)
            .with_no_client_auth()
    }

    fn flags(&self) -> [&str; 4] {
        ["--tls-cert", &self.certificate, "--tls-key", &self.key]
    }

    pub(crate) fn serve(&self, flags: &[&str]) -> Server {
        Server::start(&[&self.flags(), flags].concat())
    }
}

pub(crate) fn connect(server: &Server, trust: &Arc<ClientConfig>) -> Stream {
    let session =
        ClientConnection::new(Arc::clone(trust), "localhost".try_into().unwrap()).unwrap();
    StreamOwned::new(
        session,
        server.connect_http1().stream().try_clone().unwrap(),
    )
}

/// Sends `bytes`, and reads to a proper end of the stream.
fn finish(mut stream: Stream, bytes: &[u8]) -> io::Result<Vec<u8>> {
    let mut reply = Vec::new();
    stream.write_all(bytes)?;
    stream.read_to_end(&mut reply).map(|_| reply)
}

fn last(start: &str, body: &[u8]) -> Vec<u8> {
    [&head(start, &["Connection: close"], Some(body.len())), body].concat()
}

/// As `Server::metric`, over TLS.
pub(crate) fn metric(server: &Server, trust: &Arc<ClientConfig>, name: &str) -> u64 {
    let reply = finish(connect(server, trust), &last("GET /metrics", b"")).unwrap();
    sample(&String::from_utf8(reply).unwrap(), name)
}

#[test]
fn every_kind_of_body_goes_up_and_comes_back_on_one_connection() {
    let identity = Identity::new();
    let trust = identity.issue();
    let server = identity.serve(&["--checksum", "sha256", "--raw-path", "splice"]);
    assert!(server.output().contains("listening on https://"));
    let data = noise(3, 5 * MIB + 7);
    let form = Form::new().field("a", "b").file("c", &data).end();
    let requests = [
        head("POST /files/", &[FORM_TYPE], Some(form.len())),
        form,
        head("PUT /files/chunked", &["Transfer-Encoding: chunked"], None),
        chunked(&data, &[40_000, 1]),
        head("PUT /files/raw", &[], Some(data.len())),
        data.clone(),
        last("GET /files/raw", b""),
    ];
    assert!(
        finish(connect(&server, &trust), &requests.concat())
            .unwrap()
            .ends_with(&data)
    );
    assert_eq!(server.journal().len(), 3);
    for event in server.journal() {
        assert!(server.stored(&event["files"][0]) == data);
        assert_eq!(event["files"][0]["checksums"]["sha256"], sha256_hex(&data));
    }
}

#[test]
fn sighup_changes_the_certificate_and_keeps_uploads_and_a_good_one() {
    let identity = Identity::new();
    let old = identity.issue();
    let server = identity.serve(&[]);
    let mut begun = connect(&server, &old);
    let upload = last("PUT /files/a", b"xy");
    begun.write_all(&upload[..upload.len() - 1]).unwrap();
    let is_served = |trust| finish(connect(&server, trust), &last("GET /healthz", b"")).is_ok();

    let new = identity.issue();
    assert!(!is_served(&new));
    server.signal(Signal::HUP);
    eventually("it reloaded", || {
        server.output().contains("has been reloaded")
    });
    assert!(is_served(&new) && !is_served(&old));
    assert!(finish(begun, b"y").unwrap().starts_with(b"HTTP/1.1 201"));

    fs::write(&identity.key, "half written").unwrap();
    server.signal(Signal::HUP);
    eventually("it complained", || server.output().contains("key.pem"));
    assert!(is_served(&new));
}

#[test]
fn plain_silent_and_cut_clients_are_dropped_and_leave_nothing() {
    let identity = Identity::new();
    let trust = identity.issue();
    let server = identity.serve(&["--idle-timeout", "1s", "--raw-path", "splice"]);
    assert!(
        server
            .connect()
            .try_request("PUT /files/a", &[], b"x")
            .is_err()
    );
    for opening in [&b""[..], b"\x16\x03\x01\x02\x00\x01"] {
        let mut parting = Vec::new();
        server
            .connect()
            .send(opening)
            .stream()
            .read_to_end(&mut parting)
            .unwrap();
        assert!(matches!(parting[..], [] | [ALERT, ..]), "{parting:?}");
    }
    let mut cut = connect(&server, &trust);
    cut.write_all(&last("PUT /files/a", &noise(4, 2 * MIB))[..MIB])
        .unwrap();
    drop(cut);
    eventually("the upload failed", || {
        server.output().contains("PUT /files/a 4")
    });
    server.assert_untouched();
    let upload = last("PUT /files/a", &noise(4, 2 * MIB));
    assert!(
        finish(connect(&server, &trust), &upload)
            .unwrap()
            .starts_with(b"HTTP/1.1 201")
    );
}

#[test]
fn a_refusal_reaches_a_client_that_is_still_sending() {
    let identity = Identity::new();
    let trust = identity.issue();
    let server = identity.serve(&["--max-file-size", "1KiB"]);
    let reply = finish(
        connect(&server, &trust),
        &last("PUT /files/a", &noise(5, 16 * MIB)),
    );
    assert!(reply.unwrap().starts_with(b"HTTP/1.1 413"));
}

#[test]
fn unusable_files_are_named_at_start() {
    let (identity, other) = (Identity::new(), Identity::new());
    identity.issue();
    other.issue();
    let (certificate, key) = (identity.certificate.as_str(), identity.key.as_str());
    for (flags, mention) in [
        (&["--tls-cert", certificate][..], "--tls-key"),
        (
            &["--tls-cert", "absent.pem", "--tls-key", key],
            "absent.pem",
        ),
        (
            &["--tls-cert", key, "--tls-key", key],
            "holds no certificate",
        ),
        (
            &["--tls-cert", certificate, "--tls-key", certificate],
            "holds no private key",
        ),
        (
            &["--tls-cert", certificate, "--tls-key", &other.key],
            "not that certificate's",
        ),
    ] {
        let said = refusal(Server::command(
            &[],
            &identity.dir.path().join("store"),
            flags,
        ));
        assert!(said.contains(mention), "{said}");
    }
}

#[test]
fn the_load_tester_uploads_through_a_certificate_saved_on_windows() {
    let identity = Identity::new();
    identity.issue();
    let authority = identity.dir.path().join("ca.pem");
    fs::copy(&identity.certificate, &authority).unwrap();
    for file in [&identity.certificate, &identity.key] {
        fs::write(
            file,
            format!(
                "\u{feff}{}",
                fs::read_to_string(file).unwrap().replace('\n', "\r\n")
            ),
        )
        .unwrap();
    }
    let server = identity.serve(&[]);
    let mut load = Command::new(binary("forebay-load"));
    load.arg(format!("https://{}/files/", server.address))
        .args(["-n", "12", "-c", "4", "--size", "1KB-2MB", "--cacert"]);
    let output = load.arg(authority).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    assert_eq!(server.files().len(), 12);
}

#[test]
fn a_damaged_record_behind_a_good_one_ends_its_connection_and_no_other() {
    let identity = Identity::new();
    let trust = identity.issue();
    let server = identity.serve(&["--idle-timeout", "1h", "--head-timeout", "1h"]);
    for good in [
        b"GET / HT".to_vec(),
        [head("PUT /files/a", &[], Some(100_000)), vec![1; 10]].concat(),
    ] {
        let StreamOwned { mut conn, mut sock } = connect(&server, &trust);
        conn.complete_io(&mut sock).unwrap();
        let mut wire = Vec::new();
        for record in [good, vec![2; 8000]] {
            conn.writer().write_all(&record).unwrap();
            while conn.wants_write() {
                conn.write_tls(&mut wire).unwrap();
            }
        }
        *wire.last_mut().unwrap() ^= 1;
        sock.write_all(&wire).unwrap();
        sock.read_to_end(&mut Vec::new()).unwrap();
        let reply = finish(connect(&server, &trust), &last("POST /files/", b"ok")).unwrap();
        assert!(reply.starts_with(b"HTTP/1.1 201"));
    }
    assert_eq!((server.files().len(), server.staged().len()), (2, 0));
}

/// The client's side of a connection that has had one request answered.
fn visit(server: &Server, client: &Arc<ClientConfig>) -> ClientConnection {
    let mut stream = connect(server, client);
    stream.write_all(&last("GET /healthz", b"")).unwrap();
    stream.read_to_end(&mut Vec::new()).unwrap();
    stream.conn
}

#[test]
fn the_clients_key_share_is_taken_whatever_else_it_supports() {
    let identity = Identity::new();
    identity.issue();
    let server = identity.serve(&[]);
    for (version, fragment) in [(&TLS13, None), (&TLS13, Some(64)), (&TLS12, None)] {
        let groups = aws_lc_rs::ALL_KX_GROUPS.iter();
        for &group in groups.filter(|group| group.usable_for_version(version.version)) {
            // rustls sends a share for its first group, and as a server it prefers P-384.
            let mut provider = aws_lc_rs::default_provider();
            provider.kx_groups = vec![group, aws_lc_rs::kx_group::SECP384R1];
            provider.kx_groups.dedup_by_key(|group| group.name());
            let shared = group.name();
            let mut client = identity.client(provider, &[version]);
            client.max_fragment_size = fragment;
            let visit = visit(&server, &client.into());
            let group = visit.negotiated_key_exchange_group().unwrap().name();
            assert_eq!(
                (group, visit.handshake_kind()),
                (shared, Some(HandshakeKind::Full))
            );
        }
    }
}

#[test]
fn a_session_can_be_resumed_after_many_other_clients() {
    let identity = Identity::new();
    identity.issue();
    let server = identity.serve(&[]);
    let client = |version| Arc::new(identity.client(aws_lc_rs::default_provider(), &[version]));
    let early = [&TLS13, &TLS12].map(client);
    early.iter().for_each(|client| drop(visit(&server, client)));
    (0..300).for_each(|_| drop(visit(&server, &client(&TLS13))));
    for client in &early {
        let kind = visit(&server, client).handshake_kind();
        assert_eq!(kind, Some(HandshakeKind::Resumed));
    }
}
