//! The command as results show it: fit for a shell, and without credentials.
//!
//! It is rebuilt from what the parser understood, so no spelling of a flag can slip through.

use super::command_line::Given;

pub(crate) const REDACTED: &str = "REDACTED";

/// A name is secret if it has one of these anywhere. Hiding too much does no harm.
const SECRET_STEMS: [&str; 21] = [
    "access",
    "assertion",
    "auth",
    "bearer",
    "cookie",
    "cred",
    "csrf",
    "hmac",
    "jwt",
    "key",
    "nonce",
    "pass",
    "policy",
    "private",
    "pwd",
    "saml",
    "secret",
    "sess",
    "sig",
    "token",
    "xsrf",
];
/// These are too short to look for within other words.
const SECRET_WORDS: [&str; 7] = ["code", "otp", "pin", "pw", "sas", "sid", "totp"];
/// Two schemes of authentication, a JSON Web Token and a PEM block, under any name.
const SECRET_STARTS: [&str; 4] = ["basic ", "bearer ", "eyj", "-----begin"];

pub(crate) fn command(given: &[Given]) -> String {
    let mut words = vec![env!("CARGO_PKG_NAME").to_owned()];
    for Given { arg, value } in given {
        let value = match arg.get_id().as_str() {
            "url" => url(value),
            "user" => REDACTED.into(),
            "header" => pair(value, ':'),
            "field" | "form_string" => pair(value, '='),
            _ => value.clone(),
        };
        // Quoting fails only at a NUL, which no argument can hold.
        let quoted = shlex::try_quote(&value).unwrap_or_default();
        let Some(long) = arg.get_long() else {
            words.push(quoted.into());
            continue;
        };
        let flag = arg
            .get_short()
            .map_or(format!("--{long}"), |short| format!("-{short}"));
        words.push(match arg.get_action().takes_values() {
            false => flag,
            true if value.starts_with('-') => format!("--{long}={quoted}"),
            true => format!("{flag} {quoted}"),
        });
    }
    words.join(" ")
}

/// A header or a field.
fn pair(text: &str, separator: char) -> String {
    let Some((name, value)) = text.split_once(separator) else {
        return REDACTED.into();
    };
    let start = value.trim_start().to_ascii_lowercase();
    let is_secret =
        is_secret_name(name) || SECRET_STARTS.iter().any(|secret| start.starts_with(secret));
    let value = url(value);
    // JSON and lists of parameters have names of their own.
    let inner_names = value.rsplit_once(['=', ':']).map_or("", |(names, _)| names);
    if is_secret || is_secret_name(inner_names) {
        let space = if separator == ':' { " " } else { "" };
        return format!("{name}{separator}{space}{REDACTED}");
    }
    format!("{name}{separator}{value}")
}

fn is_secret_name(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    let mut words = name.split(|c: char| !c.is_ascii_alphabetic());
    SECRET_STEMS.iter().any(|stem| name.contains(stem))
        || words.any(|word| SECRET_WORDS.contains(&word))
}

/// Without user part, query and fragment. Text that is no URL stays as it is.
fn url(text: &str) -> String {
    let Some((scheme, rest)) = text.split_once("://") else {
        return text.into();
    };
    let (rest, tail) = rest.split_at(rest.find(['?', '#']).unwrap_or(rest.len()));
    let authority = rest.split('/').next().unwrap_or_default();
    let rest = authority
        .rfind('@')
        .map_or(rest.into(), |at| format!("{REDACTED}{}", &rest[at..]));
    let tail = tail
        .chars()
        .next()
        .map_or(String::new(), |mark| format!("{mark}{REDACTED}"));
    format!("{scheme}://{rest}{tail}")
}
