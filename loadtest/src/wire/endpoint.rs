//! The way to the server: its address, and how a connection to it is made.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use anyhow::{Context, anyhow};
use rustls::pki_types::ServerName;
use rustls::{AlertDescription, ClientConfig, ClientConnection};
use socket2::SockRef;
use tokio::net::TcpSocket;
use tokio::time::timeout;

use super::socket::Socket;
use super::{Trust, http2};
use crate::cli::args::Args;
use crate::content::Pool;
use crate::failure::Failure;
use crate::target::Target;

/// Keeps a run against a server that has gone from spinning.
const PAUSE_AFTER_NO_CONNECTION: Duration = Duration::from_millis(10);

/// How to reach the server; shared by all connections.
pub(crate) struct Endpoint {
    address: SocketAddr,
    tls: Option<(Arc<ClientConfig>, ServerName<'static>)>,
    congestion: Option<String>,
    pub(super) timeout: Duration,
    pub(super) keep_alive: bool,
    pub(super) is_http2: bool,
    /// Where generated payload lies.
    pub(super) pool: &'static Pool,
    /// All bytes sent so far.
    pub(crate) sent_bytes: AtomicU64,
}

impl Endpoint {
    /// Finds the first of the host's addresses that takes a connection.
    pub(crate) async fn reach(
        target: &Target,
        trust: Trust<'_>,
        pool: &'static Pool,
        args: &Args,
    ) -> anyhow::Result<Self> {
        let protocol = if args.http2 { http2::ALPN } else { b"http/1.1" };
        let tls = match target.is_https {
            true => Some((trust.config(protocol)?, target.host.clone().try_into()?)),
            false => None,
        };
        let addresses = (target.host.as_str(), target.port)
            .to_socket_addrs()
            .with_context(|| format!("can't find the host {:?}", target.host))?;
        let mut last_error = anyhow!("the host {:?} has no address", target.host);
        for address in addresses {
            let endpoint = Self {
                address,
                tls: tls.clone(),
                congestion: args.congestion.clone(),
                timeout: args.timeout,
                keep_alive: !args.no_keepalive,
                is_http2: args.http2,
                pool,
                sent_bytes: AtomicU64::new(0),
            };
            let Err(error) = endpoint.probe().await else {
                return Ok(endpoint);
            };
            let hint = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
                Some(rustls::Error::InvalidCertificate(_)) => "; see --cacert and --insecure",
                Some(rustls::Error::InvalidMessage(_)) => "; is it plain http://?",
                Some(rustls::Error::AlertReceived(AlertDescription::NoApplicationProtocol))
                    if args.http2 =>
                {
                    "; it does not offer HTTP/2"
                }
                _ => "",
            };
            last_error = anyhow!("can't connect to {address}: {error}{hint}");
        }
        Err(last_error)
    }

    /// Leaves `sent_bytes` as it is, since the run has not begun.
    async fn probe(&self) -> io::Result<()> {
        let socket = self.connect().await?;
        if self.is_http2 {
            http2::Driver::handshake(socket, self, &AtomicU64::new(0)).await?;
        }
        Ok(())
    }

    pub(super) fn scheme(&self) -> http::uri::Scheme {
        match self.tls {
            Some(_) => http::uri::Scheme::HTTPS,
            None => http::uri::Scheme::HTTP,
        }
    }

    pub(super) async fn connect(&self) -> io::Result<Socket> {
        let tcp = match self.address {
            SocketAddr::V4(_) => TcpSocket::new_v4()?,
            SocketAddr::V6(_) => TcpSocket::new_v6()?,
        };
        tcp.set_nodelay(true)?;
        if let Some(name) = &self.congestion {
            SockRef::from(&tcp)
                .set_tcp_congestion(name.as_bytes())
                .map_err(|error| {
                    io::Error::other(format!("--congestion {name} is not available: {error}"))
                })?;
        }
        let tls = self
            .tls
            .clone()
            .map(|(config, name)| ClientConnection::new(config, name));
        let tls = tls.transpose().map_err(io::Error::other)?;
        let connecting = async { Socket::new(tcp.connect(self.address).await?, tls).await };
        timeout(self.timeout, connecting).await?
    }
}

/// The failure of an upload that got no connection, after a pause.
pub(super) async fn no_connection(error: io::Error) -> Failure {
    tokio::time::sleep(PAUSE_AFTER_NO_CONNECTION).await;
    Failure::of_io(&error, "connecting")
}
