//! Where in a request its token or ticket is.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use forebay_engine::Request;
use percent_encoding::percent_decode_str;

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
        match request.header("authorization").and_then(Self::in_header) {
            bearer @ Some(Self::InHeader(_)) => bearer,
            basic => last_in_query(request).map(Self::InQuery).or(basic),
        }
    }

    fn in_header(value: &str) -> Option<Self> {
        match after_scheme("bearer", value) {
            Some(text) => Some(Self::InHeader(text.to_owned())),
            None => basic(value).map(|(_, password)| Self::Password(password)),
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

fn after_scheme<'v>(wanted: &str, value: &'v str) -> Option<&'v str> {
    let (scheme, rest) = value.split_once(' ').unwrap_or((value, ""));
    scheme.eq_ignore_ascii_case(wanted).then(|| rest.trim())
}

/// The user name and the password.
fn basic(value: &str) -> Option<(String, String)> {
    let pair = BASE64_STANDARD.decode(after_scheme("basic", value)?).ok()?;
    let pair = String::from_utf8_lossy(&pair);
    let (user, password) = pair.split_once(':')?;
    Some((user.to_owned(), password.to_owned()))
}

/// The names of the headers that hold a credential which `is_secret`, even where `find` does not
/// look: in a second `Authorization`, as a user name, or in a URL such as that of `Referer`.
pub(super) fn headers_with(request: &Request, is_secret: impl Fn(&str) -> bool) -> Vec<&str> {
    let holds = |value: &str| {
        value.rsplit(' ').next().is_some_and(&is_secret)
            || basic(value).is_some_and(|(user, password)| is_secret(&user) || is_secret(&password))
            || is_in_url(value, &is_secret)
    };
    let headers = request.headers();
    let holders = headers.filter(|(_, value)| holds(&String::from_utf8_lossy(value)));
    holders.map(|(name, _)| name).collect()
}

/// Whether a URL, a part of its query or a cookie has a `token=` that `is_secret`.
pub(super) fn is_in_url(url: &str, is_secret: impl Fn(&str) -> bool) -> bool {
    url.split(['&', ';', '#']).any(|pair| {
        let pair = percent_decode_str(pair).decode_utf8_lossy();
        let mut values = pair.split("token=").skip(1);
        values.any(|value| is_secret(value) || value.strip_suffix('?').is_some_and(&is_secret))
    })
}
