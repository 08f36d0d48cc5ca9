//! An HTTP server on loopback, plain or with a private authority, for mocks to answer on.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpListener;
use std::sync::Arc;

use percent_encoding::percent_decode_str;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::{ServerConfig, ServerConnection, StreamOwned};

#[derive(Clone)]
pub(super) struct Call {
    pub(super) method: String,
    /// Decoded.
    pub(super) path: String,
    pub(super) query: BTreeMap<String, String>,
    pub(super) headers: BTreeMap<String, String>,
    pub(super) body: Arc<[u8]>,
}

impl Call {
    pub(super) fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(String::as_str)
    }

    pub(super) fn is_completion(&self) -> bool {
        self.method == "POST" && self.query.contains_key("uploadId")
    }

    pub(super) fn is_write(&self) -> bool {
        matches!(&*self.method, "PUT" | "POST")
    }
}

#[derive(Clone)]
pub(super) struct Answer {
    pub(super) status: u16,
    pub(super) headers: Vec<(String, String)>,
    pub(super) body: Vec<u8>,
}

impl Answer {
    pub(super) fn new(status: u16, body: impl Into<Vec<u8>>) -> Self {
        Self {
            status,
            headers: Vec::new(),
            body: body.into(),
        }
    }

    pub(super) fn with(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.push((name.into(), value.to_string()));
        self
    }
}

pub(super) trait Service: Send + Sync + 'static {
    /// `None` hangs up.
    fn answer(&self, call: Call) -> Option<Answer>;

    /// Called before each piece of a body is read.
    fn pace(&self, _len: usize) {}
}

/// An authority's certificate in PEM, and a server whose own it has signed.
pub(super) fn private_authority() -> (String, Arc<ServerConfig>) {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params
        .distinguished_name
        .push(DnType::CommonName, "test authority");
    let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
    let (key, params) = (
        KeyPair::generate().unwrap(),
        CertificateParams::new(["127.0.0.1".into()]),
    );
    let leaf = params.unwrap().signed_by(&key, &authority).unwrap();
    let provider = rustls::crypto::aws_lc_rs::default_provider();
    let config = ServerConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_no_client_auth()
        .with_single_cert(
            vec![leaf.der().clone()],
            key.serialize_der().try_into().unwrap(),
        );
    (authority.pem(), config.unwrap().into())
}

/// Gives the URL.
pub(super) fn listen(service: Arc<impl Service>, tls: Option<Arc<ServerConfig>>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let scheme = if tls.is_some() { "https" } else { "http" };
    let url = format!("{scheme}://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for stream in listener.incoming().flatten() {
            let (service, tls) = (Arc::clone(&service), tls.clone());
            std::thread::spawn(move || match tls {
                Some(tls) => serve(
                    StreamOwned::new(ServerConnection::new(tls).unwrap(), stream),
                    &*service,
                ),
                None => serve(stream, &*service),
            });
        }
    });
    url
}

fn serve(stream: impl Read + Write, service: &impl Service) -> Option<()> {
    let mut stream = BufReader::new(stream);
    loop {
        let call = read_call(&mut stream, service)?;
        let is_head = call.method == "HEAD";
        let Answer {
            status,
            headers,
            body,
        } = service.answer(call)?;
        let mut bytes =
            format!("HTTP/1.1 {status} X\r\nContent-Length: {}\r\n", body.len()).into_bytes();
        for (name, value) in headers {
            write!(bytes, "{name}: {value}\r\n").ok()?;
        }
        bytes.extend(b"\r\n");
        bytes.extend_from_slice(if is_head { &[] } else { &body });
        let stream = stream.get_mut();
        stream
            .write_all(&bytes)
            .and_then(|()| stream.flush())
            .ok()?;
    }
}

fn read_call(stream: &mut impl BufRead, service: &impl Service) -> Option<Call> {
    let mut lines = stream.lines().map_while(io::Result::ok);
    let start = lines.next()?;
    let (method, target) = start.strip_suffix(" HTTP/1.1")?.split_once(' ')?;
    let pair = |line: String| {
        line.split_once(": ")
            .map(|(name, value)| (name.into(), value.into()))
    };
    let headers: BTreeMap<String, String> = lines.map_while(pair).collect();
    let mut body = vec![
        0;
        headers
            .get("content-length")
            .map_or(Ok(0), |len| len.parse())
            .ok()?
    ];
    for piece in body.chunks_mut(32 << 10) {
        service.pace(piece.len());
        stream.read_exact(piece).ok()?;
    }
    let decode = |text: &str| percent_decode_str(text).decode_utf8().unwrap().into_owned();
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    let query = query.split('&').filter_map(|pair| pair.split_once('='));
    Some(Call {
        method: method.into(),
        path: decode(path),
        query: query
            .map(|(name, value)| (decode(name), decode(value)))
            .collect(),
        headers,
        body: body.into(),
    })
}
