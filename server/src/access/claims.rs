//! What a ticket's claims allow, or those of the application's approval. A claim that makes no
//! sense spoils them all, and never widens them.

use std::ops::Range;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use forebay_engine::StorePath;
use forebay_engine::form::Limits;
use serde::de::{Deserialize, DeserializeOwned};
use serde_json::{Map, Value};

use super::grant::{Grant, Principal};
use super::rights::{Right, Rights};

pub(crate) type Claims = Map<String, Value>;

/// The claims that hold a ticket back, and so must never be passed over by mistake.
const LIMITS: [&str; 5] = ["prefix", "path", "max_size", "types", "rights"];
/// What `aud` calls this server.
pub(crate) const AUDIENCE: &str = "forebay";
/// How far the signer's clock may be ahead of this one, for `nbf`.
const LEEWAY_SECONDS: f64 = 60.0;
/// The years 2001 to 2255, in seconds. Programs give a ticket that is to last for ever a later `exp`.
const PLAUSIBLE_TIMES: Range<f64> = 1e9..9e9;

pub(super) enum Fault {
    /// So long ago.
    Expired(humantime::FormattedDuration),
    Invalid(String),
}

/// What `claims` allow at the time `now`.
pub(super) fn read(claims: Claims, principal: Principal, now: SystemTime) -> Result<Grant, Fault> {
    match principal {
        Principal::Ticket => check_addressee(&claims)?,
        _ => check_audience(&claims)?,
    }
    let now = now
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default()
        .as_secs_f64();
    let expires = claim::<f64>(&claims, "exp")?;
    match expires {
        None if principal == Principal::Ticket => {
            return Err(Fault::Invalid("it has no exp claim".into()));
        }
        Some(expires) if now >= expires => return Err(Fault::Expired(span(now - expires))),
        _ => expires.map_or(Ok(()), check_unit)?,
    }
    if let Some(begins) =
        claim::<f64>(&claims, "nbf")?.filter(|&begins| now + LEEWAY_SECONDS < begins)
    {
        return Err(Fault::Invalid(format!(
            "its nbf claim lies {} ahead",
            span(begins - now)
        )));
    }
    grant(claims, principal, expires)
}

/// Refuses a JWT that was signed for another purpose, as a login is.
pub(super) fn check_addressee(claims: &Claims) -> Result<(), Fault> {
    check_audience(claims)?;
    let has = |name: &&str| claims.get(*name).is_some_and(|value| !value.is_null());
    if LIMITS.iter().chain(&["meta", "aud"]).any(has) {
        return Ok(());
    }
    // A null or misspelt limit is the likelier cause, and has its own words.
    check_limits(claims)?;
    Err(Fault::Invalid(format!(
        "it has none of forebay's claims, and so may be meant for something else; add \"aud\": \"{AUDIENCE}\""
    )))
}

/// RFC 7519, 4.1.3: `aud` is one name or an array of them, and one must be this server's.
fn check_audience(claims: &Claims) -> Result<(), Fault> {
    match claims.get("aud") {
        None | Some(Value::Null) => Ok(()),
        Some(Value::Array(names)) if names.iter().any(|name| name == AUDIENCE) => Ok(()),
        Some(name) if name == AUDIENCE => Ok(()),
        Some(_) => Err(Fault::Invalid(format!(
            "its aud claim is neither \"{AUDIENCE}\" nor an array that holds it"
        ))),
    }
}

fn check_unit(expires: f64) -> Result<(), Fault> {
    for (scale, unit) in [(1e3, "milli"), (1e6, "micro"), (1e9, "nano")] {
        if PLAUSIBLE_TIMES.contains(&(expires / scale)) {
            let fault = format!("it is in {unit}seconds, and must be in seconds");
            return Err(bad_claim("exp", fault));
        }
    }
    Ok(())
}

/// Refuses a limit that is null, as a back end's unset variable is, or is there only as `maxSize` is.
fn check_limits(claims: &Claims) -> Result<(), Fault> {
    fn letters(name: &str) -> impl Iterator<Item = char> {
        let letters = name.chars().filter(|c| c.is_alphanumeric());
        letters.map(|c| c.to_ascii_lowercase())
    }
    for name in LIMITS {
        let is_misspelt = |key: &&String| letters(key).eq(letters(name));
        match claims.get(name) {
            Some(Value::Null) => {
                return Err(bad_claim(
                    name,
                    "it is null; give it a value, or leave it out",
                ));
            }
            None if let Some(key) = claims.keys().find(is_misspelt) => {
                return Err(Fault::Invalid(format!(
                    "its claim {key:?} must be spelt {name}"
                )));
            }
            _ => {}
        }
    }
    Ok(())
}

fn grant(mut claims: Claims, principal: Principal, expires: Option<f64>) -> Result<Grant, Fault> {
    check_limits(&claims)?;
    let prefix = claim::<String>(&claims, "prefix")?
        .map(|prefix| StorePath::new(prefix.strip_suffix('/').unwrap_or(&prefix)))
        .transpose()
        .map_err(|problem| bad_claim("prefix", problem.detail()))?;
    let path = claim::<String>(&claims, "path")?
        .map(|path| StorePath::new(&path))
        .transpose()
        .map_err(|problem| bad_claim("path", problem.detail()))?;
    if let (Some(path), Some(prefix)) = (&path, &prefix)
        && !path.starts_with(prefix)
    {
        return Err(bad_claim(
            "path",
            "it lies outside the prefix; both start from files/",
        ));
    }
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
        principal,
        expires,
        path,
        rights: list::<Right>(&claims, "rights")?.map_or(Right::Create.into(), Rights::from_iter),
        prefix,
        max_size: claim(&claims, "max_size")?,
        types: types.unwrap_or_default(),
        meta: claims.remove("meta").filter(|meta| !meta.is_null()),
    })
}

fn claim<T: DeserializeOwned>(claims: &Claims, name: &str) -> Result<Option<T>, Fault> {
    Option::<T>::deserialize(claims.get(name).unwrap_or(&Value::Null))
        .map_err(|error| bad_claim(name, error))
}

/// An array, or its items in a string with commas between them.
fn list<T: DeserializeOwned>(claims: &Claims, name: &str) -> Result<Option<Vec<T>>, Fault> {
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

fn bad_claim(name: &str, fault: impl std::fmt::Display) -> Fault {
    Fault::Invalid(format!("its {name} claim is wrong: {fault}"))
}
