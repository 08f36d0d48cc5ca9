//! Fits text to a terminal of 80 columns.

use textwrap::core::display_width;
use textwrap::{Options, WordSplitter};

pub(super) const COLUMNS: usize = 80;

/// Breaks long lines, keeping their indent. Control characters, which could steer a terminal,
/// become spaces.
pub(crate) fn wrapped(text: &str) -> String {
    let mut output = String::new();
    for line in text.lines() {
        let line = line.replace(char::is_control, " ");
        let indent = line.len() - line.trim_start_matches(' ').len();
        let options = Options::new(COLUMNS)
            .subsequent_indent(&line[..indent.min(COLUMNS / 2)])
            // A flag must not be split at its hyphens.
            .word_splitter(WordSplitter::NoHyphenation);
        output += &textwrap::fill(&line, options);
        output.push('\n');
    }
    output
}

/// Lines up the cells of `rows`: the first column to the left, the others to the right.
pub(super) fn aligned(rows: &[Vec<String>]) -> Vec<String> {
    let mut widths = vec![0; rows.iter().map(Vec::len).max().unwrap_or(0)];
    for row in rows {
        for (width, cell) in widths.iter_mut().zip(row) {
            *width = display_width(cell).max(*width);
        }
    }
    let spare = COLUMNS.saturating_sub(widths.iter().sum());
    let gap = (spare / widths.len().saturating_sub(1).max(1)).clamp(1, 3);
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths).enumerate();
        let cells = cells.map(|(column, (cell, &width))| match column {
            0 => format!("{cell:<width$}"),
            _ => format!("{:gap$}{cell:>width$}", ""),
        });
        cells.collect()
    };
    rows.iter().map(line).collect()
}
