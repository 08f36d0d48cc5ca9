//! One signed call, made on the worker that waits for it, within a bound on time and size.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{anyhow, ensure};
use bytes::Bytes;
use forebay_engine::{Reply, Request};
use reqwest::{Client, Response, Url};
use serde::Serialize;
use tokio::sync::Semaphore;

use crate::blocking::reserve_threads;
use crate::outbound::{Signer, client};
use crate::settings::Secret;

const MAX_BODY: usize = 1 << 20;
/// Further calls wait for their turn, within their time. Each takes a descriptor.
const MAX_CALLS: usize = 256;
/// Each reads the system's root certificates.
const MAX_CLIENTS: usize = 16;
/// What the client gets of the application's headers.
const PASSED_ON: [&str; 3] = ["Content-Type", "Location", "Retry-After"];

pub(super) struct Caller {
    /// One for each worker, so that a connection is driven by the thread that uses it.
    clients: Vec<Client>,
    url: Url,
    signer: Signer,
    timeout: Duration,
    turns: Semaphore,
}

/// What the application has said.
pub(crate) struct Answer {
    pub(crate) status: u16,
    headers: Vec<(&'static str, String)>,
    pub(super) body: Vec<u8>,
}

impl Caller {
    pub(super) fn new(
        url: &Secret,
        signer: Signer,
        timeout: Duration,
        workers: usize,
    ) -> anyhow::Result<Self> {
        let url = client::parse_url(url.bytes())?;
        // For the name resolver.
        reserve_threads(1)?;
        let clients = (0..workers.min(MAX_CLIENTS)).map(|_| client::build(Some(&url), Vec::new()));
        Ok(Self {
            clients: clients.collect::<anyhow::Result<_>>()?,
            url,
            signer,
            timeout,
            turns: Semaphore::new(MAX_CALLS),
        })
    }

    /// The error leaves out the URL, which may hold a secret.
    pub(super) async fn call(&self, id: &str, message: &impl Serialize) -> anyhow::Result<Answer> {
        let json = serde_json::to_vec(message)?.into();
        let call = async {
            let _turn = self.turns.acquire().await;
            let response = match self.send(id, &json).await {
                // The application may just have closed a connection that was idle.
                Err(error) if error.is_request() && !error.is_connect() => {
                    self.send(id, &json).await
                }
                other => other,
            };
            Answer::read(response.map_err(reqwest::Error::without_url)?).await
        };
        let time = humantime::format_duration(self.timeout);
        let late = |_| {
            Err(anyhow!(
                "it did not answer within the {time} set by --application-timeout"
            ))
        };
        tokio::time::timeout(self.timeout, call)
            .await
            .unwrap_or_else(late)
    }

    async fn send(&self, id: &str, json: &Bytes) -> reqwest::Result<Response> {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local!(static OWN: usize = THREADS.fetch_add(1, Relaxed));
        let client = &self.clients[OWN.with(|own| own % self.clients.len())];
        self.signer
            .sign(client.post(self.url.clone()), id, json)
            .send()
            .await
    }
}

impl Answer {
    async fn read(response: Response) -> anyhow::Result<Self> {
        let header = |name| {
            let value = str::from_utf8(response.headers().get(name)?.as_bytes()).ok()?;
            Some((name, value.to_owned()))
        };
        let status = response.status().as_u16();
        let headers = PASSED_ON.into_iter().filter_map(header).collect();
        let body = client::read_body(response, MAX_BODY).await;
        let body = body.map_err(reqwest::Error::without_url)?;
        ensure!(body.len() <= MAX_BODY, "its answer is larger than 1 MiB");
        Ok(Self {
            status,
            headers,
            body,
        })
    }

    /// It comes from this server's origin, and may repeat a client's words. So it runs no script.
    pub(crate) fn into_reply(self) -> Reply {
        let reply = Reply::new(self.status)
            .header("Content-Type", "text/plain; charset=utf-8")
            .header("X-Content-Type-Options", "nosniff")
            .header("Content-Security-Policy", "sandbox")
            .header("Cache-Control", "no-store")
            .bytes(self.body);
        let headers = self.headers.into_iter();
        headers.fold(reply, |reply, (name, value)| reply.header(name, value))
    }
}

/// A request's headers by their lower-case names, but for those `withheld`. Repeated ones are joined.
pub(super) fn headers_of(request: &Request, withheld: &[&str]) -> BTreeMap<String, String> {
    let mut headers = BTreeMap::<String, String>::new();
    for (name, value) in request.headers() {
        let separator = if name.eq_ignore_ascii_case("cookie") {
            "; "
        } else {
            ", "
        };
        let value = String::from_utf8_lossy(value);
        headers
            .entry(name.to_ascii_lowercase())
            .and_modify(|joined| joined.extend([separator, &value]))
            .or_insert_with(|| value.to_string());
    }
    headers.retain(|name, _| !withheld.iter().any(|own| own.eq_ignore_ascii_case(name)));
    headers
}
