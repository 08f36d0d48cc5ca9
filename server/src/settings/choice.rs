//! The parser for a flag whose values are a few names.

use std::ffi::OsStr;

use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use clap::{Arg, Command};

/// Each name, with what it stands for. Spaces around a name are dropped, as after a list's comma.
#[derive(Clone)]
pub(crate) struct OneOf<T: 'static>(pub(crate) &'static [(&'static str, T)]);

impl<T: Copy + Send + Sync> TypedValueParser for OneOf<T> {
    type Value = T;

    fn parse_ref(
        &self,
        command: &Command,
        arg: Option<&Arg>,
        value: &OsStr,
    ) -> Result<T, clap::Error> {
        let trimmed = value.to_str().map_or(value, |text| text.trim().as_ref());
        let names = PossibleValuesParser::new(self.0.iter().map(|&(name, _)| name));
        let given = names.parse_ref(command, arg, trimmed)?;
        let chosen = self.0.iter().find(|(name, _)| *name == given);
        Ok(chosen.expect("clap has found the name").1)
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        Some(Box::new(self.0.iter().map(|&(name, _)| name.into())))
    }
}
