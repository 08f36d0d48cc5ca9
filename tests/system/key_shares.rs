//! Real TLS clients have a key share of theirs taken, and are never asked for another.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::process::Command;
use std::sync::mpsc;
use std::thread::spawn;

use forebay_tests::Server;

use crate::programs::output_of;
use crate::proxy::Certificate;

const P256: u16 = 0x17;
const P384: u16 = 0x18;
const X25519: u16 = 0x1d;
const X25519_MLKEM768: u16 = 0x11ec;
/// How the random of a HelloRetryRequest begins (RFC 8446, 4.1.3).
const RETRY: [u8; 8] = [0xcf, 0x21, 0xad, 0x74, 0xe5, 0x9a, 0x61, 0x11];

/// The server's first answer in TLS 1.3.
#[derive(Debug, PartialEq)]
enum Answer {
    Takes(u16),
    AsksFor(u16),
}

impl Answer {
    fn read(record: &[u8]) -> Self {
        let number = |at: usize| u16::from_be_bytes([record[at], record[at + 1]]);
        // Two headers and the version come first; the suite, the compression and a length last.
        let (random, session) = (11, 43);
        let mut extension = session + 1 + usize::from(record[session]) + 5;
        while number(extension) != 51 {
            extension += 4 + usize::from(number(extension + 2));
        }
        match record[random..].starts_with(&RETRY) {
            true => Self::AsksFor(number(extension + 4)),
            false => Self::Takes(number(extension + 4)),
        }
    }
}

/// Passes one connection on to `server`, and reports its first record.
fn relay(
    mut client: TcpStream,
    server: SocketAddr,
    report: &mpsc::Sender<Answer>,
) -> io::Result<u64> {
    let mut server = TcpStream::connect(server)?;
    let (mut from, mut to) = (client.try_clone()?, server.try_clone()?);
    spawn(move || io::copy(&mut from, &mut to).and(to.shutdown(Shutdown::Write)));
    let mut record = vec![0; 5];
    server.read_exact(&mut record)?;
    record.resize(
        5 + usize::from(u16::from_be_bytes([record[3], record[4]])),
        0,
    );
    server.read_exact(&mut record[5..])?;
    let _ = report.send(Answer::read(&record));
    client.write_all(&record)?;
    io::copy(&mut server, &mut client)
}

/// How a client is answered on all its connections. `script` must fetch `$URL`, or connect to
/// `$ADDRESS`, and trust the certificate in `$CHAIN`.
#[track_caller]
fn answer_to(script: &str) -> Answer {
    let certificate = Certificate::new();
    let Certificate { chain, key, .. } = &certificate;
    let server = Server::start(&["--tls-cert", chain, "--tls-key", key]);
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (front, back) = (listener.local_addr().unwrap(), server.address);
    let (report, reports) = mpsc::channel();
    spawn(move || {
        for client in listener.incoming().flatten() {
            let report = report.clone();
            spawn(move || relay(client, back, &report));
        }
    });
    output_of(
        Command::new("bash")
            .args(["-ec", script])
            .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/system"))
            // The host's settings could put any group first.
            .env("OPENSSL_CONF", "/dev/null")
            .env("ADDRESS", front.to_string())
            .env("URL", format!("https://{front}/healthz"))
            .env("CHAIN", chain),
    );
    let mut answers: Vec<_> = reports.try_iter().collect();
    answers.dedup();
    assert_eq!(answers.len(), 1, "{answers:?}");
    answers.remove(0)
}

#[test]
fn curl_python_and_node() {
    for script in [
        r#"curl --silent --show-error --fail --noproxy '*' --cacert "$CHAIN" "$URL""#,
        r#"SSL_CERT_FILE=$CHAIN no_proxy='*' python3 -c "import urllib.request as r; r.urlopen('$URL')""#,
        r#"NODE_EXTRA_CA_CERTS=$CHAIN node -e "fetch('$URL').then(() => process.exit())""#,
    ] {
        // Which they send depends on the age of their OpenSSL.
        let answer = answer_to(script);
        let is_taken = matches!(answer, Answer::Takes(X25519 | X25519_MLKEM768));
        assert!(is_taken, "{script}: {answer:?}");
    }
}

#[test]
fn openssl_old_and_new() {
    let (old, new) = ("/usr/bin/openssl", "current-openssl");
    for (program, flags, expected) in [
        (old, "", Answer::Takes(X25519)),
        (old, "-groups P-256:P-384:X25519", Answer::Takes(P256)),
        (old, "-groups P-384:X25519", Answer::Takes(P384)),
        (old, "-groups X448:X25519:P-384", Answer::AsksFor(X25519)),
        (new, "", Answer::Takes(X25519_MLKEM768)),
        (
            new,
            "-groups 'X25519MLKEM768:*X25519'",
            Answer::Takes(X25519),
        ),
        (
            new,
            "-groups '*X25519:*X25519MLKEM768'",
            Answer::Takes(X25519_MLKEM768),
        ),
    ] {
        let connect = r#"-connect "$ADDRESS" -CAfile "$CHAIN" -verify_return_error"#;
        let script = format!("{program} s_client {connect} {flags} </dev/null");
        assert_eq!(answer_to(&script), expected, "{script}");
    }
}

#[test]
fn chromium() {
    assert_eq!(answer_to("node visit.cjs"), Answer::Takes(X25519_MLKEM768));
}
