//! The server's certificate, and the settings that each connection's channel starts from.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::RwLock;
use rustls::ServerConfig;
use rustls::crypto::{CryptoProvider, SupportedKxGroup, aws_lc_rs};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::ServerSessionMemoryCache;
use rustls::sign::{CertifiedKey, SingleCertAndKey};

use super::channel::Channel;
use super::hello::Configs;

/// The sessions that the server remembers itself.
const SESSIONS: usize = 256;

/// A certificate or key could not be loaded. The message names the file and the cause.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct TlsError(String);

/// Whether a server speaks HTTP/2: by ALPN under TLS, and to clients that begin with it in the clear.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Http2 {
    /// Only HTTP/1.
    Off,
    /// A TLS client that offers both gets HTTP/1.1, which costs less.
    #[default]
    Accept,
    /// A TLS client that offers both gets HTTP/2.
    Prefer,
}

impl Http2 {
    const ALL: [Self; 3] = [Self::Off, Self::Accept, Self::Prefer];

    /// ALPN's names, the most wanted first.
    fn protocols(self) -> &'static [&'static str] {
        match self {
            Self::Off => &["http/1.1", "http/1.0"],
            Self::Accept => &["http/1.1", "h2", "http/1.0"],
            Self::Prefer => &["h2", "http/1.1", "http/1.0"],
        }
    }
}

/// One for each of [`Http2::ALL`].
type AllConfigs = [Arc<Configs>; 3];

/// A certificate chain and its key, read from PEM files. Clones share them.
#[derive(Clone, Debug)]
pub struct Tls {
    certificate: PathBuf,
    key: PathBuf,
    config: Arc<RwLock<AllConfigs>>,
}

impl Tls {
    /// Reads the chain, the server's own certificate first, and the private key.
    pub fn from_pem_files(
        certificate: impl Into<PathBuf>,
        key: impl Into<PathBuf>,
    ) -> Result<Self, TlsError> {
        let (certificate, key) = (certificate.into(), key.into());
        let config = Arc::new(RwLock::new(load(&certificate, &key)?));
        Ok(Self {
            certificate,
            key,
            config,
        })
    }

    /// Reads both files again, for connections made from now on. After an error the old
    /// certificate stays in use.
    pub fn reload(&self) -> Result<(), TlsError> {
        let config = load(&self.certificate, &self.key)?;
        *self.config.write() = config;
        Ok(())
    }

    pub(in crate::io) fn channel(&self, http2: Http2) -> Channel {
        Channel::new(Arc::clone(&self.config.read()[http2 as usize]))
    }
}

fn load(certificate: &Path, key: &Path) -> Result<AllConfigs, TlsError> {
    let chain = read_pem(certificate, "certificate", |text| {
        let chain = CertificateDer::pem_slice_iter(text).collect::<Result<Vec<_>, _>>()?;
        (!chain.is_empty())
            .then_some(chain)
            .ok_or(pem::Error::NoItemsFound)
    })?;
    let private = read_pem(key, "private key", PrivateKeyDer::from_pem_slice)?;
    configure(chain, private).map_err(|cause| {
        let (certificate, key) = (certificate.display(), key.display());
        let cause = match cause {
            rustls::Error::InconsistentKeys(_) => "the key is not that certificate's".into(),
            other => other.to_string(),
        };
        TlsError(format!(
            "cannot use the TLS certificate {certificate} with the key {key}: {cause}"
        ))
    })
}

fn configure(
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
) -> Result<AllConfigs, rustls::Error> {
    let provider = aws_lc_rs::default_provider();
    let identity = CertifiedKey::from_der(chain, key, &provider)?;
    let identity = Arc::new(SingleCertAndKey::from(identity));
    // A ticket holds its whole session, so any number of clients can resume theirs.
    let ticketer = aws_lc_rs::Ticketer::new()?;
    // For TLS 1.2 clients that take no tickets.
    let sessions = ServerSessionMemoryCache::new(SESSIONS);
    let config = |http2: Http2, groups: &[&'static dyn SupportedKxGroup]| {
        let provider = CryptoProvider {
            kx_groups: groups.into(),
            ..provider.clone()
        };
        let mut config = ServerConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()?
            .with_no_client_auth()
            .with_cert_resolver(identity.clone());
        config.enable_secret_extraction = true;
        config.alpn_protocols = http2.protocols().iter().map(|&name| name.into()).collect();
        (config.ticketer, config.session_storage) = (ticketer.clone(), sessions.clone());
        config.send_tls13_tickets = 1;
        Ok::<_, rustls::Error>(Arc::new(config))
    };
    let [off, accept, prefer] = Http2::ALL.map(|http2| {
        let groups = aws_lc_rs::ALL_KX_GROUPS;
        let by_group = groups.chunks(1).map(|group| config(http2, group));
        Ok::<_, rustls::Error>(Arc::new(Configs {
            by_group: by_group.collect::<Result<_, _>>()?,
            other: config(http2, groups)?,
        }))
    });
    Ok([off?, accept?, prefer?])
}

fn read_pem<T>(
    path: &Path,
    what: &str,
    parse: impl FnOnce(&[u8]) -> Result<T, pem::Error>,
) -> Result<T, TlsError> {
    let fault = |cause: String| {
        TlsError(format!(
            "cannot read a TLS {what} from {}: {cause}",
            path.display()
        ))
    };
    let text = std::fs::read(path).map_err(|cause| fault(cause.to_string()))?;
    let is_encrypted = ["BEGIN ENCRYPTED PRIVATE KEY", "Proc-Type: 4,ENCRYPTED"]
        .iter()
        .any(|sign| memchr::memmem::find(&text, sign.as_bytes()).is_some());
    // The parser's own errors quote the file, which may hold a key.
    parse(text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&text)).map_err(|cause| match cause {
        _ if is_encrypted => fault(
            "it holds a key that is encrypted with a passphrase; `openssl pkey -in FILE -out NEW` takes that off".into(),
        ),
        pem::Error::NoItemsFound => fault(format!("it holds no {what} as unencrypted PEM")),
        _ => fault("its PEM is damaged or cut short".into()),
    })
}
