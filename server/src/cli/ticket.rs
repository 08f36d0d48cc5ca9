//! `forebay ticket`: prints a ticket, as an application's back end would make one.

use std::io::Write;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, anyhow};
use clap::Args;
use serde_json::{Value, json};

use crate::access::{AUDIENCE, Claims, Right, TicketSecretFlags};
use crate::observe::console;
use crate::settings::{OneOf, units};

/// The end of the year 9999, beyond which a date cannot be written.
const LAST_DATE: u64 = 253_402_300_799;

#[serde_with::skip_serializing_none]
#[derive(Args, serde::Serialize)]
#[command(
    after_help = "Example:\n  forebay ticket --ticket-secret-file secret --prefix users/42 --max-size 2GiB --types 'video/*'"
)]
pub(crate) struct TicketFlags {
    #[command(flatten)]
    #[serde(skip)]
    secret: TicketSecretFlags,
    /// How long the ticket is good for
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = units::positive_time)]
    #[serde(skip)]
    expires_in: Duration,
    /// The folder below files/ that it is confined to [default: the whole store]
    #[arg(long, value_name = "PATH", value_parser = prefix)]
    prefix: Option<String>,
    /// The one file below files/ that it is good for
    #[arg(long, value_name = "PATH", value_parser = prefix)]
    path: Option<String>,
    /// The most bytes in one request
    #[arg(long, value_name = "SIZE", value_parser = units::upload_size)]
    max_size: Option<u64>,
    /// The types that it allows, such as video/*
    #[arg(long, value_name = "LIST", value_delimiter = ',')]
    types: Option<Vec<String>>,
    /// What it allows
    #[arg(
        long,
        value_parser = OneOf(Right::NAMED),
        value_name = "LIST",
        value_delimiter = ',',
        default_value = "create"
    )]
    rights: Vec<Right>,
    /// JSON to copy into each receipt, such as '{"user": 42}'
    #[arg(long, value_name = "JSON", value_parser = |text: &str| text.parse::<Value>())]
    meta: Option<Value>,
}

fn prefix(text: &str) -> Result<String, &'static str> {
    match text.contains('\\') {
        true => Err("a backslash would be a part of the folder's name; put / between folders"),
        false => Ok(text.to_owned()),
    }
}

/// Only the ticket goes to stdout.
pub(crate) fn run(flags: &TicketFlags, notices: Vec<String>) -> anyhow::Result<()> {
    let key = flags
        .secret
        .key()?
        .context("give the server's --ticket-secret or --ticket-secret-file")?;
    let now = SystemTime::now();
    let expires = now
        .duration_since(UNIX_EPOCH)?
        .saturating_add(flags.expires_in)
        .as_secs_f64()
        .ceil() as u64;
    // The other claims have the names of their flags.
    let mut claims: Claims = serde_json::from_value(json!(flags))?;
    claims.insert("aud".into(), AUDIENCE.into());
    claims.insert("exp".into(), expires.into());
    let ticket = key.sign(claims);
    // What the server would refuse is better refused here.
    key.open(&ticket, now)
        .map_err(|problem| anyhow!("{}", problem.detail()))?;
    for notice in notices {
        console::say(format_args!("note: {notice}"));
    }
    let date = UNIX_EPOCH + Duration::from_secs(expires.min(LAST_DATE));
    let date = humantime::format_rfc3339_seconds(date);
    console::say(format_args!("the ticket is good until {date}"));
    Ok(writeln!(std::io::stdout(), "{ticket}")?)
}
