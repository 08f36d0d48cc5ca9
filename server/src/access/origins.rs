//! Which web pages may use the server: CORS, and the guard of a server that has no credentials.

use anyhow::ensure;
use forebay_engine::{Problem, Reply, Request};

use super::local;
use crate::problem::ServerProblem;
use crate::settings::url::BaseUrl;

const METHODS: &str = "GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS";
const EXPOSED: &str = "Location, Date, ETag, Content-Range, Accept-Ranges, Content-Disposition, Retry-After, \
    WWW-Authenticate, Tus-Resumable, Tus-Version, Tus-Extension, Tus-Max-Size, Tus-Checksum-Algorithm, \
    Upload-Offset, Upload-Length, Upload-Defer-Length, Upload-Metadata, Upload-Expires, Upload-Concat, \
    Upload-Complete, Upload-Incomplete, Upload-Limit, Upload-Draft-Interop-Version, Accept-Patch";

pub(crate) struct Origins {
    allowed: Vec<String>,
    public: Option<String>,
    /// Whether the pages that are allowed may send cookies.
    takes_cookies: bool,
}

impl Origins {
    pub(crate) fn new(
        allowed: &[String],
        public: Option<&BaseUrl>,
        takes_cookies: bool,
    ) -> anyhow::Result<Self> {
        ensure!(
            !takes_cookies || !(allowed.is_empty() || allowed.iter().any(|origin| origin == "*")),
            "--cors-credentials needs --cors-origin to name each origin; with * any site could act as your users"
        );
        Ok(Self {
            allowed: allowed.to_vec(),
            public: public.map(BaseUrl::origin),
            takes_cookies,
        })
    }

    /// Keeps web pages and a proxy's clients away from a server that trusts whatever reaches it.
    pub(crate) fn refuse_foreign(&self, request: &Request) -> Result<(), Problem> {
        local::refuse_relayed(request)?;
        self.refuse_foreign_origin(request)
    }

    /// Refuses what a preflight would have, had the browser made one.
    pub(crate) fn refuse_foreign_origin(&self, request: &Request) -> Result<(), Problem> {
        match request.header("origin") {
            Some(origin) if !self.is_own(request, origin) && !self.allows(origin) => {
                Err(foreign_origin(origin))
            }
            _ => Ok(()),
        }
    }

    /// For a request whose credential a browser adds by itself. Its page must be this server's or
    /// one that is named, for `*` would let any site act as the visitor.
    pub(super) fn refuse_other_sites(&self, request: &Request) -> Result<(), Problem> {
        let is_trusted = |origin: &str| {
            let mut named = self.allowed.iter();
            self.is_own(request, origin) || named.any(|named| named.eq_ignore_ascii_case(origin))
        };
        let page = request.header("origin").or_else(|| embedder(request));
        match page {
            Some(origin) if !is_trusted(origin) => Err(ServerProblem::ForeignOrigin.because(format!(
                "pages at {origin:?} may not use a visitor's login here; --cors-origin must name them"
            ))),
            _ => Ok(()),
        }
    }

    fn is_own(&self, request: &Request, origin: &str) -> bool {
        let authority = origin.split_once("://").map_or("", |(_, rest)| rest);
        self.public.as_deref() == Some(origin)
            || request
                .host()
                .is_some_and(|host| authority.eq_ignore_ascii_case(host))
    }

    /// The answer to a CORS preflight, if the request is one. It needs no credential.
    pub(crate) fn preflight(&self, request: &Request) -> Option<Result<Reply, Problem>> {
        if request.method() != "OPTIONS"
            || request.header("access-control-request-method").is_none()
        {
            return None;
        }
        let origin = request.header("origin")?;
        if !self.allows(origin) {
            return Some(Err(foreign_origin(origin)));
        }
        let reply = Reply::new(204)
            .header("Access-Control-Allow-Methods", METHODS)
            .header("Access-Control-Max-Age", "7200");
        // An origin that is trusted at all may send any header, and `*` would not cover Authorization.
        Some(Ok(match request.header("access-control-request-headers") {
            Some(wanted) => reply.header("Access-Control-Allow-Headers", wanted.to_owned()),
            None => reply,
        }))
    }

    /// Lets an allowed page read `reply`, whatever its status.
    pub(crate) fn share(&self, request: &Request, reply: Reply) -> Reply {
        if self.allowed.is_empty() {
            return reply;
        }
        let mut reply = reply.header("Vary", "Origin");
        let page = request.header("origin");
        let allowed = page.and_then(|origin| self.matching(origin));
        if self.takes_cookies && allowed.is_some() {
            reply = reply.header("Access-Control-Allow-Credentials", "true");
        }
        match allowed {
            Some(allowed) => reply
                .header("Access-Control-Allow-Origin", allowed.to_owned())
                .header("Access-Control-Expose-Headers", EXPOSED),
            None => reply,
        }
    }

    /// What tells the page at `origin` that it is allowed. Outside http and https, a browser keeps
    /// an origin's capitals.
    fn matching<'o>(&self, origin: &'o str) -> Option<&'o str> {
        self.allowed
            .iter()
            .find_map(|allowed| match allowed.as_str() {
                "*" => Some("*"),
                allowed => allowed.eq_ignore_ascii_case(origin).then_some(origin),
            })
    }

    fn allows(&self, origin: &str) -> bool {
        self.matching(origin).is_some()
    }
}

/// The origin of the page that has made a request without `Origin`, as for an `<img>`, or `null` if
/// it hides that. A link that a visitor follows shows the page nothing, and so has none.
fn embedder(request: &Request) -> Option<&str> {
    let referrer = request.header("referer").map(|url| {
        let host = url.find("://").map_or(0, |scheme| scheme + "://".len());
        url[host..]
            .find('/')
            .map_or(url, |path| &url[..host + path])
    });
    let is_read = matches!(request.method(), "GET" | "HEAD");
    match request.header("sec-fetch-site") {
        Some("same-origin" | "none") => None,
        Some(_) if is_read && request.header("sec-fetch-dest") == Some("document") => None,
        Some(_) => referrer.or(Some("null")),
        // Browsers send that header only to HTTPS and to localhost.
        None if is_read
            && request
                .header("accept")
                .is_some_and(|accept| accept.contains("text/html")) =>
        {
            None
        }
        None => referrer,
    }
}

fn foreign_origin(origin: &str) -> Problem {
    let detail = format!("pages at {origin:?} may not use this server; --cors-origin allows them");
    ServerProblem::ForeignOrigin.because(detail)
}
