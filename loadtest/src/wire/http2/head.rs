//! The head of a request in HTTP/2's terms, where `Host` is `:authority`.

use anyhow::{Context, bail};
use http::header::{CONTENT_LENGTH, HOST};
use http::uri::{Authority, Scheme};
use http::{HeaderName, HeaderValue, Uri, Version};

use crate::wire::Head;

/// Fails if HTTP/2 can't carry `head`.
pub(crate) fn check_head(head: &Head) -> anyhow::Result<()> {
    convert(head, Scheme::HTTP, None).map(drop)
}

pub(super) fn convert(
    head: &Head,
    scheme: Scheme,
    content_length: Option<u64>,
) -> anyhow::Result<http::Request<()>> {
    let mut request = http::Request::new(());
    let mut uri = Uri::builder()
        .scheme(scheme)
        .path_and_query(head.path.as_str());
    for (name, value) in &head.headers {
        let name: HeaderName = name.parse()?;
        if name == HOST {
            let authority = value.parse::<Authority>();
            uri = uri.authority(authority.with_context(|| format!("{value:?} is not a host"))?);
        } else if is_for_http1_only(&name, value) {
            bail!("HTTP/2 forbids the header \"{name}: {value}\"");
        } else {
            request
                .headers_mut()
                .try_append(name, HeaderValue::from_bytes(value.as_bytes())?)?;
        }
    }
    if let Some(len) = content_length {
        request
            .headers_mut()
            .try_append(CONTENT_LENGTH, len.into())?;
    }
    *request.uri_mut() = uri.build().context("the path is not valid")?;
    *request.method_mut() = head.method.clone();
    *request.version_mut() = Version::HTTP_2;
    Ok(request)
}

/// RFC 9113, section 8.2.2.
fn is_for_http1_only(name: &HeaderName, value: &str) -> bool {
    match name.as_str() {
        "connection" | "keep-alive" | "proxy-connection" | "upgrade" => true,
        "te" => value != "trailers",
        _ => false,
    }
}
