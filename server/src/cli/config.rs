//! The three sources of a setting: the command line, then the environment, then the TOML file.
//!
//! The last two are turned into flags, so every flag of `forebay serve` works in all three and is
//! parsed by the same code. Another subcommand takes those that it shares with `serve`.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, bail, ensure};
use clap::builder::{BoolishValueParser, TypedValueParser};
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command};
use toml::Value;

use crate::settings::{read_text, units};

const ENV_PREFIX: &str = "FOREBAY_";

/// One setting from the environment or the file.
struct Setting {
    long: String,
    flags: Vec<OsString>,
    /// The variable, or the file and key.
    source: String,
}

impl Setting {
    /// A secret and its `-file` twin are one setting, so either outranks both in a lower source.
    fn is_for(&self, long: &str) -> bool {
        self.long.trim_end_matches("-file") == long.trim_end_matches("-file")
    }
}

/// The settings in force that did not come from the command line.
#[derive(Default)]
pub(crate) struct Sources(Vec<Setting>);

impl Sources {
    /// Errors speak of flags. This says where those that `error` names were set.
    pub(crate) fn explain(&self, error: anyhow::Error) -> anyhow::Error {
        let text = format!("{error:#}");
        let words = text.split(|c: char| !c.is_ascii_alphanumeric() && c != '-');
        let longs = words.filter_map(|word| word.strip_prefix("--"));
        let is_named = |setting: &&Setting| longs.clone().any(|long| setting.is_for(long));
        let named = self.0.iter().filter(is_named);
        let sources: Vec<_> = named.map(|setting| setting.source.as_str()).collect();
        match sources.is_empty() {
            true => error,
            false => error.context(sources.join(" and ")),
        }
    }
}

/// Parses the process's arguments. It exits on `--help` and on a fault in the command line itself.
pub(crate) fn matches(
    mut cli: Command,
    notices: &mut Vec<String>,
) -> anyhow::Result<(ArgMatches, Sources)> {
    let mut words: Vec<OsString> = std::env::args_os().collect();
    let parsed = cli.clone().get_matches_from(&words);
    cli.build();
    let (name, given) = parsed.subcommand().context("no subcommand")?;
    let find = |name| cli.find_subcommand(name).context("no such subcommand");
    let (serve, command) = (find("serve")?, find(name)?);
    let mut longs = command.get_arguments().filter_map(Arg::get_long);
    if !longs.any(|long| flag(serve, long).is_some()) {
        // It takes no setting, so a faulty one must not stop it.
        return Ok((parsed, Sources::default()));
    }

    let file = given.get_one::<PathBuf>("config").cloned();
    let file = file.or_else(|| std::env::var_os("FOREBAY_CONFIG").map(PathBuf::from));
    let mut from_file = file.map_or(Ok(Vec::new()), |file| read_file(serve, &file))?;
    let mut in_force = read_environment(serve, notices)?;
    from_file.retain(|key| !in_force.iter().any(|variable| variable.is_for(&key.long)));
    in_force.extend(from_file);
    in_force.retain(|setting| flag(command, &setting.long).is_some());
    for arg in command.get_arguments() {
        if given.value_source(arg.get_id().as_str()) == Some(ValueSource::CommandLine) {
            in_force.retain(|setting| !arg.get_long().is_some_and(|long| setting.is_for(long)));
        }
    }
    words.extend(in_force.iter().flat_map(|setting| setting.flags.clone()));
    let matches = cli.clone().try_get_matches_from(words).map_err(reason)?;
    if let Some((_, settings)) = matches.subcommand() {
        notices.extend(times_in_months(command, settings));
    }
    Ok((matches, Sources(in_force)))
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

/// The flag that a key or a variable stands for. Their words may be joined by `-` or `_`.
fn flag<'c>(command: &'c Command, key: &str) -> Option<&'c Arg> {
    let long = key.replace('_', "-");
    let mut flags = command.get_arguments();
    flags.find(|arg| arg.get_long() == Some(&long) && !matches!(key, "help" | "config"))
}

fn read_environment(serve: &Command, notices: &mut Vec<String>) -> anyhow::Result<Vec<Setting>> {
    let mut settings = Vec::new();
    for (name, value) in std::env::vars_os() {
        let name = name.to_string_lossy();
        let Some(key) = name.strip_prefix(ENV_PREFIX).filter(|&key| key != "CONFIG") else {
            continue;
        };
        match flag(serve, &key.to_ascii_lowercase()) {
            Some(arg) => {
                let source = name.into_owned();
                settings.push(setting(serve, arg, vec![value], &source).context(source)?)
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
    let text = read_text("config", path)?;
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    // The parser's own report quotes the line, which may hold a secret.
    let table: toml::Table = text.parse().map_err(|error: toml::de::Error| {
        let start = error.span().map_or(0, |span| span.start);
        let line = text[..text.floor_char_boundary(start)].split('\n').count();
        let pair = text.lines().nth(line - 1).unwrap_or("").split_once('=');
        let key = pair.map(|(key, _)| key.trim());
        let key = key.filter(|key| flag(serve, key).is_some());
        let key = key.map(|key| format!(", key {key}")).unwrap_or_default();
        anyhow!("{file}, line {line}{key}: {}", error.message())
    })?;
    let read = |(key, value): (&String, &Value)| {
        let arg = flag(serve, key).with_context(|| {
            format!("{file}: unknown key {key:?}; the keys are the flags in `forebay serve --help`, without the dashes in front")
        })?;
        let source = format!("{file}, key {key}");
        texts(arg, value)
            .and_then(|values| setting(serve, arg, values, &source))
            .context(source)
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

/// Tries the values on their own, so that the error for a bad one can name its source.
fn setting(
    serve: &Command,
    arg: &Arg,
    values: Vec<OsString>,
    source: &str,
) -> anyhow::Result<Setting> {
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
    Ok(Setting {
        long,
        flags,
        source: source.to_owned(),
    })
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
