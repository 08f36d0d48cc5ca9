//! The flags that bound requests, connections, memory and the disk.

use std::num::NonZeroUsize;
use std::time::Duration;

use clap::{Arg, ArgMatches, CommandFactory, Parser};
use forebay_engine::Builder;
use forebay_engine::form::Limits;

use crate::settings::units;

#[derive(Parser)]
pub(super) struct LimitFlags {
    /// The largest request body
    #[arg(long, value_name = "SIZE", default_value = "1TiB", value_parser = units::upload_size)]
    max_request_size: u64,
    /// The largest file
    #[arg(long, value_name = "SIZE", default_value = "1TiB", value_parser = units::upload_size)]
    pub(super) max_file_size: u64,
    /// The most parts in a request
    #[arg(long, value_name = "N", default_value = "20000")]
    max_parts: usize,
    /// The most files in a request
    #[arg(long, value_name = "N", default_value = "10000")]
    max_files: usize,
    /// The largest field
    #[arg(long, value_name = "SIZE", default_value = "1MiB", value_parser = units::memory_size)]
    max_field_size: usize,
    /// The most bytes in all fields of a request
    #[arg(long, value_name = "SIZE", default_value = "8MiB", value_parser = units::memory_size)]
    max_fields_size: usize,
    /// Each worker's memory for large heads, fields and receipts, with 503 beyond it
    /// [default: 32MiB, or more where the limits above need it]
    #[arg(long, value_name = "SIZE", value_parser = units::memory_size)]
    memory_budget: Option<usize>,
    /// The memory that buffers, sockets and requests are sized to fit in [default: the container's
    /// limit, or the machine's memory]
    #[arg(long, value_name = "SIZE", value_parser = units::memory_size)]
    memory_limit: Option<usize>,
    /// How long a client may send nothing
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = units::positive_time)]
    idle_timeout: Duration,
    /// How long a request head may take, and never longer than --idle-timeout
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = units::positive_time)]
    head_timeout: Duration,
    /// The bytes a second that a body must average, with --idle-timeout as leeway; 0 for no minimum
    #[arg(long, value_name = "SIZE", default_value = "256", value_parser = units::rate)]
    min_rate: u64,
    /// The most open connections, with 503 beyond it [default: 20000, or three quarters of the
    /// descriptor limit]
    #[arg(long, value_name = "N")]
    max_connections: Option<NonZeroUsize>,
    /// The most connections from one address or IPv6 /64, with 429 beyond it [default: no limit]
    #[arg(long, value_name = "N")]
    pub(super) max_connections_per_client: Option<NonZeroUsize>,
    /// The disk space that uploads must leave free, or get 507
    #[arg(long, value_name = "SIZE", default_value = "4MiB", value_parser = units::size)]
    min_free_space: u64,
}

impl LimitFlags {
    /// Enough for one request at its limits, so that raising a limit does not end in a 503.
    fn needed_memory(&self) -> usize {
        let entries = self
            .max_files
            .saturating_mul(1024)
            .saturating_add(self.max_parts.saturating_mul(128));
        self.max_fields_size
            .saturating_mul(2)
            .saturating_add(entries)
            .max(32 << 20)
    }

    pub(super) fn of_forms(&self) -> Limits {
        Limits::default()
            .setting_prefix("--")
            .max_request_size(self.max_request_size)
            .max_file_size(self.max_file_size)
            .max_parts(self.max_parts)
            .max_files(self.max_files)
            .max_field_size(self.max_field_size)
            .max_fields_size(self.max_fields_size)
    }

    /// Sets all but those of forms.
    pub(super) fn apply(&self, builder: Builder) -> Builder {
        let mut builder = builder
            .memory_budget(self.memory_budget.unwrap_or_else(|| self.needed_memory()))
            .idle_timeout(self.idle_timeout)
            .head_timeout(self.head_timeout)
            .min_rate(self.min_rate)
            .min_free_space(self.min_free_space);
        if let Some(bytes) = self.memory_limit {
            builder = builder.memory_limit(bytes);
        }
        if let Some(connections) = self.max_connections {
            builder = builder.max_connections(connections.get());
        }
        if let Some(connections) = self.max_connections_per_client {
            builder = builder.max_connections_per_client(connections.get());
        }
        builder
    }

    /// A note on each limit that is 0.
    pub(super) fn zeros(&self) -> impl Iterator<Item = String> {
        [
            ("max-parts", self.max_parts, "every form"),
            ("max-files", self.max_files, "every file"),
            (
                "max-field-size",
                self.max_field_size,
                "every field that has a value",
            ),
            ("max-fields-size", self.max_fields_size, "every field"),
            (
                "memory-budget",
                self.memory_budget.unwrap_or(1),
                "every large head or form",
            ),
        ]
        .into_iter()
        .filter(|&(_, limit, _)| limit == 0)
        .map(|(flag, _, what)| format!("--{flag} 0 refuses {what}; it does not mean no limit"))
    }

    /// Those in `given` that differ from their defaults, each as its flag and value.
    pub(super) fn changed(given: &ArgMatches) -> Vec<String> {
        let command = Self::command();
        let defaults = command.clone().get_matches_from([""]);
        let changed =
            |arg| shown(arg, given).filter(|own| shown(arg, &defaults).as_ref() != Some(own));
        command.get_arguments().filter_map(changed).collect()
    }
}

/// A limit's flag and value, spelt in one way however it was given.
fn shown(arg: &Arg, settings: &ArgMatches) -> Option<String> {
    let text = settings.get_raw(arg.get_id().as_str())?.next()?.to_str()?;
    let value = match arg.get_value_names()?.first()?.as_str() {
        "SIZE" => units::show_size(units::rate(text).ok()?),
        "TIME" => humantime::format_duration(units::time(text).ok()?).to_string(),
        _ => text.parse::<usize>().ok()?.to_string(),
    };
    Some(format!("{} {value}", arg.get_long()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_limit_is_named_when_it_is_changed_and_only_then() {
        let changed = |flag: String| {
            LimitFlags::changed(&LimitFlags::command().get_matches_from(["", &flag]))
        };
        for arg in LimitFlags::command().get_arguments() {
            let flag = arg.get_long().unwrap();
            let unit = if flag.ends_with("timeout") { "s" } else { "" };
            assert_eq!(changed(format!("--{flag}=7")), [format!("{flag} 7{unit}")]);
        }
        assert_eq!(changed("--max-file-size=1024GiB".into()), [""; 0]);
    }
}
