//! A run's load, in words.

use crate::cli::args::Mode;
use crate::content::Content;
use crate::load::Load;
use crate::plan::Plan;
use crate::units::{show_bytes, show_count, show_number, show_share};

pub(super) fn load(plan: &Plan, load: &Load) -> String {
    let args = &plan.args;
    let files = show_count(args.files as u64, "file");
    let mut words = vec![
        match args.mode {
            Mode::Multipart => format!("multipart {}", plan.method),
            Mode::Raw => format!("raw {}", plan.method),
            Mode::Tus => "tus".into(),
        },
        match plan.real_files.len() {
            0 => format!("{files} of {}", args.size),
            count => format!("{files} of the {count} given"),
        },
        match args.http2 {
            true => format!(
                "{} with {} each",
                show_count(load.connections as u64, "HTTP/2 connection"),
                show_count(load.streams as u64, "stream")
            ),
            false => show_count(load.connections as u64, "connection"),
        },
    ];
    words.extend(args.chunked.then(|| "chunked".into()));
    words.extend(
        load.rate
            .map(|rate| format!("{} due a second", show_number(rate))),
    );
    let each = if args.http2 { "a connection" } else { "each" };
    words.extend(
        args.bandwidth
            .map(|cap| format!("at most {}/s {each}", show_bytes(cap as f64))),
    );
    words.join(", ")
}

/// What else shapes the load.
pub(super) fn load_details(plan: &Plan) -> String {
    let args = &plan.args;
    let real_bytes = plan
        .real_files
        .iter()
        .map(|file| Content::Real(file).size() as f64);
    let words = [
        args.uploads.map(|count| show_count(count, "upload")),
        args.duration
            .map(|time| format!("for {}", humantime::format_duration(time))),
        (!plan.real_files.is_empty())
            .then(|| format!("{} in the given files", show_bytes(real_bytes.sum()))),
        (!plan.fields.is_empty()).then(|| show_count(plan.fields.len() as u64, "field")),
        args.chunk_size
            .map(|bytes| format!("in chunks of {}", show_bytes(bytes as f64))),
        (args.abort > 0.0).then(|| format!("{} aborted", show_share(args.abort))),
        args.no_keepalive.then(|| "no keep-alive".into()),
        plan.target.is_https.then(|| "over TLS".into()),
    ];
    words.into_iter().flatten().collect::<Vec<_>>().join(", ")
}
