//! The flags that say who may use the server.

use std::path::PathBuf;

use clap::Args;

use super::rights::Right;
use super::ticket::TicketKey;
use crate::settings::{OneOf, Secret};

#[derive(Args)]
pub(crate) struct AccessFlags {
    /// As --token-file, but given here, where the process list shows it
    #[arg(long, value_name = "SECRET")]
    pub(super) token: Option<Secret>,
    /// A file with a bearer token that has all rights
    #[arg(long, value_name = "FILE")]
    pub(super) token_file: Option<PathBuf>,
    #[command(flatten)]
    pub(super) tickets: TicketSecretFlags,
    /// What a client with no credential may do; create alone makes a drop box. Beside a token or
    /// tickets, it writes only below anonymous/
    #[arg(long, value_name = "RIGHTS", value_delimiter = ',', value_parser = OneOf(Right::NAMED))]
    pub(super) anonymous: Vec<Right>,
}

#[derive(Args)]
pub(crate) struct TicketSecretFlags {
    /// The key that tickets are signed with (HS256), of 32 bytes or more
    #[arg(long, value_name = "SECRET")]
    ticket_secret: Option<Secret>,
    /// Read --ticket-secret from a file
    #[arg(long, value_name = "FILE")]
    ticket_secret_file: Option<PathBuf>,
}

impl TicketSecretFlags {
    pub(crate) fn key(&self) -> anyhow::Result<Option<TicketKey>> {
        let secret = Secret::resolve(
            "ticket-secret",
            &self.ticket_secret,
            &self.ticket_secret_file,
        )?;
        secret.as_ref().map(TicketKey::new).transpose()
    }
}
