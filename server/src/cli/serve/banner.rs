//! What the server says when it starts: notes on stderr, and on stdout where it is, what is switched on
//! and a command that works against it. It names the kinds of credential, and never one's value.

use std::io::Write;

use clap::ArgMatches;
use forebay_engine::{Backend, Server};

use super::flags::ServeFlags;
use crate::access::{Access, Right};
use crate::observe::console;
use crate::observe::lines::Format;

pub(super) fn print(
    flags: &ServeFlags,
    given: &ArgMatches,
    access: &Access,
    server: &Server,
    mut notices: Vec<String>,
) {
    let (is_tls, address) = (flags.web.tls_cert.is_some(), server.local_addr());
    let is_proxied = flags.web.public_url.is_some();
    if access.takes_credentials() && !is_tls && !is_proxied && !address.ip().is_loopback() {
        let notice = "without --tls-cert or a proxy, credentials cross the network in the clear";
        notices.push(notice.into());
    }
    for notice in notices.iter().chain(server.notices()) {
        match flags.log {
            Format::Json => tracing::warn!("{notice}"),
            _ => console::say(format_args!("note: {notice}")),
        }
    }
    let stats = server.stats();
    let backend = match server.backend() {
        Backend::Uring => format!(
            "io_uring, {} of {} buffers registered",
            stats.buffers_registered, stats.buffers
        ),
        other => other.to_string(),
    };
    let raw = format!("{:?}", flags.raw_path).to_lowercase();
    let (data_path, workers) = (server.data_path(), stats.uploads_by_worker.len());
    let [buffers, sockets, limit] =
        [stats.buffer_memory, stats.socket_budget, stats.memory_limit].map(|bytes| bytes >> 20);
    let scheme = if is_tls { "https" } else { "http" };
    let base = match &flags.web.public_url {
        Some(url) => url.join(""),
        None if address.ip().is_unspecified() => format!("{scheme}://localhost:{}", address.port()),
        None => format!("{scheme}://{address}"),
    };
    // The certificate is for a name that only --public-url could tell.
    let unchecked = if is_tls && !is_proxied { "-k " } else { "" };
    let (folder, credential, access) = (
        folder(flags, server),
        curl_credential(access),
        access.describe(),
    );
    let features: String = flags
        .describe(given)
        .map(|(label, text)| format!("{label:<9}{text}\n  "))
        .collect();
    let text = format!(
        "forebay is listening on {scheme}://{address}\n  \
         folder   {folder}\n  \
         I/O      {backend}; {data_path}; raw path {raw}; workers: {workers}\n  \
         memory   up to {buffers} MiB for buffers and {sockets} MiB for sockets, of {limit} MiB\n  \
         access   {access}\n  \
         {features}page     {base}/\n  \
         try      curl {unchecked}{credential}-F file=@/etc/os-release {base}/files/\n"
    );
    // A closed stdout is no reason not to serve.
    let _ = std::io::stdout().write_all(text.as_bytes());
}

fn folder(flags: &ServeFlags, server: &Server) -> String {
    let dir = std::path::absolute(&flags.dir).unwrap_or_else(|_| flags.dir.clone());
    match server.why_volatile() {
        _ if flags.discard => "none: --discard throws every upload away".to_owned(),
        _ if !flags.sync => format!("{}, not synced", dir.display()),
        Some(why) => format!("{}, NOT safe from a power cut: {why}", dir.display()),
        None => format!("{}, synced before each reply", dir.display()),
    }
}

/// curl's option for the credential that an upload needs.
fn curl_credential(access: &Access) -> &'static str {
    let is_public = access.anonymous_rights().contains(Right::Create) && !access.asks_application();
    if access.asks_application() && !access.takes_credentials() {
        "-b \"$COOKIE\" "
    } else if is_public || !access.takes_credentials() {
        ""
    } else if access.takes_token() {
        "-H \"Authorization: Bearer $TOKEN\" "
    } else {
        "-H \"Authorization: Bearer $TICKET\" "
    }
}
