//! What the server says when it starts: notes on stderr, and on stdout where it is, what is switched on
//! and a command that works against it. It names the kinds of credential, and never one's value.

use std::io::Write;

use forebay_engine::{Backend, Server};

use super::flags::{Flags, Raw, Switch};
use crate::access::{Access, Right};
use crate::observe::console;
use crate::observe::lines::Format;

pub(crate) struct Banner<'f> {
    flags: &'f Flags,
    is_tls: bool,
    access: String,
    /// curl's option for the credential that an upload needs.
    credential: &'static str,
    notices: Vec<String>,
}

impl<'f> Banner<'f> {
    pub(crate) fn new(
        flags: &'f Flags,
        access: &Access,
        is_tls: bool,
        mut notices: Vec<String>,
    ) -> Self {
        let is_proxied = flags.web.public_url.is_some();
        if access.takes_credentials() && !is_tls && !is_proxied && !flags.listen.ip().is_loopback()
        {
            notices.push(
                "without --tls-cert or a proxy, credentials cross the network in the clear".into(),
            );
        }
        let is_public = access.anonymous_rights().has(Right::Create) && !access.asks_application();
        let credential = if access.asks_application() && !access.takes_credentials() {
            "-b \"$COOKIE\" "
        } else if is_public || !access.takes_credentials() {
            ""
        } else if access.takes_token() {
            "-H \"Authorization: Bearer $TOKEN\" "
        } else {
            "-H \"Authorization: Bearer $TICKET\" "
        };
        Self {
            flags,
            is_tls,
            access: access.describe(),
            credential,
            notices,
        }
    }

    pub(crate) fn print(self, server: &Server) {
        let Self {
            flags,
            access,
            credential,
            ..
        } = &self;
        for notice in self.notices.iter().chain(server.notices()) {
            if flags.log == Format::Json {
                tracing::warn!("{notice}");
            } else {
                console::say(format_args!("note: {notice}"));
            }
        }
        let dir = std::path::absolute(&flags.dir).unwrap_or_else(|_| flags.dir.clone());
        let folder = match (flags.discard, flags.sync) {
            (true, _) => "none: --discard throws every upload away".to_owned(),
            (false, Switch::On) => match server.why_volatile() {
                None => format!("{}, synced before each reply", dir.display()),
                Some(why) => format!("{}, NOT safe from a power cut: {why}", dir.display()),
            },
            (false, Switch::Off) => format!("{}, not synced", dir.display()),
        };
        let stats = server.stats();
        let backend = match server.backend() {
            Backend::Uring => format!(
                "io_uring, {} of {} buffers registered",
                stats.buffers_registered, stats.buffers
            ),
            other => other.to_string(),
        };
        let raw = match flags.raw_path {
            Raw::Auto => "auto",
            Raw::Splice => "splice",
            Raw::Buffers => "buffers",
        };
        let data_path = server.data_path();
        let [buffers, sockets, limit] =
            [stats.buffer_memory, stats.socket_budget, stats.memory_limit].map(|bytes| bytes >> 20);
        let workers = stats.uploads_by_worker.len();
        let (scheme, address) = (
            if self.is_tls { "https" } else { "http" },
            server.local_addr(),
        );
        let (base, unchecked) = match &flags.web.public_url {
            Some(url) => (url.join(""), ""),
            None => {
                let host = match address.ip().is_unspecified() {
                    true => format!("localhost:{}", address.port()),
                    false => address.to_string(),
                };
                // The certificate is for a name that only --public-url could tell.
                (
                    format!("{scheme}://{host}"),
                    if self.is_tls { "-k " } else { "" },
                )
            }
        };
        let features: String = flags
            .describe()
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
}
