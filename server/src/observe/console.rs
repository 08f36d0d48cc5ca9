//! Writes to stdout and stderr so that lines stay whole, even where both are one pipe.
//!
//! A pipe keeps a write together only up to `PIPE_BUF` bytes, so text goes out in runs of whole
//! lines of at most that size. A longer line has a write to itself. Errors are dropped, since a
//! closed stream is no reason not to serve.

use std::io::{self, Write};

const PIPE_BUF: usize = 4096;

/// `lines` must end in a newline.
pub(crate) fn to_stdout(lines: &str) {
    write(io::stdout().lock(), lines);
}

/// `lines` must end in a newline.
pub(crate) fn to_stderr(lines: &str) {
    write(io::stderr().lock(), lines);
}

fn write(mut out: impl Write, lines: &str) {
    let _ = runs(lines.as_bytes()).try_for_each(|run| out.write_all(run));
}

fn runs(mut rest: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let is_end = |byte: &u8| *byte == b'\n';
        let last = rest[..rest.len().min(PIPE_BUF)].iter().rposition(is_end);
        let last = last.or_else(|| rest.iter().position(is_end));
        let run = rest.split_off(..last.map_or(rest.len(), |last| last + 1))?;
        (!run.is_empty()).then_some(run)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_run_is_whole_lines_that_fit_a_pipe_or_one_longer_line() {
        let text = [2048, 2048, 1, 5000, 4096, 7, 9].map(|len| "x".repeat(len - 1) + "\n");
        let lengths: Vec<_> = runs(text.concat().as_bytes()).map(<[u8]>::len).collect();
        assert_eq!(lengths, [4096, 1, 5000, 4096, 16]);
        assert_eq!(runs(b"").count(), 0);
    }
}
