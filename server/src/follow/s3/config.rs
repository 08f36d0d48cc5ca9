//! The bucket: where it is, who may sign for it, its keys, and its errors as they may be logged.

use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use forebay_engine::{Receipt, StorePath};
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::client::{HttpClient, HttpConnector};
use object_store::path::Path;
use object_store::{ClientOptions, GetOptions, GetResult, ObjectStore, RetryConfig};
use reqwest::Certificate;

use crate::follow::client;

/// A key has at most 1,024 bytes, of which a path may take 900.
const MAX_PREFIX: usize = 1024 - 900 - "/files/".len();
const BASE_TIMEOUT: Duration = Duration::from_secs(30);
/// The bytes a second below which a transfer counts as stuck.
const MIN_RATE: u64 = 32 << 10;

#[derive(Clone)]
pub(in crate::follow) struct Bucket {
    pub(in crate::follow) store: AmazonS3,
    /// Empty, or ending in a slash.
    prefix: String,
}

#[derive(Debug)]
struct Connector(reqwest::Client);

impl HttpConnector for Connector {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.0.clone()))
    }
}

impl Bucket {
    /// It asks nothing of the network: a node must start while the store is down.
    pub(in crate::follow) fn new(url: &[u8]) -> anyhow::Result<Self> {
        let (name, prefix) = split_url(url)?;
        let builder = AmazonS3Builder::from_env();
        let value = |key| builder.get_config_value(&key);
        // Left to itself the client would ask whatever answers at the cloud's metadata address.
        let sources: [&[Key]; 5] = [
            &[Key::AccessKeyId, Key::SecretAccessKey],
            &[Key::WebIdentityTokenFile, Key::RoleArn],
            &[Key::ContainerCredentialsRelativeUri],
            &[
                Key::ContainerCredentialsFullUri,
                Key::ContainerAuthorizationTokenFile,
            ],
            &[Key::MetadataEndpoint],
        ];
        let is_set = |key: &Key| value(*key).is_some_and(|text| !text.is_empty());
        ensure!(
            sources.iter().any(|keys| keys.iter().all(is_set)),
            "there are no credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or for an instance's role AWS_METADATA_ENDPOINT"
        );
        for key in [Key::AccessKeyId, Key::Token, Key::Region] {
            ensure!(
                value(key).is_none_or(|text| text.bytes().all(|byte| byte.is_ascii_graphic())),
                "{} has a space, a line ending or a character that is not ASCII",
                key.as_ref().to_ascii_uppercase()
            );
        }
        let endpoint = value(Key::S3Endpoint).or(value(Key::Endpoint));
        let endpoint = endpoint.map(|text| {
            let url = client::parse_url(text.as_bytes())?;
            ensure!(
                !text.contains(['@', '?', '#']) && text.bytes().all(|byte| byte.is_ascii_graphic()),
                "it may have only a host, a port and a path, in ASCII"
            );
            Ok(url)
        });
        let endpoint = endpoint.transpose().context("AWS_ENDPOINT_URL")?;
        let client = client::build(endpoint.as_ref(), extra_roots().context("AWS_CA_BUNDLE")?)?;
        // One more try covers a connection that had gone stale. Outages are the callers' to wait out.
        let retry = RetryConfig {
            max_retries: 1,
            ..RetryConfig::default()
        };
        let store = builder
            .with_bucket_name(name)
            .with_http_connector(Connector(client))
            .with_retry(retry)
            .with_disable_bulk_delete(true)
            .build()?;
        Ok(Self { store, prefix })
    }

    pub(in crate::follow) fn file_key(&self, path: &StorePath) -> anyhow::Result<Path> {
        Ok(Path::parse(format!("{}files/{path}", self.prefix))?)
    }

    pub(super) fn receipt_key(&self, event: &Receipt) -> anyhow::Result<Path> {
        let key = format!("{}receipts/{}.json", self.prefix, event.id());
        Ok(Path::parse(key)?)
    }

    /// What the bucket knows of an object, without its bytes.
    pub(in crate::follow) async fn head(&self, key: &Path) -> anyhow::Result<Option<GetResult>> {
        let options = GetOptions::new().with_head(true);
        if_found(0, self.store.get_opts(key, options)).await
    }
}

fn split_url(url: &[u8]) -> anyhow::Result<(&str, String)> {
    let rest = std::str::from_utf8(url)?.strip_prefix("s3://");
    let rest = rest.context("write it as s3://BUCKET or s3://BUCKET/PREFIX")?;
    let (name, prefix) = rest.split_once('/').unwrap_or((rest, ""));
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
    ensure!(
        name.starts_with(|c: char| c.is_ascii_alphanumeric()) && name.bytes().all(is_plain),
        "a bucket's name has only letters, digits, dots and dashes; credentials go in AWS_* variables"
    );
    let prefix = prefix.strip_suffix('/').unwrap_or(prefix);
    if prefix.is_empty() {
        return Ok((name, String::new()));
    }
    StorePath::new(prefix).map_err(|problem| anyhow!("in its prefix, {}", problem.detail()))?;
    ensure!(
        prefix.len() <= MAX_PREFIX,
        "its prefix is longer than {MAX_PREFIX} bytes, which leaves too little of a key for a path"
    );
    Ok((name, format!("{prefix}/")))
}

fn extra_roots() -> anyhow::Result<Vec<Certificate>> {
    match std::env::var_os("AWS_CA_BUNDLE") {
        Some(file) => Ok(Certificate::from_pem_bundle(&std::fs::read(file)?)?),
        None => Ok(Vec::new()),
    }
}

/// Runs a request that moves about `bytes`, with time enough for them.
pub(in crate::follow) async fn call<T>(
    bytes: u64,
    request: impl Future<Output = object_store::Result<T>>,
) -> anyhow::Result<T> {
    let found = if_found(bytes, request).await?;
    found.context("the store answered 404: the bucket or the object is not there")
}

/// As [`call`], with `None` for a 404.
pub(in crate::follow) async fn if_found<T>(
    bytes: u64,
    request: impl Future<Output = object_store::Result<T>>,
) -> anyhow::Result<Option<T>> {
    match within(bytes, request).await? {
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        other => other.map(Some).map_err(describe),
    }
}

pub(super) async fn within<T>(bytes: u64, request: impl Future<Output = T>) -> anyhow::Result<T> {
    let limit = BASE_TIMEOUT + Duration::from_secs(bytes / MIN_RATE);
    let answer = tokio::time::timeout(limit, request).await;
    answer.map_err(|_| anyhow!("the store did not answer in {} s", limit.as_secs()))
}

/// Of an error's XML only the code is kept, since the rest can repeat the request's credentials.
pub(super) fn describe(error: object_store::Error) -> anyhow::Error {
    let text = error.to_string();
    let Some((summary, xml)) = text.split_once('<') else {
        let error = anyhow!(error);
        return match error.root_cause().to_string() {
            cause if text.contains(&cause) => anyhow!(text),
            cause => anyhow!("{text}: {cause}"),
        };
    };
    let code = xml.split_once("Code>").map_or("", |(_, rest)| rest);
    anyhow!("{summary}{}", code.split('<').next().unwrap_or_default())
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_the_code_of_an_error_document_is_told() {
        let xml = "403: <?xml?><Error><Code>SignatureDoesNotMatch</Code><Token>secret</Token>";
        let error = object_store::Error::Generic {
            store: "S3",
            source: xml.into(),
        };
        let told = format!("{:#}", super::describe(error));
        assert_eq!(told, "Generic S3 error: 403: SignatureDoesNotMatch");
    }
}
