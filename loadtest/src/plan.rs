//! What a run will do: the command line, checked, with its files open and its server reached.

use std::time::Duration;

use anyhow::{Context, ensure};
use forebay_engine::multipart::PartLabel;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::cli::args::{Args, Mode};
use crate::cli::command_line::CommandLine;
use crate::cli::credentials::Credentials;
use crate::cli::fields::fields;
use crate::cli::redact;
use crate::content::{Content, Pool, RealFile};
use crate::judge::{Baseline, Requirement};
use crate::load::Load;
use crate::target::Target;
use crate::wire::{Endpoint, Trust, check_http2_head};

const DEFAULT_UPLOADS: u64 = 200;
const DEFAULT_STEP_TIME: Duration = Duration::from_secs(10);
const DEFAULT_CHUNK_BYTES: u64 = 64 << 10;

pub(crate) struct Plan {
    pub(crate) args: Args,
    /// Without its credentials.
    pub(crate) command: String,
    pub(crate) target: Target,
    pub(crate) credentials: Option<Credentials>,
    pub(crate) baseline: Option<Baseline>,
    pub(crate) endpoint: Endpoint,
    pub(crate) method: http::Method,
    pub(crate) fields: Vec<(String, String)>,
    /// One, or the steps of a ramp.
    pub(crate) loads: Vec<Load>,
    /// The size of chunks, if bodies are chunked.
    pub(crate) chunk_bytes: Option<u64>,
    /// Sets this run's names apart from those of other runs.
    pub(crate) run_id: u32,
    pool: &'static Pool,
    pub(crate) real_files: Vec<RealFile>,
}

/// One file of one upload.
pub(crate) struct Item<'a> {
    pub(crate) name: String,
    pub(crate) content: Content<'a>,
}

impl Plan {
    pub(crate) async fn new(command_line: CommandLine) -> anyhow::Result<Self> {
        check_flags(&command_line.args)?;
        let fields = fields(&command_line)?;
        let command = redact::command(&command_line.given);
        let mut args = command_line.args;
        let baseline = args.compare.as_deref().map(Baseline::read).transpose()?;
        let descriptor_limit = raise_descriptor_limit();
        let real_files = RealFile::open_all(&args.file)?;
        if args.uploads.is_none() && args.duration.is_none() {
            match args.ramp {
                Some(_) => args.duration = Some(DEFAULT_STEP_TIME),
                None => args.uploads = Some(DEFAULT_UPLOADS),
            }
        }
        let loads = Load::steps(&args)?;
        for load in &loads {
            ensure!(
                load.descriptors().saturating_add(real_files.len()) as u64 <= descriptor_limit,
                "{} connections need more than the {descriptor_limit} descriptors that `ulimit -Hn` allows",
                load.connections
            );
        }

        let method = args.method.clone().unwrap_or(match args.mode {
            Mode::Raw => http::Method::PUT,
            Mode::Multipart | Mode::Tus => http::Method::POST,
        });
        let credentials = args.user.as_deref().map(Credentials::new).transpose()?;
        let mut target = Target::new(&args.url, &args.header)?;
        if let Some(credentials) = &credentials {
            target.authorize(credentials)?;
        }
        if args.mode == Mode::Raw && method == http::Method::PUT {
            target.append_name_to_folder();
            let is_checked = args.verify || args.verify_dir.is_some();
            ensure!(
                !is_checked || target.varies() || args.uploads == Some(1),
                "each PUT would replace the last, so none could be verified; put {{id}} in the URL"
            );
        }
        if args.http2 {
            check_http2_head(&target.sample_head()).context("can't use --http2")?;
        }
        let trust = match &args.cacert {
            Some(path) => Trust::File(path),
            None if args.insecure => Trust::Anything,
            None => Trust::System,
        };
        let chunk_bytes = args.chunk_size.filter(|_| args.mode != Mode::Tus);
        let pool = Pool::new().context("can't make the pool of random bytes")?;
        // Connections refer to it until the process ends.
        let pool = &*Box::leak(Box::new(pool));
        Ok(Self {
            fields,
            endpoint: Endpoint::reach(&target, trust, pool, &args).await?,
            chunk_bytes: args
                .chunked
                .then(|| chunk_bytes.unwrap_or(DEFAULT_CHUNK_BYTES)),
            run_id: fastrand::u32(..),
            pool,
            args,
            command,
            target,
            credentials,
            baseline,
            method,
            loads,
            real_files,
        })
    }

    /// The files of upload number `n`. Sizes depend on `n` alone, so runs can be compared.
    pub(crate) fn items(&self, n: u64, id: &str) -> Vec<Item<'_>> {
        let mut random = fastrand::Rng::with_seed(n);
        let item = |index: usize| match self.real_files.len() {
            0 => Item {
                name: format!("load-{id}-{index}.bin"),
                content: Content::Generated {
                    pool: self.pool,
                    seed: fastrand::u64(..),
                    size: self.args.size.pick(&mut random),
                },
            },
            count => {
                let real = &self.real_files[(n as usize * self.args.files + index) % count];
                Item {
                    name: real.name.clone(),
                    content: Content::Real(real),
                }
            }
        };
        (0..self.args.files).map(item).collect()
    }
}

fn check_flags(args: &Args) -> anyhow::Result<()> {
    ensure!(
        args.mode == Mode::Multipart || args.files == 1,
        "--files needs --mode multipart"
    );
    ensure!(
        args.chunk_size.is_none() || args.chunked || args.mode == Mode::Tus,
        "--chunk-size needs --chunked or --mode tus"
    );
    ensure!(
        !args.no_keepalive || args.streams.get() == 1,
        "--no-keepalive gives each request its own connection, so --streams must be 1"
    );
    ensure!(
        args.files.max(args.fields) <= 1_000_000,
        "--files and --fields go up to 1000000"
    );
    ensure!(
        args.compare.is_some() || !args.require.iter().any(Requirement::is_relative),
        "a --require with a signed change, such as p99<+10%, needs --compare BEFORE.json"
    );
    PartLabel::field("")
        .content_type(&args.content_type)
        .context("can't use --content-type")?;
    if let Some(dir) = &args.verify_dir {
        dir.read_dir()
            .with_context(|| format!("can't read --verify-dir {}", dir.display()))?;
    }
    Ok(())
}

/// Returns the limit now in force.
fn raise_descriptor_limit() -> u64 {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let raised = setrlimit(
        Resource::Nofile,
        Rlimit {
            current: maximum,
            maximum,
        },
    );
    raised.map_or(current, |()| maximum).unwrap_or(u64::MAX)
}
