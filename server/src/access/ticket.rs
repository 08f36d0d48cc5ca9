//! Tickets: JWTs signed with HS256. No other algorithm is taken, and no claim is read before the
//! signature has been checked.

use std::time::SystemTime;

use anyhow::ensure;
use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use forebay_engine::Problem;
use serde_json::Value;

use super::claims::{self, Claims, Fault};
use super::grant::{Grant, Principal};
use crate::problem::ServerProblem;
use crate::settings::Secret;

/// RFC 7518, 3.2: an HS256 key is at least as long as the hash.
const MIN_SECRET_BYTES: usize = 32;

pub(crate) struct TicketKey(hmac::Key);

impl TicketKey {
    pub(super) fn new(secret: &Secret) -> anyhow::Result<Self> {
        ensure!(
            secret.bytes().len() >= MIN_SECRET_BYTES,
            "--ticket-secret must have at least {MIN_SECRET_BYTES} bytes, or whoever holds a ticket \
             could guess it offline; make one with: head -c 32 /dev/urandom | base64"
        );
        Ok(Self(hmac::Key::new(hmac::HMAC_SHA256, secret.bytes())))
    }

    pub(crate) fn sign(&self, claims: Claims) -> String {
        let header = BASE64.encode(r#"{"alg":"HS256","typ":"JWT"}"#);
        let signed = format!(
            "{header}.{}",
            BASE64.encode(Value::from(claims).to_string())
        );
        let signature = BASE64.encode(hmac::sign(&self.0, signed.as_bytes()));
        format!("{signed}.{signature}")
    }

    /// What `ticket` allows at the time `now`, or a 401.
    pub(crate) fn open(&self, ticket: &str, now: SystemTime) -> Result<Grant, Problem> {
        let claims = self
            .verified(ticket)
            .map_err(|fault| Fault::Invalid(fault.into()));
        let grant = claims.and_then(|claims| claims::read(claims, Principal::Ticket, now));
        grant.map_err(|fault| match fault {
            Fault::Expired(time) => {
                ServerProblem::TicketExpired.because(format!("the ticket expired {time} ago"))
            }
            Fault::Invalid(fault) => ServerProblem::InvalidCredential
                .because(format!("the ticket is not valid: {fault}")),
        })
    }

    pub(super) fn has_signed(&self, ticket: &str) -> bool {
        self.verified(ticket).is_ok()
    }

    /// Whether `jwt` is one of this server's tickets, good or not. The application may sign its
    /// logins with the same secret, and those are not.
    pub(super) fn is_ticket(&self, jwt: &str) -> bool {
        self.verified(jwt)
            .is_ok_and(|claims| claims::check_addressee(&claims).is_ok())
    }

    fn verified(&self, ticket: &str) -> Result<Claims, &'static str> {
        const NO_JWT: &str = "it is not a JWT";
        let object = |part: &str| serde_json::from_slice::<Claims>(&BASE64.decode(part).ok()?).ok();
        let (signed, signature) = ticket.rsplit_once('.').ok_or(NO_JWT)?;
        let (header, payload) = signed.split_once('.').ok_or(NO_JWT)?;
        let header = object(header).ok_or(NO_JWT)?;
        if header.get("alg").and_then(Value::as_str) != Some("HS256") {
            return Err("its algorithm is not HS256");
        }
        if header.contains_key("crit") {
            return Err("its header has crit, and no extension is known here");
        }
        let signature = BASE64.decode(signature).map_err(|_| NO_JWT)?;
        hmac::verify(&self.0, signed.as_bytes(), &signature)
            .map_err(|_| "it was not signed with this server's secret")?;
        object(payload).ok_or("its claims are not a JSON object")
    }
}
