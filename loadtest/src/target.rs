//! The server under test: its URL, and the heads of requests to it.
//!
//! Only the host that the user named is ever contacted. Of a URL that the server hands back, just
//! the path is used.

use anyhow::{Context, bail, ensure};
use http::{HeaderName, HeaderValue, Method, Uri};
use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::cli::credentials::Credentials;
use crate::wire::Head;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_');
const NOT_IN_A_TARGET: &AsciiSet = &CONTROLS.add(b' ');

/// What the placeholders stand for in one upload.
pub(crate) struct Placeholders<'a> {
    pub(crate) n: u64,
    pub(crate) id: &'a str,
    pub(crate) name: &'a str,
}

impl Placeholders<'_> {
    fn fill(&self, template: &str) -> String {
        if !template.contains('{') {
            return template.into();
        }
        template
            .replace("{number}", &self.n.to_string())
            .replace("{id}", self.id)
            .replace("{name}", &percent_encoded(self.name))
    }
}

pub(crate) fn percent_encoded(text: &str) -> String {
    utf8_percent_encode(text, RESERVED).to_string()
}

pub(crate) struct Target {
    pub(crate) is_https: bool,
    pub(crate) host: String,
    pub(crate) port: u16,
    authority: String,
    path_template: String,
    headers: Vec<(String, String)>,
}

impl Target {
    pub(crate) fn new(url: &str, headers: &[String]) -> anyhow::Result<Self> {
        // Errors quote neither a header's value nor the URL, since those may hold credentials.
        let headers = headers.iter().map(|header| {
            let name = header.split([':', ' ', '=']).next().unwrap_or_default();
            parse_header(header).with_context(|| format!("can't use the header {name:?}"))
        });
        let headers = headers.collect::<anyhow::Result<_>>()?;
        Self::parse(url, headers).context("can't use the URL")
    }

    pub(crate) fn authorize(&mut self, credentials: &Credentials) -> anyhow::Result<()> {
        ensure!(
            !self
                .headers
                .iter()
                .any(|(name, _)| name.eq_ignore_ascii_case("authorization")),
            "give either -u or an Authorization header, not both"
        );
        self.headers
            .push(("Authorization".into(), credentials.authorization()));
        Ok(())
    }

    fn parse(url: &str, headers: Vec<(String, String)>) -> anyhow::Result<Self> {
        let (scheme, authority, path) = split_url(url).unwrap_or_default();
        let (is_https, default_port) = match scheme.to_ascii_lowercase().as_str() {
            "http" => (false, 80),
            "https" => (true, 443),
            _ => bail!("it must start with http:// or https://"),
        };
        ensure!(
            !authority.contains('@'),
            "send credentials with -u USER:PASSWORD"
        );
        let uri: Uri = authority.parse().context("its host is not valid")?;
        let host = uri
            .host()
            .filter(|host| !host.is_empty())
            .context("it has no host")?;
        let port = match authority[host.len()..].strip_prefix(':') {
            Some(port) => port.parse().context("its port is not valid")?,
            None => default_port,
        };
        let path_template = request_target(path);
        let sample = Placeholders {
            n: 0,
            id: "",
            name: "",
        };
        ensure!(
            !sample.fill(&path_template).contains(['{', '}']),
            "the only placeholders are {{number}}, {{id}} and {{name}}"
        );
        Ok(Self {
            is_https,
            host: host.trim_matches(['[', ']']).into(),
            port,
            authority: authority.into(),
            path_template,
            headers,
        })
    }

    /// The URL without its query, which may hold a credential.
    pub(crate) fn shown(&self) -> String {
        let scheme = if self.is_https { "https" } else { "http" };
        format!(
            "{scheme}://{}{}",
            self.authority,
            split_query(&self.path_template).0
        )
    }

    pub(crate) fn append_name_to_folder(&mut self) {
        let (path, _) = split_query(&self.path_template);
        if path.ends_with('/') {
            self.path_template.insert_str(path.len(), "{name}");
        }
    }

    pub(crate) fn varies(&self) -> bool {
        self.path_template.contains('{')
    }

    pub(crate) fn path(&self, values: &Placeholders) -> String {
        values.fill(&self.path_template)
    }

    /// The user's headers replace `own` ones.
    pub(crate) fn head<'a>(
        &'a self,
        method: Method,
        path: String,
        own: &[(&'a str, &'a str)],
        values: &Placeholders,
    ) -> Head<'a> {
        let always = [
            ("Host", self.authority.as_str()),
            (
                "User-Agent",
                concat!("forebay-load/", env!("CARGO_PKG_VERSION")),
            ),
        ];
        let mut headers = Vec::with_capacity(always.len() + own.len() + self.headers.len());
        for &(name, value) in always.iter().chain(own) {
            if !self
                .headers
                .iter()
                .any(|(users, _)| users.eq_ignore_ascii_case(name))
            {
                headers.push((name, value.into()));
            }
        }
        for (name, value) in &self.headers {
            headers.push((name.as_str(), values.fill(value).into()));
        }
        Head {
            method,
            path,
            headers,
        }
    }

    /// A head with all that the user gave, to check before the run.
    pub(crate) fn sample_head(&self) -> Head<'_> {
        let values = Placeholders {
            n: 0,
            id: "id",
            name: "name",
        };
        self.head(Method::GET, self.path(&values), &[], &values)
    }
}

fn parse_header(header: &str) -> anyhow::Result<(String, String)> {
    let (name, value) = header.split_once(':').context("expected NAME: VALUE")?;
    let known: HeaderName = name.parse()?;
    HeaderValue::from_bytes(value.as_bytes())?;
    ensure!(
        known != "content-length" && known != "transfer-encoding",
        "the body's framing follows from --size, --file and --chunked"
    );
    Ok((name.into(), value.trim().into()))
}

/// Scheme, authority and the rest.
fn split_url(url: &str) -> Option<(&str, &str, &str)> {
    let (scheme, rest) = url.split_once("://")?;
    let (authority, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
    (!scheme.contains(['/', '?'])).then_some((scheme, authority, path))
}

/// The path, and the query with its question mark.
pub(crate) fn split_query(target: &str) -> (&str, &str) {
    target.split_at(target.find('?').unwrap_or(target.len()))
}

fn request_target(path: &str) -> String {
    let path = path.split('#').next().unwrap_or_default();
    let slash = if path.starts_with('/') { "" } else { "/" };
    format!("{slash}{}", utf8_percent_encode(path, NOT_IN_A_TARGET))
}

/// The request target for a `link` in the reply to a request for `base`. A link without a query
/// inherits that of `base`, which may be a credential.
pub(crate) fn follow(base: &str, link: &str) -> String {
    let path = if let Some((_, _, path)) = split_url(link) {
        request_target(path)
    } else if link.starts_with("//") {
        follow(base, &format!("http:{link}"))
    } else if link.starts_with('/') {
        request_target(link)
    } else {
        let (folder, _) = split_query(base).0.rsplit_once('/').unwrap_or_default();
        request_target(&format!("{folder}/{link}"))
    };
    if path.contains('?') {
        path
    } else {
        path + split_query(base).1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn links_become_paths_on_the_same_server() {
        for (link, path) in [
            ("https://other.example/a?b#c", "/a?b"),
            ("//other.example/a", "/a?x=/y"),
            ("/a?next=http://b/c", "/a?next=http://b/c"),
            ("a b\r\n", "/files/a%20b%0D%0A?x=/y"),
        ] {
            assert_eq!(follow("/files/new?x=/y", link), path);
        }
    }

    #[test]
    fn a_name_goes_between_the_folder_and_the_query() {
        let mut target = Target::new("http://[::1]:81/up/{number}/?key=k", &[]).unwrap();
        target.append_name_to_folder();
        let values = Placeholders {
            n: 7,
            id: "",
            name: "a b/é",
        };
        assert_eq!(target.path(&values), "/up/7/a%20b%2F%C3%A9?key=k");
        assert_eq!((target.host.as_str(), target.port), ("::1", 81));
        assert!(!target.shown().contains("key"));
    }
}
