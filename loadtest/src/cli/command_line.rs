//! The command line as the parser understood it, however its flags were spelled.

use clap::parser::ValueSource;
use clap::{ArgMatches, CommandFactory, FromArgMatches};

use super::args::Args;

pub(crate) struct CommandLine {
    pub(crate) args: Args,
    /// In the order given, which `Args` does not keep between different flags.
    pub(crate) given: Vec<Given>,
}

/// One use of a flag, or the URL.
pub(crate) struct Given {
    pub(crate) arg: clap::Arg,
    pub(crate) value: String,
}

impl CommandLine {
    pub(crate) fn parse() -> Result<Self, clap::Error> {
        let mut parser = Args::command();
        let matches = parser.try_get_matches_from_mut(std::env::args_os())?;
        Ok(Self {
            args: Args::from_arg_matches(&matches)?,
            given: given(&parser, &matches),
        })
    }
}

fn given(parser: &clap::Command, matches: &ArgMatches) -> Vec<Given> {
    let mut given = Vec::new();
    for arg in parser.get_arguments() {
        let id = arg.get_id().as_str();
        if matches.value_source(id) != Some(ValueSource::CommandLine) {
            continue;
        }
        let places = matches.indices_of(id).into_iter().flatten();
        for (place, value) in places.zip(matches.get_raw(id).into_iter().flatten()) {
            let (arg, value) = (arg.clone(), value.to_string_lossy().into());
            given.push((place, Given { arg, value }));
        }
    }
    given.sort_by_key(|(place, _)| *place);
    given.into_iter().map(|(_, given)| given).collect()
}
