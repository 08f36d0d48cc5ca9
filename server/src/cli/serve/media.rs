//! The flags for live media: where viewers may follow a file, and how long files are kept.

use std::time::Duration;

use anyhow::ensure;
use clap::Args;
use forebay_engine::{Builder, Keep, StorePath};

use crate::settings::units;

#[derive(Args)]
pub(crate) struct MediaFlags {
    /// Below these folders, a GET follows a file while it arrives, and a DELETE removes the folder
    /// that it empties; / is the whole store
    #[arg(long, value_name = "FOLDER", value_delimiter = ',', value_parser = Folder::parse)]
    live: Vec<Folder>,
    /// Delete files this long after they were stored, as in 30d,live=10m,live/best=forever; the
    /// longest matching folder decides
    #[arg(long, value_name = "[FOLDER=]AGE", value_delimiter = ',', value_parser = KeepRule::parse)]
    keep: Vec<KeepRule>,
}

/// `None` is the top.
#[derive(Clone, PartialEq)]
struct Folder(Option<StorePath>);

impl Folder {
    fn parse(text: &str) -> Result<Self, String> {
        match text.trim().trim_matches('/') {
            _ if text.trim().is_empty() => Err("the folder is empty; the whole store is /".into()),
            "" | "." => Ok(Self(None)),
            path if path.contains(['*', '\\']) => {
                Err("give a folder below files/, such as live/sport, with no wildcard".into())
            }
            path => StorePath::new(path)
                .map(|path| Self(Some(path)))
                .map_err(|problem| problem.detail().to_owned()),
        }
    }
}

impl std::fmt::Display for Folder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.0 {
            Some(path) => write!(f, "files/{path}/"),
            None => f.write_str("files/"),
        }
    }
}

#[derive(Clone)]
struct KeepRule {
    folder: Folder,
    age: Duration,
    /// As it was written.
    text: String,
}

impl KeepRule {
    fn parse(text: &str) -> Result<Self, String> {
        let (folder, age) = text.rsplit_once('=').unwrap_or(("/", text));
        Ok(Self {
            folder: Folder::parse(folder)?,
            age: match age.trim() {
                "forever" => Duration::MAX,
                age => units::positive_time(age).map_err(|fault| {
                    format!("the age is not usable: {fault}. A rule is like 7d, or live=10m")
                })?,
            },
            text: age.trim().to_owned(),
        })
    }

    fn describe(&self) -> String {
        match self.age {
            Duration::MAX => format!("{} for ever", self.folder),
            age => format!("{} for {}", self.folder, humantime::format_duration(age)),
        }
    }
}

impl MediaFlags {
    pub(crate) fn check(
        &self,
        discard: bool,
        spool: bool,
        notices: &mut Vec<String>,
    ) -> anyhow::Result<()> {
        ensure!(
            !discard || (self.live.is_empty() && self.keep.is_empty()),
            "--discard stores nothing, so --live and --keep have no files to work on"
        );
        ensure!(
            !spool || self.keep.is_empty(),
            "--keep expires files on this disk, and with --spool they are in the bucket; \
             leave --keep out, and give the bucket lifecycle rules"
        );
        for (index, KeepRule { folder, text, .. }) in self.keep.iter().enumerate() {
            ensure!(
                self.keep[..index]
                    .iter()
                    .all(|other| other.folder != *folder),
                "--keep gives two ages for {folder}"
            );
            if units::has_capital_m(text) {
                notices.push(format!("in --keep {text}, M means months; minutes are m"));
            } else if text.parse::<f64>().is_ok() {
                notices.push(format!(
                    "--keep {text} is in seconds; days are written {text}d"
                ));
            }
        }
        let kept = self.keep.iter().map(|rule| ("keep", &rule.folder));
        for (flag, folder) in kept.chain(self.live.iter().map(|folder| ("live", folder))) {
            if folder.to_string().starts_with("files/files/") {
                notices.push(format!(
                    "--{flag} names {folder}; folders are given without files/"
                ));
            }
        }
        Ok(())
    }

    pub(crate) fn add_live_folders(&self, builder: Builder) -> Builder {
        let folders = self.live.iter().map(|folder| folder.0.clone());
        folders.fold(builder, Builder::live_folder)
    }

    pub(crate) fn keep(&self) -> Option<Keep> {
        let add = |keep: Keep, rule: &KeepRule| keep.folder(rule.folder.0.clone(), rule.age);
        (!self.keep.is_empty()).then(|| self.keep.iter().fold(Keep::default(), add))
    }

    /// The banner's lines, each a label and its text.
    pub(crate) fn describe(&self) -> impl Iterator<Item = (&'static str, String)> {
        let live: Vec<_> = self.live.iter().map(Folder::to_string).collect();
        let keep: Vec<_> = self.keep.iter().map(KeepRule::describe).collect();
        [("live", live.join(", ")), ("keep", keep.join(", "))]
            .into_iter()
            .filter(|(_, text)| !text.is_empty())
    }
}
