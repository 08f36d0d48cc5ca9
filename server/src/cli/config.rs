//! The three sources of a setting: the command line, then the environment, then the TOML file.
//!
//! The last two are turned into flags, so every flag of `forebay serve` works in all three and is
//! parsed by the same code. Another subcommand takes those that it shares with `serve`.

use std::collections::HashSet;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use clap::builder::{BoolishValueParser, TypedValueParser};
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command};
use toml::Value;

use crate::settings::units;

const ENV_PREFIX: &str = "FOREBAY_";

/// One setting from the environment or the file.
struct Setting {
    long: String,
    flags: Vec<OsString>,
}

/// Parses the process's arguments. It exits on `--help` and on a fault in the command line itself.
pub(crate) fn matches(mut cli: Command, notices: &mut Vec<String>) -> anyhow::Result<ArgMatches> {
    let mut words: Vec<OsString> = std::env::args_os().collect();
    let parsed = cli.clone().get_matches_from(&words);
    cli.build();
    let (name, given) = parsed.subcommand().context("no subcommand")?;
    let find = |name| cli.find_subcommand(name).context("no such subcommand");
    let (serve, command) = (find("serve")?, find(name)?);
    let mut longs = command.get_arguments().filter_map(Arg::get_long);
    if !longs.any(|long| flag(serve, long).is_some()) {
        // It takes no setting, so a faulty one must not stop it.
        return Ok(parsed);
    }

    let file = given.get_one::<PathBuf>("config").cloned();
    let file = file.or_else(|| std::env::var_os("FOREBAY_CONFIG").map(PathBuf::from));
    let from_file = file.map(|file| read_file(serve, &file)).transpose()?;
    let layers = [
        read_environment(serve, notices)?,
        from_file.unwrap_or_default(),
    ];

    let mut settled: HashSet<&str> = command
        .get_arguments()
        .filter(|arg| given.value_source(arg.get_id().as_str()) == Some(ValueSource::CommandLine))
        .filter_map(Arg::get_long)
        .map(subject)
        .collect();
    for layer in &layers {
        let applies = |setting: &&Setting| {
            !settled.contains(subject(&setting.long)) && flag(command, &setting.long).is_some()
        };
        words.extend(
            layer
                .iter()
                .filter(applies)
                .flat_map(|setting| setting.flags.clone()),
        );
        settled.extend(layer.iter().map(|setting| subject(&setting.long)));
    }
    let matches = cli.clone().try_get_matches_from(words).map_err(reason)?;
    if let Some((_, settings)) = matches.subcommand() {
        notices.extend(times_in_months(command, settings));
    }
    Ok(matches)
}

fn times_in_months(command: &Command, settings: &ArgMatches) -> impl Iterator<Item = String> {
    let times = command
        .get_arguments()
        .filter(|arg| arg.get_value_names().is_some_and(|names| names == ["TIME"]));
    times.filter_map(|arg| {
        let (flag, text) = (
            arg.get_long()?,
            settings.get_raw(arg.get_id().as_str())?.next()?.to_str()?,
        );
        units::has_capital_m(text)
            .then(|| format!("in --{flag} {text}, M means months; minutes are m"))
    })
}

/// A secret and its `-file` twin are one setting, so either outranks both in a lower source.
fn subject(long: &str) -> &str {
    long.strip_suffix("-file").unwrap_or(long)
}

fn flag<'c>(command: &'c Command, long: &str) -> Option<&'c Arg> {
    let is_setting = !matches!(long, "help" | "config");
    command
        .get_arguments()
        .find(|arg| is_setting && arg.get_long() == Some(long))
}

fn read_environment(serve: &Command, notices: &mut Vec<String>) -> anyhow::Result<Vec<Setting>> {
    let mut settings = Vec::new();
    for (name, value) in std::env::vars_os() {
        let name = name.to_string_lossy();
        let Some(key) = name.strip_prefix(ENV_PREFIX).filter(|&key| key != "CONFIG") else {
            continue;
        };
        match flag(serve, &key.to_ascii_lowercase().replace('_', "-")) {
            Some(arg) => {
                settings.push(setting(serve, arg, vec![value]).context(name.into_owned())?)
            }
            // No error, since Kubernetes sets FOREBAY_PORT and more for a service of this name.
            None => notices.push(format!(
                "{name} in the environment is not a setting, and is ignored"
            )),
        }
    }
    Ok(settings)
}

fn read_file(serve: &Command, path: &Path) -> anyhow::Result<Vec<Setting>> {
    let file = path.display();
    let bytes = std::fs::read(path).with_context(|| format!("cannot read --config {file}"))?;
    // A byte-order mark chooses UTF-8 or UTF-16, and is dropped.
    let (text, _, malformed) = encoding_rs::UTF_8.decode(&bytes);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    let line_at = |offset: usize| {
        text.bytes()
            .take(offset)
            .filter(|&byte| byte == b'\n')
            .count()
            + 1
    };
    if malformed {
        let line = line_at(text.find('\u{fffd}').unwrap_or(0));
        bail!("{file}, line {line}: the file is not UTF-8; save it as UTF-8");
    }
    // The parser's own report quotes the line, which may hold a secret.
    let table: toml::Table = text.parse().map_err(|error: toml::de::Error| {
        let line = line_at(error.span().map_or(0, |span| span.start));
        let key = text
            .lines()
            .nth(line - 1)
            .and_then(|line| line.split_once('='));
        let key = key
            .map(|(key, _)| key.trim())
            .filter(|key| flag(serve, &key.replace('_', "-")).is_some());
        let key = key.map(|key| format!(", key {key}")).unwrap_or_default();
        anyhow!("{file}, line {line}{key}: {}", error.message())
    })?;
    let read = |(key, value): (&String, &Value)| {
        let arg = flag(serve, &key.replace('_', "-")).with_context(|| {
            format!("{file}: unknown key {key:?}; the keys are the flags in `forebay serve --help`, without the dashes in front")
        })?;
        texts(arg, value)
            .and_then(|values| setting(serve, arg, values))
            .with_context(|| format!("{file}, key {key}"))
    };
    table.iter().map(read).collect()
}

fn texts(arg: &Arg, value: &Value) -> anyhow::Result<Vec<OsString>> {
    let is_switch = !arg.get_action().takes_values()
        || arg
            .get_possible_values()
            .iter()
            .any(|value| value.get_name() == "off");
    let text = |value: &Value| {
        Ok(OsString::from(match value {
            Value::String(text) => text.clone(),
            Value::Integer(number) => number.to_string(),
            Value::Float(number) => number.to_string(),
            Value::Boolean(on) if is_switch => if *on { "on" } else { "off" }.to_owned(),
            other => bail!("it cannot be of the type {}", other.type_str()),
        }))
    };
    match value {
        Value::Array(items) => {
            ensure!(
                matches!(arg.get_action(), ArgAction::Append),
                "it takes one value, not a list"
            );
            items.iter().map(text).collect()
        }
        single => Ok(vec![text(single)?]),
    }
}

/// Tries the values on their own, so that a fault is laid at its source's door.
fn setting(serve: &Command, arg: &Arg, values: Vec<OsString>) -> anyhow::Result<Setting> {
    let long = arg.get_long().unwrap_or_default().to_owned();
    let mut flags = Vec::new();
    for value in values {
        let mut word = OsString::from(format!("--{long}"));
        if arg.get_action().takes_values() {
            word.extend(["=".into(), value]);
        } else {
            let on = BoolishValueParser::new().parse_ref(serve, Some(arg), &value);
            if !on.map_err(|_| anyhow!("{value:?} is neither true nor false"))? {
                continue;
            }
        }
        flags.push(word);
    }
    serve
        .clone()
        .no_binary_name(true)
        .try_get_matches_from(&flags)
        .map_err(reason)?;
    Ok(Setting { long, flags })
}

/// clap's first paragraph, on one line.
fn reason(error: clap::Error) -> anyhow::Error {
    let text = error.to_string();
    let lines = text
        .trim_start_matches("error: ")
        .lines()
        .take_while(|line| !line.is_empty());
    anyhow!(lines.map(str::trim).collect::<Vec<_>>().join(" "))
}
