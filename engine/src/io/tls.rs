//! TLS on rustls: the server's certificate, and one connection's session.

use std::io::{self, IoSlice, Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError, RwLock};

use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ServerConfig, ServerConnection};

/// The plaintext of one record.
pub(super) const MAX_RECORD: usize = 16 << 10;

/// A certificate or key could not be loaded. The message names the file and the cause.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct TlsError(String);

/// A certificate chain and its key, read from PEM files. Clones share them.
#[derive(Clone, Debug)]
pub struct Tls {
    certificate: PathBuf,
    key: PathBuf,
    config: Arc<RwLock<Arc<ServerConfig>>>,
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
        *self.config.write().unwrap_or_else(PoisonError::into_inner) = config;
        Ok(())
    }

    pub(super) fn session(&self) -> io::Result<Session> {
        let config = Arc::clone(&self.config.read().unwrap_or_else(PoisonError::into_inner));
        ServerConnection::new(config)
            .map(Session)
            .map_err(io::Error::other)
    }
}

fn load(certificate: &Path, key: &Path) -> Result<Arc<ServerConfig>, TlsError> {
    let chain = read_pem(certificate, "certificate", |text| {
        let chain = CertificateDer::pem_slice_iter(text).collect::<Result<Vec<_>, _>>()?;
        (!chain.is_empty())
            .then_some(chain)
            .ok_or(pem::Error::NoItemsFound)
    })?;
    let private = read_pem(key, "private key", PrivateKeyDer::from_pem_slice)?;
    // Deprecated for lacking post-quantum key exchange; the alternative is a far heavier build.
    #[allow(deprecated)]
    let provider = rustls::crypto::ring::default_provider();
    let mut config = ServerConfig::builder_with_provider(Arc::new(provider))
        .with_safe_default_protocol_versions()
        .and_then(|builder| {
            builder
                .with_no_client_auth()
                .with_single_cert(chain, private)
        })
        .map_err(|cause| {
            let (certificate, key) = (certificate.display(), key.display());
            let cause = match cause {
                rustls::Error::InconsistentKeys(_) => "the key is not that certificate's".into(),
                other => other.to_string(),
            };
            TlsError(format!(
                "cannot use the TLS certificate {certificate} with the key {key}: {cause}"
            ))
        })?;
    config.alpn_protocols = vec![b"http/1.1".to_vec(), b"http/1.0".to_vec()];
    Ok(Arc::new(config))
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
    // The parser's own errors quote the file, which may hold a key.
    parse(text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&text)).map_err(|cause| match cause {
        pem::Error::NoItemsFound => fault(format!("it holds no {what} as unencrypted PEM")),
        _ => fault("its PEM is damaged or cut short".into()),
    })
}

/// One connection's TLS state. No method waits.
pub(super) struct Session(ServerConnection);

impl Session {
    /// The decrypted bytes that have not been read yet. An end or a failure counts as many, since
    /// a read will not wait for it.
    pub(super) fn plaintext_len(&mut self) -> usize {
        match self.0.process_new_packets() {
            Ok(state) if !state.peer_has_closed() => state.plaintext_bytes_to_read(),
            _ => usize::MAX,
        }
    }

    /// Decrypts into `target` until it is full or the socket is empty, shaking hands on the way.
    pub(super) fn read(&mut self, mut stream: &TcpStream, target: &mut [u8]) -> io::Result<usize> {
        let mut filled = 0;
        // Records can be nearly all padding, so the work is bounded by what they hold before decryption.
        let mut allowance = target.len() + 2 * MAX_RECORD;
        while filled < target.len() {
            let step = match self.0.reader().read(&mut target[filled..]) {
                Ok(0) => break,
                Ok(len) => Ok(len),
                // HTTP's own framing tells whether a stream without close_notify was cut short.
                Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => break,
                // A failure that an earlier call held back, to deliver the bytes before it, comes out here.
                Err(_) => self.process(stream).and_then(|()| {
                    if allowance == 0 {
                        return Err(io::ErrorKind::WouldBlock.into());
                    }
                    allowance = allowance.saturating_sub(self.0.read_tls(&mut stream)?);
                    self.process(stream).map(|()| 0)
                }),
            };
            match step {
                Ok(len) => filled += len,
                Err(_) if filled > 0 => break,
                Err(error) => return Err(error),
            }
        }
        Ok(filled)
    }

    fn process(&mut self, stream: &TcpStream) -> io::Result<()> {
        self.0.process_new_packets().map(drop).map_err(|error| {
            // The alert tells the client why.
            let _ = self.send_records(stream);
            io::Error::new(io::ErrorKind::InvalidData, error)
        })
    }

    pub(super) fn write(&mut self, parts: &[IoSlice<'_>]) -> io::Result<usize> {
        self.0.writer().write_vectored(parts)
    }

    pub(super) fn has_records(&self) -> bool {
        self.0.wants_write()
    }

    pub(super) fn send_records(&mut self, mut stream: &TcpStream) -> io::Result<()> {
        while self.has_records() {
            self.0.write_tls(&mut stream)?;
        }
        Ok(())
    }

    pub(super) fn close(&mut self, stream: &TcpStream) {
        self.0.send_close_notify();
        let _ = self.send_records(stream);
    }
}
