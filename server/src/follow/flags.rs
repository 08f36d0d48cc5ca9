//! The flags that hand uploads on, and the combinations of them that cannot work.

use std::num::NonZeroU32;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, ValueEnum};

use super::mirror::MAX_OBJECT;
use super::s3::{Bucket, Checksum};
use super::webhook::Endpoint;
use crate::outbound::Signer;
use crate::settings::Secret;
use crate::settings::units;

#[derive(Args)]
pub(crate) struct FollowFlags {
    /// POST each journal event to this URL, in order and at least once
    #[arg(long, value_name = "URL")]
    webhook: Option<Secret>,
    /// Sign webhooks, --approve and --reply-from by the Standard Webhooks scheme; whsec_ and 24 or more bytes in base64, and
    /// several while a secret is being changed
    #[arg(long, value_name = "SECRET")]
    webhook_secret: Vec<Secret>,
    /// Read --webhook-secret from a file
    #[arg(long, value_name = "FILE")]
    webhook_secret_file: Option<PathBuf>,
    /// How long the application may take to answer a webhook
    #[arg(long, value_name = "TIME", default_value = "15s", value_parser = units::positive_time)]
    webhook_timeout: Duration,
    /// How often the application must refuse an event before it is set aside
    #[arg(long, value_name = "N", default_value = "8")]
    webhook_refusals: NonZeroU32,
    /// Copy files and receipts to an S3 bucket, as the AWS_* variables describe it
    #[arg(long, value_name = "s3://BUCKET/PREFIX")]
    ship: Option<Secret>,
    /// What the bucket checks shipped bytes by; auto is crc64nvme, and md5 where that is refused
    #[arg(long, value_name = "KIND", default_value = "auto", value_parser = checksum_choice())]
    ship_checksum: ChecksumChoice,
    /// Free each file's local copy once it is shipped, and serve it from the bucket
    #[arg(long)]
    pub(crate) spool: bool,
    /// Drop journal segments older than this, once every follower has passed them [default: never]
    #[arg(long, value_name = "TIME", value_parser = units::positive_time)]
    pub(crate) journal_retention: Option<Duration>,
}

/// `None` is `auto`.
type ChecksumChoice = Option<Checksum>;

fn checksum_choice() -> impl TypedValueParser<Value = ChecksumChoice> {
    let names = PossibleValuesParser::new(["auto", "crc64nvme", "sha256", "md5"]);
    names.map(|name| Checksum::from_str(&name, false).ok())
}

impl FollowFlags {
    /// `is_called` says whether there are calls to sign besides webhooks.
    pub(crate) fn signer(&self, is_called: bool) -> anyhow::Result<Signer> {
        let secret = Secret::joined(&self.webhook_secret);
        let secret = Secret::resolve("webhook-secret", &secret, &self.webhook_secret_file)?;
        ensure!(
            secret.is_none() || self.webhook.is_some() || is_called,
            "--webhook-secret needs --webhook, --approve or --reply-from"
        );
        Signer::new(secret.as_ref())
    }

    /// The banner's lines, for flags that have been checked. A webhook's URL may be a secret, and a
    /// bucket's cannot hold one.
    pub(crate) fn describe(&self) -> impl Iterator<Item = (&'static str, String)> {
        let is_signed = !self.webhook_secret.is_empty() || self.webhook_secret_file.is_some();
        let signed = if is_signed { "signed" } else { "not signed" };
        let webhook =
            (self.webhook.as_ref()).map(|_| ("webhook", format!("each event is posted, {signed}")));
        let copies = if self.spool {
            "freed (--spool)"
        } else {
            "kept"
        };
        let ship = self.ship.as_ref().map(|url| {
            let url = String::from_utf8_lossy(url.bytes());
            ("ship", format!("to {url}; local copies are {copies}"))
        });
        [webhook, ship].into_iter().flatten()
    }

    /// Whether anything is to follow the journal.
    pub(super) fn has_followers(&self) -> bool {
        self.webhook.is_some() || self.ship.is_some()
    }

    /// Refuses what cannot work together with the server's other settings.
    pub(crate) fn check(
        &self,
        discard: bool,
        name_template: &str,
        max_file_size: u64,
    ) -> anyhow::Result<()> {
        ensure!(!self.spool || self.ship.is_some(), "--spool needs --ship");
        ensure!(
            !discard || !self.has_followers(),
            "--discard keeps no journal, so --webhook and --ship have nothing to follow"
        );
        ensure!(
            !self.spool || is_unique(name_template),
            "with --spool, --name-template needs {{id}} in its first {ID_WITHIN} bytes, before any of \
             {{name}} {{stem}} {{ext}} {{path}} {{field}}; a posted file could otherwise replace a shipped one"
        );
        ensure!(
            self.ship.is_none() || max_file_size <= MAX_OBJECT,
            "with --ship, --max-file-size can be at most 50000GiB, which is S3's 10,000 parts of 5 GiB"
        );
        Ok(())
    }

    pub(super) fn endpoint(&self, signer: Signer) -> anyhow::Result<Option<Endpoint>> {
        let new = |url| Endpoint::new(url, signer, self.webhook_timeout, self.webhook_refusals);
        self.webhook.as_ref().map(new).transpose()
    }

    pub(super) fn bucket(&self) -> anyhow::Result<Option<Bucket>> {
        let new = |url: &Secret| Bucket::new(url.bytes(), self.ship_checksum);
        let bucket = self.ship.as_ref().map(new).transpose();
        bucket.context("--ship cannot be used")
    }
}

/// Paths that are too long get shortened, and an id that comes late could be what goes.
const ID_WITHIN: usize = 64;

/// Whether no two requests can get the same path from `name_template`.
fn is_unique(name_template: &str) -> bool {
    name_template.split_once("{id}").is_some_and(|(before, _)| {
        let clients = ["{name}", "{stem}", "{ext}", "{path}", "{field}"];
        before.len() < ID_WITHIN && !clients.iter().any(|word| before.contains(word))
    })
}
