//! The HTTP client for the application and the bucket. It follows no redirect, since that would
//! take signed data where the operator did not send it.

use std::net::ToSocketAddrs;
use std::time::Duration;

use anyhow::{Context, ensure};
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::{Certificate, Client, ClientBuilder, Url, redirect};

use crate::blocking::blocking;
use crate::settings::url::is_loopback_host;

/// The system's resolver. reqwest would run it on tokio's pool, which panics for want of a thread.
struct Resolver;

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        Box::pin(async move {
            let found = blocking(move || (name.as_str(), 0).to_socket_addrs()).await?;
            Ok(Box::new(found) as Addrs)
        })
    }
}

/// The errors leave out the URL, which may hold a secret.
pub(crate) fn parse_url(bytes: &[u8]) -> anyhow::Result<Url> {
    let url = Url::parse(std::str::from_utf8(bytes)?)?;
    ensure!(
        matches!(url.scheme(), "http" | "https"),
        "it must begin with http:// or https://"
    );
    Ok(url)
}

/// The settings that all of the program's clients have.
pub(crate) fn builder() -> ClientBuilder {
    let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    Client::builder()
        .user_agent(concat!("forebay/", env!("CARGO_PKG_VERSION")))
        .redirect(redirect::Policy::none())
        .http1_only()
}

/// A client for `target`, or for AWS itself. It trusts `roots` besides the system's.
pub(crate) fn build(target: Option<&Url>, roots: Vec<Certificate>) -> anyhow::Result<Client> {
    let builder = || {
        let builder = builder()
            .connect_timeout(Duration::from_secs(5))
            // S3 closes a connection after 20 idle seconds, and a request sent just then is in doubt.
            .pool_idle_timeout(Duration::from_secs(15))
            .dns_resolver(Resolver);
        match target.and_then(Url::host_str).is_some_and(is_loopback_host) {
            true => builder.no_proxy(),
            false => builder,
        }
    };
    match builder().tls_certs_merge(roots).build() {
        // A small container has no root certificates, and plain HTTP needs none.
        Err(_) if target.is_some_and(|url| url.scheme() == "http") => {
            builder().tls_certs_only([]).build()
        }
        other => other,
    }
    .context("cannot make an HTTP client")
}

/// An answer's body, or more than `most` bytes of it. Reading it to its end also lets the connection
/// be used again.
pub(crate) async fn read_body(
    mut response: reqwest::Response,
    most: usize,
) -> reqwest::Result<Vec<u8>> {
    let mut body = Vec::new();
    while body.len() <= most
        && let Some(chunk) = response.chunk().await?
    {
        body.extend_from_slice(&chunk);
    }
    Ok(body)
}
