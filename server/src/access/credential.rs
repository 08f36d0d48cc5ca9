//! Where in a request its token or ticket is.

use forebay_engine::Request;

const PARAMETER: &str = "token";

pub(super) enum Credential {
    InHeader(String),
    InQuery(String),
}

impl Credential {
    /// Other schemes than Bearer are passed over, since they may be meant for a proxy in front.
    pub(super) fn find(request: &Request) -> Option<Self> {
        let bearer = request.header("authorization").and_then(|value| {
            let (scheme, rest) = value.split_once(' ').unwrap_or((value, ""));
            scheme
                .eq_ignore_ascii_case("bearer")
                .then(|| rest.trim().to_owned())
        });
        bearer
            .map(Self::InHeader)
            .or_else(|| last_in_query(request).map(Self::InQuery))
    }

    pub(super) fn text(&self) -> &str {
        match self {
            Self::InHeader(text) | Self::InQuery(text) => text,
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
