//! Where in a request its token or ticket is.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use forebay_engine::Request;

const PARAMETER: &str = "token";

pub(super) enum Credential {
    InHeader(String),
    InQuery(String),
    /// Of Basic credentials, which a browser may send without being told to.
    Password(String),
}

impl Credential {
    /// Basic comes last, since it may be meant for a proxy in front. Other schemes are passed over.
    pub(super) fn find(request: &Request) -> Option<Self> {
        match Self::in_header(request) {
            bearer @ Some(Self::InHeader(_)) => bearer,
            basic => last_in_query(request).map(Self::InQuery).or(basic),
        }
    }

    /// The one in `Authorization`, even if another outranks it.
    pub(super) fn in_header(request: &Request) -> Option<Self> {
        let value = request.header("authorization")?;
        let (scheme, rest) = value.split_once(' ').unwrap_or((value, ""));
        if scheme.eq_ignore_ascii_case("bearer") {
            Some(Self::InHeader(rest.trim().to_owned()))
        } else if scheme.eq_ignore_ascii_case("basic") {
            password(rest.trim()).map(Self::Password)
        } else {
            None
        }
    }

    pub(super) fn text(&self) -> &str {
        match self {
            Self::InHeader(text) | Self::InQuery(text) | Self::Password(text) => text,
        }
    }

    /// A client that cannot set headers finds its credential again in the URL that it is sent to.
    pub(super) fn carry_on(&self, request: &mut Request) {
        if let Self::InQuery(text) = self {
            request.add_location_query(PARAMETER, text);
        }
    }
}

/// A client may add `?token=` or `&token=` to a URL that was given to it with one. Its own is the fresher.
fn last_in_query(request: &Request) -> Option<String> {
    let named = request.query_pairs().filter(|(name, _)| name == PARAMETER);
    let (_, value) = named.last()?;
    value.rsplit("?token=").next().map(str::to_owned)
}

fn password(encoded: &str) -> Option<String> {
    let pair = BASE64_STANDARD.decode(encoded).ok()?;
    Some(String::from_utf8_lossy(&pair).split_once(':')?.1.to_owned())
}
