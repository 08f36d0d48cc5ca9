//! The upload page: one document, under a policy that lets only its own script and style run.

use aws_lc_rs::digest::{SHA256, digest};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use forebay_engine::Reply;

use crate::access::{Access, Right};

const TEMPLATE: &str = include_str!("page.html");
const STYLE: &str = include_str!("page.css");
/// Each after those that it imports.
const MODULES: [&str; 5] = [
    include_str!("words.js"),
    include_str!("transfer.js"),
    include_str!("access.js"),
    include_str!("stored.js"),
    include_str!("uploads.js"),
];

pub(crate) struct Page {
    html: String,
    policy: String,
}

impl Page {
    pub(crate) fn new(access: &Access) -> Self {
        let anonymous = access.anonymous_rights();
        let credential = match (
            access.takes_credentials(),
            anonymous.contains(Right::Create) || access.asks_application(),
        ) {
            (false, _) => "unused",
            (true, true) => "optional",
            (true, false) => "required",
        };
        let links = if anonymous.contains(Right::Read) {
            "public"
        } else {
            "private"
        };
        // A browser hashes the text with its line endings made plain, whatever the checkout's are.
        let [style, script] = [STYLE, &script()].map(|text| text.replace('\r', ""));
        let html = TEMPLATE
            .replace("@STYLE@", &style)
            .replace("@SCRIPT@", &script)
            .replace("@CREDENTIAL@", credential)
            .replace("@LINKS@", links);
        let policy = format!(
            "default-src 'none'; script-src {}; style-src {}; img-src data:; connect-src 'self'; \
             base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
            hash_of(&script),
            hash_of(&style)
        );
        Self { html, policy }
    }

    pub(crate) fn reply(&self) -> Reply {
        Reply::new(200)
            .header("Content-Type", "text/html; charset=utf-8")
            .header("Content-Security-Policy", self.policy.clone())
            .header("X-Content-Type-Options", "nosniff")
            // The page's own URL may hold a ticket.
            .header("Referrer-Policy", "strict-origin")
            .header("Cache-Control", "no-cache")
            .bytes(self.html.clone())
    }
}

/// The modules as one, whose names they then share.
fn script() -> String {
    let lines = MODULES.iter().flat_map(|module| module.lines());
    ["\"use strict\";"]
        .into_iter()
        .chain(lines)
        .filter(|line| !line.starts_with("import "))
        .flat_map(|line| [line.strip_prefix("export ").unwrap_or(line), "\n"])
        .collect()
}

fn hash_of(text: &str) -> String {
    let sum = digest(&SHA256, text.as_bytes());
    format!("'sha256-{}'", STANDARD.encode(sum))
}
