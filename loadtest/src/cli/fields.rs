//! The fields of a form, or the metadata of a tus upload.

use anyhow::{Context, ensure};

use super::args::Mode;
use super::command_line::CommandLine;

/// Names and values: those given, in their order, then the generated ones.
pub(crate) fn fields(command_line: &CommandLine) -> anyhow::Result<Vec<(String, String)>> {
    let args = &command_line.args;
    let mut fields = Vec::new();
    for given in &command_line.given {
        let (flag, is_literal) = match given.arg.get_id().as_str() {
            "field" => ("-F", false),
            "form_string" => ("--form-string", true),
            _ => continue,
        };
        let pair = given.value.split_once('=');
        let (name, value) = pair.with_context(|| format!("{flag} takes NAME=VALUE"))?;
        // Sending it as text would test something else unnoticed.
        ensure!(
            is_literal || !value.starts_with(['@', '<']),
            "-F does not read files, and the value of {name:?} starts with @ or <, where curl would. \
             To upload a file, use --file PATH, with --file-field NAME for its field. \
             To send the value as text, use --form-string NAME=VALUE"
        );
        let is_key = !name.is_empty() && name.bytes().all(|b| b.is_ascii_graphic() && b != b',');
        ensure!(
            args.mode != Mode::Tus || is_key,
            "{name:?} can't be a tus metadata key"
        );
        fields.push((name.into(), value.into()));
    }
    ensure!(
        args.mode != Mode::Raw || (fields.is_empty() && args.fields == 0),
        "a raw upload has no fields"
    );
    fields
        .extend((0..args.fields).map(|index| (format!("field{index}"), format!("value {index}"))));
    Ok(fields)
}
