//! Tickets: JWTs signed with HS256. No other algorithm is taken, and no claim is read before the
//! signature has been checked. A claim that makes no sense spoils the ticket, and never widens it.

use std::ops::Range;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use forebay_engine::form::Limits;
use forebay_engine::{Problem, StorePath};
use ring::hmac;
use serde::de::{Deserialize, DeserializeOwned};
use serde_json::{Map, Value};

use super::grant::{Grant, Principal};
use super::rights::{Right, Rights};
use crate::problem::ProblemKind;
use crate::settings::Secret;

pub(crate) type Claims = Map<String, Value>;

/// The claims that hold a ticket back, and so must never be passed over by mistake.
const LIMITS: [&str; 4] = ["prefix", "max_size", "types", "rights"];
/// The years 2001 to 2255, in seconds. Programs give a ticket that is to last for ever a later `exp`.
const PLAUSIBLE_TIMES: Range<f64> = 1e9..9e9;

pub(crate) struct TicketKey(hmac::Key);

impl TicketKey {
    pub(crate) fn new(secret: &Secret) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, secret.bytes()))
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
            .map_err(|fault| invalid(fault.into()))?;
        let now = now
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default()
            .as_secs_f64();
        let expires: f64 =
            claim(&claims, "exp")?.ok_or_else(|| invalid("it has no exp claim".into()))?;
        check_unit(expires)?;
        if now >= expires {
            let detail = format!("the ticket expired {} ago", span(now - expires));
            return Err(ProblemKind::TicketExpired.because(detail));
        }
        if let Some(begins) = claim::<f64>(&claims, "nbf")?.filter(|&begins| now < begins) {
            return Err(invalid(format!(
                "its nbf claim lies {} ahead",
                span(begins - now)
            )));
        }
        // RFC 7519, 4.1.3: a token that is meant for someone else must be refused.
        if list::<String>(&claims, "aud")?
            .is_some_and(|all| !all.iter().any(|one| one == "forebay"))
        {
            return Err(invalid("its aud claim does not name forebay".into()));
        }
        grant(claims)
    }

    pub(super) fn has_signed(&self, ticket: &str) -> bool {
        self.verified(ticket).is_ok()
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

fn check_unit(expires: f64) -> Result<(), Problem> {
    for (scale, unit) in [(1e3, "milli"), (1e6, "micro"), (1e9, "nano")] {
        if PLAUSIBLE_TIMES.contains(&(expires / scale)) {
            let fault = format!("it is in {unit}seconds, and must be in seconds");
            return Err(bad_claim("exp", fault));
        }
    }
    Ok(())
}

/// Refuses a limit that is null, as a back end's unset variable is, or is there only as `maxSize` is.
fn check_limits(claims: &Claims) -> Result<(), Problem> {
    fn letters(name: &str) -> impl Iterator<Item = char> {
        let letters = name.chars().filter(|c| c.is_alphanumeric());
        letters.map(|c| c.to_ascii_lowercase())
    }
    for name in LIMITS {
        let is_misspelt = |key: &&String| letters(key).eq(letters(name));
        match claims.get(name) {
            // Without `rights` a ticket may only create, so there null lifts no limit.
            Some(Value::Null) if name != "rights" => {
                return Err(bad_claim(
                    name,
                    "it is null; give it a value, or leave it out",
                ));
            }
            None if let Some(key) = claims.keys().find(is_misspelt) => {
                return Err(invalid(format!("its claim {key:?} must be spelt {name}")));
            }
            _ => {}
        }
    }
    Ok(())
}

fn grant(mut claims: Claims) -> Result<Grant, Problem> {
    check_limits(&claims)?;
    let prefix = claim::<String>(&claims, "prefix")?
        .map(|prefix| StorePath::new(prefix.strip_suffix('/').unwrap_or(&prefix)))
        .transpose()
        .map_err(|problem| bad_claim("prefix", problem.detail()))?;
    let types = list::<String>(&claims, "types")?;
    match &types {
        Some(types) if types.is_empty() => return Err(bad_claim("types", "the list is empty")),
        Some(types) => drop(
            Limits::default()
                .restrict_types(types)
                .map_err(|error| bad_claim("types", error))?,
        ),
        None => {}
    }
    Ok(Grant {
        principal: Principal::Ticket,
        rights: Rights::of(&list(&claims, "rights")?.unwrap_or(vec![Right::Create])),
        prefix,
        max_size: claim(&claims, "max_size")?,
        types: types.unwrap_or_default(),
        meta: claims.remove("meta").filter(|meta| !meta.is_null()),
    })
}

fn claim<T: DeserializeOwned>(claims: &Claims, name: &str) -> Result<Option<T>, Problem> {
    Option::<T>::deserialize(claims.get(name).unwrap_or(&Value::Null))
        .map_err(|error| bad_claim(name, error))
}

/// An array, or its items in a string with commas between them.
fn list<T: DeserializeOwned>(claims: &Claims, name: &str) -> Result<Option<Vec<T>>, Problem> {
    match claims.get(name) {
        Some(Value::String(text)) => {
            serde_json::from_value(text.split(',').map(str::trim).collect())
                .map_err(|error| bad_claim(name, error))
        }
        _ => claim(claims, name),
    }
}

fn span(seconds: f64) -> humantime::FormattedDuration {
    humantime::format_duration(Duration::from_secs(seconds.ceil() as u64))
}

fn bad_claim(name: &str, fault: impl std::fmt::Display) -> Problem {
    invalid(format!("its {name} claim is wrong: {fault}"))
}

fn invalid(fault: String) -> Problem {
    ProblemKind::InvalidCredential.because(format!("the ticket is not valid: {fault}"))
}
