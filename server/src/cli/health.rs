//! `forebay health`: asks a running server for `/healthz`, for images that have no HTTP client.

use std::io::Write;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use clap::Args;
use reqwest::StatusCode;

use crate::outbound::client;
use crate::settings::{listen_address, units};

const AFTER_HELP: &str = "\
It exits with 0 if the server is taking uploads, and otherwise with 1. The address and the TLS flags \
also come from the variables and the --config file that `forebay serve` reads. It uses no proxy, \
sends no credential, and does not check the certificate.";

#[derive(Args)]
#[command(after_help = AFTER_HELP)]
pub(crate) struct HealthFlags {
    /// The address that the server listens on; 0.0.0.0 and :: stand for loopback
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8080", value_parser = listen_address)]
    listen: SocketAddr,
    /// The server's certificate chain; it is not read, and means HTTPS
    #[arg(long, value_name = "FILE")]
    tls_cert: Option<PathBuf>,
    /// The server's private key; it is not read, and means HTTPS
    #[arg(long, value_name = "FILE")]
    tls_key: Option<PathBuf>,
    /// How long the server may take to answer
    #[arg(long, value_name = "TIME", default_value = "5s", value_parser = units::positive_time)]
    timeout: Duration,
}

impl HealthFlags {
    fn url(&self) -> anyhow::Result<String> {
        let mut address = self.listen;
        ensure!(
            address.port() != 0,
            "--listen {address} leaves the port to chance; give the one that the server took"
        );
        match address.ip() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED) => address.set_ip(Ipv4Addr::LOCALHOST.into()),
            IpAddr::V6(Ipv6Addr::UNSPECIFIED) => address.set_ip(Ipv6Addr::LOCALHOST.into()),
            _ => {}
        }
        let is_tls = self.tls_cert.is_some() || self.tls_key.is_some();
        let scheme = if is_tls { "https" } else { "http" };
        Ok(format!("{scheme}://{address}/healthz"))
    }
}

pub(crate) fn run(flags: &HealthFlags) -> anyhow::Result<()> {
    let url = flags.url()?;
    let status = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?
        .block_on(ask(&url, flags.timeout))
        .with_context(|| format!("unhealthy: no answer from {url}"))?;
    ensure!(
        status == StatusCode::OK,
        "unhealthy: {url} answered {status}"
    );
    Ok(writeln!(std::io::stdout(), "healthy: {url}")?)
}

async fn ask(url: &str, timeout: Duration) -> anyhow::Result<StatusCode> {
    let client = client::builder()
        .no_proxy()
        .timeout(timeout)
        // The certificate names the public host and not this address. Nor will it do to compare
        // it with the file, which is newer from a renewal until SIGHUP. No secret is sent.
        .tls_danger_accept_invalid_certs(true)
        .build()?;
    match client.get(url).send().await {
        Ok(reply) => Ok(reply.status()),
        Err(error) if error.is_timeout() => Err(anyhow!(
            "none came within {}",
            humantime::format_duration(timeout)
        )),
        Err(error) => Err(anyhow!("{}", anyhow!(error).root_cause())),
    }
}
