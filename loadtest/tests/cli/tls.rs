//! https, and which certificates are trusted.

use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, IsCa, Issuer, KeyPair};
use rustls::pki_types::PrivateKeyDer;
use rustls::{ServerConfig, ServerConnection, StreamOwned};
use tempfile::NamedTempFile;

use crate::server::{Store, serve_over};
use crate::{load, load_with};

/// A server's side of TLS with a certificate for `name`, and the file of its authority.
pub(crate) fn certified(name: &str, is_own_authority: bool) -> (ServerConfig, NamedTempFile) {
    let mut params = CertificateParams::new([name.into()]).unwrap();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    let mut key = KeyPair::generate().unwrap();
    let mut certificate = params.self_signed(&key).unwrap();
    let authority = NamedTempFile::new().unwrap();
    std::fs::write(&authority, certificate.pem()).unwrap();
    if !is_own_authority {
        let issuer = Issuer::new(
            params,
            std::mem::replace(&mut key, KeyPair::generate().unwrap()),
        );
        certificate = CertificateParams::new([name.into()])
            .unwrap()
            .signed_by(&key, &issuer)
            .unwrap();
    }
    let provider = rustls::crypto::aws_lc_rs::default_provider();
    let config = ServerConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(
            vec![certificate.into()],
            PrivateKeyDer::Pkcs8(key.serialize_der().into()),
        );
    (config.unwrap(), authority)
}

/// A store behind a certificate for `name`, and the file of the authority that vouches for it.
fn https_store(name: &str, is_own_authority: bool) -> (String, NamedTempFile) {
    let (config, authority) = certified(name, is_own_authority);
    let (config, store) = (Arc::new(config), Store::default());
    let url = serve_over(
        move |tcp| {
            Box::new(StreamOwned::new(
                ServerConnection::new(config.clone()).unwrap(),
                tcp,
            ))
        },
        move |call| store.handle(call),
    );
    (url.replace("http:", "https:"), authority)
}

#[test]
fn uploads_go_over_https_to_a_server_that_cacert_vouches_for() {
    let real = NamedTempFile::new().unwrap();
    std::fs::write(&real, "0123456".repeat(200_000)).unwrap();
    for is_own_authority in [false, true] {
        let (url, authority) = https_store("127.0.0.1", is_own_authority);
        let trust = ["--cacert", authority.path().to_str().unwrap()];
        load_with(
            &url,
            "-n 6 -c 2 --files 2 -s 0-3MB --chunked --verify",
            &trust,
        )
        .assert_succeeded(6);
        let more = [&trust[..], &["--file", real.path().to_str().unwrap()]].concat();
        load_with(&url, "-n 2 --verify", &more).assert_succeeded(2);
    }
}

#[test]
fn an_unknown_or_misnamed_certificate_is_refused_unless_insecure() {
    let (_, stranger) = https_store("127.0.0.1", true);
    for is_own_authority in [false, true] {
        let (url, _) = https_store("127.0.0.1", is_own_authority);
        load_with(&url, "--cacert", &[stranger.path().to_str().unwrap()])
            .assert_did_not_start("--insecure");
        load(&url, "").assert_did_not_start("--cacert");
        load(&url, "-n 2 --insecure").assert_succeeded(2);

        let (url, authority) = https_store("other.test", is_own_authority);
        load_with(&url, "--cacert", &[authority.path().to_str().unwrap()])
            .assert_did_not_start("not valid for name");
    }
}

#[test]
fn cacert_may_have_byte_order_marks() {
    let (url, authority) = https_store("127.0.0.1", false);
    let (_, stranger) = certified("127.0.0.1", true);
    let [own, other] = [&authority, &stranger].map(|file| std::fs::read_to_string(file).unwrap());
    for pem in [
        format!("\u{feff}{own}"),
        format!("\u{feff}{other}\u{feff}{own}"),
    ] {
        std::fs::write(&authority, pem.replace('\n', "\r\n")).unwrap();
        load_with(&url, "-n 1 --cacert", &[authority.path().to_str().unwrap()]).assert_succeeded(1);
    }
}
