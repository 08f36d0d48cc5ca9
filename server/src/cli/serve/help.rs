//! How `forebay serve --help` is laid out: the flags that most people need, and then the rest by job.

use clap::Command;

/// The first has no heading, and so shares "Options" with `--config`.
const GROUPS: [(Option<&str>, &str); 11] = [
    (None, "dir listen token-file anonymous max-file-size"),
    (
        Some("Who may upload (beyond loopback, give one of these, --token-file or --anonymous)"),
        "token ticket-secret ticket-secret-file approve",
    ),
    (
        Some("Serving a web application"),
        "cors-origin cors-credentials reply-from application-timeout secret-fields",
    ),
    (
        Some("HTTPS and proxies"),
        "tls-cert tls-key public-url trusted-proxy http2",
    ),
    (Some("Live video and deleting old files"), "live keep"),
    (
        Some("Choosing and naming files"),
        "allow-type allow-ext on-reject name-template checksum resumable-expiry inflate default-charset allow-pieces",
    ),
    (
        Some("Telling your application of each file"),
        "webhook webhook-secret webhook-secret-file webhook-timeout webhook-refusals",
    ),
    (
        Some("Shipping to S3, and several nodes"),
        "ship spool ship-checksum",
    ),
    (
        Some("Limits on a request"),
        "max-request-size max-files max-parts max-field-size max-fields-size idle-timeout head-timeout min-rate",
    ),
    (
        Some("Limits on the server"),
        "max-connections max-connections-per-client min-free-space memory-limit memory-budget",
    ),
    (
        Some("Running, tuning and load tests"),
        "log shutdown-grace journal-retention workers sync io raw-path discard",
    ),
];

const AFTER_HELP: &str = "\
Each flag is also a variable (FOREBAY_MAX_FILE_SIZE=2GiB) and a key in --config (max-file-size = \"2GiB\"). \
A flag outranks a variable, and that a key. Sizes and times take units (500MB, 2GiB, 30s), or are bytes and seconds.

Examples:
  forebay serve
  forebay serve --listen :8080 --anonymous create --max-file-size 2GiB
  forebay serve --listen :443 --tls-cert chain.pem --tls-key key.pem --token-file token
  forebay serve --ticket-secret-file secret --anonymous read --live live --keep live=10m
  forebay serve --ship s3://media/uploads --spool --webhook https://app.example.com/stored";

pub(crate) fn arrange(mut serve: Command) -> Command {
    let flags = GROUPS
        .into_iter()
        .flat_map(|(heading, flags)| flags.split(' ').map(move |flag| (heading, flag)));
    // clap orders the headings by their flags, and moves a flag that is changed to the end.
    for (order, (heading, flag)) in flags.enumerate() {
        serve = serve.mut_arg(flag.replace('-', "_"), |arg| {
            arg.help_heading(heading).display_order(order)
        });
    }
    serve.after_help(AFTER_HELP)
}
