//! `forebay manual`: the manual page, made from the same definitions as `--help`.
//!
//! clap_mangen makes a page for each subcommand. Here each becomes a section of one page.

use std::io::{self, Write};

use clap::Command;
use clap_mangen::Man;
use clap_mangen::roff::{Roff, roman};

type Section = fn(&Man, &mut dyn Write) -> io::Result<()>;

pub(crate) fn run(cli: Command) -> anyhow::Result<()> {
    let mut cli = cli.disable_help_subcommand(true);
    cli.build();
    let man = Man::new(cli.clone());
    let mut page = Roff::new().render();
    let version = cli.get_version().unwrap_or_default();
    page += &format!(".TH FOREBAY 1 \"\" \"forebay {version}\" \"User Commands\"\n");
    page += &render(&man, Man::render_name_section)?;
    page += &render(&man, Man::render_synopsis_section)?;
    page += &render(&man, Man::render_options_section)?;
    for command in cli.get_subcommands() {
        page += &subcommand(command)?;
    }
    Ok(io::stdout().write_all(page.as_bytes())?)
}

fn subcommand(command: &Command) -> io::Result<String> {
    // The page has said these once.
    let command = command.clone().mut_args(|arg| {
        let is_shared = arg.is_global_set() || arg.get_id() == "help";
        let is_hidden = is_shared || arg.is_hide_set();
        arg.hide(is_hidden)
    });
    let name = command.get_name().to_uppercase();
    let mut text = format!(".SH \"FOREBAY {name}\"\n");
    let man = Man::new(command.clone());
    text += &render(&man, Man::render_description_section)?.replace(".SH DESCRIPTION\n", "");
    text += &render(&man, Man::render_options_section)?
        .replace(".SH OPTIONS\n", "")
        .replace(".SH ", ".SS ");
    if let Some(notes) = command.get_after_help() {
        text += ".SS NOTES\n";
        text += &paragraphs(&notes.to_string());
    }
    Ok(text)
}

/// A paragraph with indented lines holds examples, and keeps its line breaks.
fn paragraphs(text: &str) -> String {
    let mut roff = Roff::new();
    for paragraph in text.split("\n\n") {
        roff.control("PP", []);
        for line in paragraph.lines() {
            if line.starts_with(' ') {
                roff.control("br", []);
            }
            roff.text([roman(line)]);
        }
    }
    without_preamble(&roff.render())
}

fn render(man: &Man, section: Section) -> io::Result<String> {
    let mut bytes = Vec::new();
    section(man, &mut bytes)?;
    Ok(without_preamble(&String::from_utf8_lossy(&bytes)))
}

/// Each piece of roff begins with the same definitions, which the page needs once.
fn without_preamble(roff: &str) -> String {
    roff.replacen(&Roff::new().render(), "", 1)
}
