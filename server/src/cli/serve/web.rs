//! The flags for TLS, other origins' pages, and proxies.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::bail;
use clap::Args;
use forebay_engine::Tls;
use ipnet::IpNet;

use crate::settings::network;
use crate::settings::url::{BaseUrl, parse_origin};

#[derive(Args)]
pub(crate) struct WebFlags {
    /// Serve HTTPS with this PEM certificate chain; SIGHUP reads it and the key again
    #[arg(long, value_name = "FILE")]
    pub(super) tls_cert: Option<PathBuf>,
    /// The certificate's private key, as PEM
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// Origins whose pages may use the server, such as https://app.example.com, or *
    #[arg(long, value_name = "LIST", value_delimiter = ',', value_parser = parse_origin)]
    pub(crate) cors_origin: Vec<String>,
    /// Let those origins' pages send cookies; not with *
    #[arg(long)]
    pub(crate) cors_credentials: bool,
    /// Proxies whose Forwarded or X-Forwarded-For gives the client's address, such as 10.0.0.0/8
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = network)]
    pub(super) trusted_proxy: Vec<IpNet>,
    /// The URL at which clients reach the server, for the links in receipts
    #[arg(long, value_name = "URL", value_parser = BaseUrl::parse)]
    pub(crate) public_url: Option<BaseUrl>,
}

impl WebFlags {
    pub(crate) fn tls(&self) -> anyhow::Result<Option<Tls>> {
        match (&self.tls_cert, &self.tls_key) {
            (Some(certificate), Some(key)) => Ok(Some(Tls::from_pem_files(certificate, key)?)),
            (None, None) => Ok(None),
            _ => bail!("give both --tls-cert and --tls-key, or neither"),
        }
    }

    /// The setting, if any, which shows that other machines reach a server at `listen`.
    pub(super) fn exposure(&self, listen: SocketAddr) -> Option<String> {
        if !listen.ip().to_canonical().is_loopback() {
            return Some(format!("--listen {listen}"));
        }
        if !self.trusted_proxy.is_empty() {
            return Some("--trusted-proxy".into());
        }
        let public = self.public_url.as_ref().filter(|url| !url.is_loopback());
        public.map(|url| format!("--public-url {}", url.join("")))
    }

    /// The banner's line.
    pub(super) fn describe(&self) -> Option<(&'static str, String)> {
        let cookies = if self.cors_credentials {
            ", with cookies"
        } else {
            ""
        };
        (!self.cors_origin.is_empty()).then(|| ("CORS", self.cors_origin.join(", ") + cookies))
    }
}
