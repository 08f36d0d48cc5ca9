//! Where the bucket is and who may sign for it, from `--ship` and the `AWS_*` variables.

use anyhow::{Context, anyhow, ensure};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use forebay_engine::StorePath;
use http::{HeaderMap, HeaderName};
use md5::{Digest, Md5};
use object_store::RetryConfig;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::client::{HttpClient, HttpConnector};
use reqwest::{Certificate, Client, Url};

use super::signer::RequestSigner;
use super::support::Checksum;
use crate::outbound::client;

/// A key has at most 1,024 bytes, of which a path may take 900.
const MAX_PREFIX: usize = 1024 - 900 - "/files/".len();

pub(super) struct Config {
    pub(super) client: Client,
    /// Without a slash at its end.
    pub(super) url: String,
    /// Whether no endpoint was given.
    pub(super) is_aws: bool,
    /// Empty, or ending in a slash.
    pub(super) prefix: String,
    pub(super) signer: RequestSigner,
    /// Whether it is a directory bucket.
    pub(super) is_express: bool,
    /// For requests that make an object.
    pub(super) encryption: HeaderMap,
    /// For all requests that touch an object's bytes.
    pub(super) customer_key: HeaderMap,
    pub(super) checksum: Option<Checksum>,
}

#[derive(Debug)]
struct Connector(Client);

impl HttpConnector for Connector {
    fn connect(&self, _: &object_store::ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.0.clone()))
    }
}

/// The variables, as object_store reads them.
struct Variables(AmazonS3Builder);

impl Variables {
    fn get(&self, name: &str) -> Option<String> {
        self.0.get_config_value(&name.parse().ok()?)
    }

    fn is_on(&self, name: &str) -> bool {
        let on = ["1", "true", "on", "yes", "y", "requester"];
        self.get(name)
            .is_some_and(|text| on.contains(&&*text.to_lowercase()))
    }

    /// Without credentials, object_store would ask whatever answers at the cloud's metadata address.
    fn check_credentials(&self) -> anyhow::Result<()> {
        let value = |key| self.0.get_config_value(&key);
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
        Ok(())
    }

    fn endpoint(&self) -> anyhow::Result<Option<Url>> {
        let value = |key| self.0.get_config_value(&key);
        let Some(text) = value(Key::S3Endpoint).or(value(Key::Endpoint)) else {
            return Ok(None);
        };
        let url = client::parse_url(text.as_bytes())?;
        ensure!(
            !text.contains(['@', '?', '#']) && text.bytes().all(|byte| byte.is_ascii_graphic()),
            "it may have only a host, a port and a path, in ASCII"
        );
        Ok(Some(url))
    }

    /// The headers for `AWS_SERVER_SIDE_ENCRYPTION`: those for a new object, and a customer's key.
    fn encryption(&self) -> anyhow::Result<(HeaderMap, HeaderMap)> {
        let (mut for_new, mut for_all) = (HeaderMap::new(), HeaderMap::new());
        let add = |headers: &mut HeaderMap, suffix: &str, value: &str| {
            let name = HeaderName::try_from(format!("x-amz-server-side-encryption{suffix}"))?;
            anyhow::Ok(headers.insert(name, value.parse()?))
        };
        match self.get("aws_server_side_encryption").as_deref() {
            None => {}
            Some("sse-c") => {
                let key = self.get("aws_sse_customer_key_base64").unwrap_or_default();
                let digest = BASE64_STANDARD.encode(Md5::digest(BASE64_STANDARD.decode(&key)?));
                add(&mut for_all, "-customer-algorithm", "AES256")?;
                add(&mut for_all, "-customer-key", &key)?;
                add(&mut for_all, "-customer-key-md5", &digest)?;
            }
            Some(kind) => {
                add(&mut for_new, "", kind)?;
                if let Some(key) = self.get("aws_sse_kms_key_id") {
                    add(&mut for_new, "-aws-kms-key-id", &key)?;
                }
                if self.get("aws_sse_bucket_key_enabled").is_some() {
                    let is_on = self.is_on("aws_sse_bucket_key_enabled");
                    add(&mut for_new, "-bucket-key-enabled", &is_on.to_string())?;
                }
            }
        }
        Ok((for_new, for_all))
    }
}

impl Config {
    /// It asks nothing of the network: a node must start while the store is down.
    pub(super) fn from_env(url: &[u8]) -> anyhow::Result<Self> {
        let (name, prefix) = split_url(url)?;
        let variables = Variables(AmazonS3Builder::from_env());
        variables.check_credentials()?;
        let endpoint = variables.endpoint().context("AWS_ENDPOINT_URL")?;
        let client = client::build(endpoint.as_ref(), extra_roots().context("AWS_CA_BUNDLE")?)?;

        let region = variables.get("aws_region").unwrap_or("us-east-1".into());
        let is_express = variables.is_on("aws_s3_express");
        let zone = name.rsplit("--").nth(1).filter(|_| is_express);
        let is_virtual = variables.is_on("aws_virtual_hosted_style_request");
        let endpoint = endpoint
            .as_ref()
            .map(|url| url.as_str().trim_end_matches('/'));
        let url = match (endpoint, zone, is_virtual) {
            (Some(endpoint), _, true) => endpoint.to_owned(),
            (Some(endpoint), _, false) => format!("{endpoint}/{name}"),
            (None, Some(zone), _) => {
                format!("https://{name}.s3express-{zone}.{region}.amazonaws.com")
            }
            (None, None, true) => format!("https://{name}.s3.{region}.amazonaws.com"),
            (None, None, false) => format!("https://s3.{region}.amazonaws.com/{name}"),
        };
        client::parse_url(url.as_bytes()).context("AWS_REGION")?;

        // One more try covers a connection that had gone stale. Outages are the callers' to wait out.
        let retry = RetryConfig {
            max_retries: 1,
            ..RetryConfig::default()
        };
        let builder = variables.0.clone().with_bucket_name(name).with_retry(retry);
        let mut signer = RequestSigner::new(
            builder.with_http_connector(Connector(client.clone())),
            region,
        )?;
        signer.requester_pays = variables.is_on("aws_request_payer");
        signer.is_off = variables.is_on("aws_skip_signature");
        let (encryption, customer_key) = variables
            .encryption()
            .context("AWS_SERVER_SIDE_ENCRYPTION")?;
        let checksum = variables.get("aws_checksum_algorithm");
        Ok(Self {
            client,
            url,
            is_aws: endpoint.is_none(),
            prefix,
            signer,
            is_express,
            encryption,
            customer_key,
            checksum: checksum.and_then(|name| clap::ValueEnum::from_str(&name, true).ok()),
        })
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
