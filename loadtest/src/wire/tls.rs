//! Which certificates to trust, as a rustls configuration.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, ensure};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{Resumption, WebPkiServerVerifier};
use rustls::crypto::{self, WebPkiSupportedAlgorithms, aws_lc_rs};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

const MAX_PEM_BYTES: u64 = 64 << 20;

pub(crate) enum Trust<'a> {
    System,
    File(&'a Path),
    Anything,
}

impl Trust<'_> {
    /// `protocol` is the only one that ALPN offers.
    pub(super) fn config(self, protocol: &[u8]) -> anyhow::Result<Arc<ClientConfig>> {
        let mut provider = aws_lc_rs::default_provider();
        // Browsers' first choice, and the cheapest suite for the sender.
        let preferred = rustls::CipherSuite::TLS13_AES_128_GCM_SHA256;
        provider
            .cipher_suites
            .sort_by_key(|suite| suite.suite() != preferred);
        let provider = Arc::new(provider);
        let mut verifier = Verifier {
            chains: None,
            pinned: Vec::new(),
            algorithms: provider.signature_verification_algorithms,
        };
        let roots = match self {
            Self::Anything => None,
            Self::System => Some(rustls_native_certs::load_native_certs().certs),
            Self::File(path) => {
                verifier.pinned = read_certificates(path)
                    .with_context(|| format!("can't read --cacert {}", path.display()))?;
                Some(verifier.pinned.clone())
            }
        };
        if let Some(roots) = roots {
            let mut store = RootCertStore::empty();
            store.add_parsable_certificates(roots);
            let chains =
                WebPkiServerVerifier::builder_with_provider(store.into(), provider.clone());
            verifier.chains = Some(
                chains
                    .build()
                    .context("no certificate to trust; give --cacert")?,
            );
        }
        let mut config = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_no_client_auth();
        config.alpn_protocols = vec![protocol.to_vec()];
        // Each connection stands for a new client, and costs any server the same handshake.
        config.resumption = Resumption::disabled();
        Ok(Arc::new(config))
    }
}

fn read_certificates(path: &Path) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let mut pem = Vec::new();
    File::open(path)?
        .take(MAX_PEM_BYTES + 1)
        .read_to_end(&mut pem)?;
    ensure!(
        pem.len() as u64 <= MAX_PEM_BYTES,
        "it is too large for a file of certificates"
    );
    // Editors on Windows begin a file with a byte-order mark, and `cat` carries it into a bundle.
    let pem = String::from_utf8_lossy(&pem).replace('\u{feff}', "");
    let certificates: Vec<_> =
        CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<_, _>>()?;
    ensure!(!certificates.is_empty(), "it holds no PEM certificate");
    Ok(certificates)
}

#[derive(Debug)]
struct Verifier {
    /// Absent when any certificate will do.
    chains: Option<Arc<WebPkiServerVerifier>>,
    /// Trusted as they are. `openssl req -x509` marks its certificates as authorities, and the
    /// chain verifier refuses an authority as a server's own certificate.
    pinned: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.pinned.contains(certificate) {
            rustls::client::verify_server_name(&ParsedCertificate::try_from(certificate)?, name)?;
        } else if let Some(chains) = &self.chains {
            return chains.verify_server_cert(certificate, intermediates, name, ocsp, now);
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
