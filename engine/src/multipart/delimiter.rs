//! Finds delimiter lines: the boundaries in force, and what a line that starts like one really is.
//!
//! Only a whole line counts. A boundary holds no CR or LF, so two candidates never overlap and
//! no byte is looked at more than a bounded number of times.

use super::{
    error::{Error, ErrorKind, quoted},
    search::Search,
};

const MAX_BOUNDARY_BYTES: usize = 256;
/// Spaces after a boundary are held back until their line ends, so they need a bound.
const MAX_PADDING_BYTES: usize = 256;
const MAX_NESTING: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum LineEnding {
    CrLf,
    Lf,
}

impl LineEnding {
    pub(super) fn bytes(self) -> &'static [u8] {
        match self {
            Self::CrLf => b"\r\n",
            Self::Lf => b"\n",
        }
    }

    /// The error for a `line` that ends the other way than this body's lines do.
    pub(super) fn mixed(self, line: &str) -> Error {
        let (first, other) = match self {
            Self::CrLf => ("CRLF", "LF"),
            Self::Lf => ("LF", "CRLF"),
        };
        ErrorKind::MixedLineEndings.error(format!(
            "mixed line endings: the first delimiter line ends in {first}, but {line} ends in {other}"
        ))
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Delimiter {
    /// Its length with the line endings before and after it.
    pub(super) len: usize,
    /// Whose boundary it is: 0 for the body's own.
    pub(super) depth: usize,
    pub(super) closing: bool,
    /// `None` where the input ends instead.
    pub(super) ending: Option<LineEnding>,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum LineKind {
    Data,
    Undecided,
    Delimiter(Delimiter),
    Overpadded,
}

#[derive(Debug)]
pub(super) struct Delimiters {
    /// Outermost first; never empty.
    boundaries: Vec<Box<[u8]>>,
    /// What precedes the dashes. LF until the first delimiter line shows the body's own.
    ending: LineEnding,
    /// Looks for what all the delimiters in force start with, so nesting needs no second pass.
    search: Box<Search>,
}

impl Delimiters {
    pub(super) fn new(boundary: &[u8]) -> Result<Self, Error> {
        let boundaries = vec![checked(boundary)?];
        let ending = LineEnding::Lf;
        let search = Box::new(search(ending, &boundaries));
        Ok(Self {
            boundaries,
            ending,
            search,
        })
    }

    pub(super) fn ending(&self) -> LineEnding {
        self.ending
    }

    pub(super) fn set_ending(&mut self, ending: LineEnding) {
        self.ending = ending;
        *self.search = search(ending, &self.boundaries);
    }

    pub(super) fn depth(&self) -> usize {
        self.boundaries.len() - 1
    }

    pub(super) fn boundary(&self, depth: usize) -> &[u8] {
        &self.boundaries[depth]
    }

    /// The innermost delimiter with `suffix`, for a message.
    pub(super) fn shown(&self, suffix: &str) -> String {
        quoted([b"--", self.boundary(self.depth()), suffix.as_bytes()].concat())
    }

    pub(super) fn push(&mut self, boundary: &[u8]) -> Result<(), Error> {
        if self.depth() == MAX_NESTING {
            return Err(ErrorKind::NestingTooDeep.error(format!(
                "multipart parts are nested deeper than the fixed limit of {MAX_NESTING}"
            )));
        }
        let boundary = checked(boundary)?;
        if self.boundaries.contains(&boundary) {
            return Err(ErrorKind::InvalidBoundary.error(format!(
                "a nested multipart part reuses the boundary {} from around it",
                quoted(boundary)
            )));
        }
        self.boundaries.push(boundary);
        self.set_ending(self.ending);
        Ok(())
    }

    pub(super) fn pop(&mut self) {
        self.boundaries.pop();
        self.set_ending(self.ending);
    }

    pub(super) fn memory(&self) -> usize {
        let boundaries: usize = self.boundaries.iter().map(|boundary| boundary.len()).sum();
        self.search.memory() + boundaries
    }

    /// How many bytes at the start of `input` are data whatever follows.
    pub(super) fn data_len(&self, input: &[u8]) -> usize {
        let mut from = 0;
        while let Some(found) = self.search.find(&input[from..]) {
            let at = from + found;
            if !matches!(self.judge(&input[at..], false), LineKind::Data) {
                return at;
            }
            from = at + self.search.prefix().len();
        }
        self.search
            .find_cut(&input[from..])
            .map_or(input.len(), |at| from + at)
    }

    /// What `bytes` start with. With `at_end`, nothing follows them.
    pub(super) fn classify(&self, bytes: &[u8], at_end: bool) -> LineKind {
        match agreement(bytes, self.search.prefix()) {
            Some(true) => self.judge(bytes, at_end),
            Some(false) => LineKind::Data,
            None => undecided(at_end),
        }
    }

    /// As `classify`, for bytes that are known to start with the search's prefix.
    #[inline(always)]
    fn judge(&self, bytes: &[u8], at_end: bool) -> LineKind {
        let matched = self.search.prefix().len();
        let lead = self.ending.bytes().len() + 2;
        let mut verdict = LineKind::Data;
        for (depth, boundary) in self.boundaries.iter().enumerate() {
            let end = lead + boundary.len();
            let this = match agreement(&bytes[matched..], &boundary[matched - lead..]) {
                Some(true) => after_boundary(&bytes[end..], end, depth, at_end),
                Some(false) => LineKind::Data,
                None => undecided(at_end),
            };
            match this {
                LineKind::Data => {}
                LineKind::Undecided => verdict = this,
                LineKind::Delimiter(_) | LineKind::Overpadded => return this,
            }
        }
        verdict
    }
}

/// Whether `bytes` start with `expected`; `None` if they end too soon to tell.
#[inline(always)]
fn agreement(bytes: &[u8], expected: &[u8]) -> Option<bool> {
    let len = bytes.len().min(expected.len());
    // The first byte settles most calls without the cost of one to `memcmp`.
    if len > 0 && (bytes[0] != expected[0] || bytes[..len] != expected[..len]) {
        return Some(false);
    }
    (len == expected.len()).then_some(true)
}

fn undecided(at_end: bool) -> LineKind {
    if at_end {
        LineKind::Data
    } else {
        LineKind::Undecided
    }
}

/// Judges the `rest` of a line whose first `matched` bytes end in a boundary.
#[inline(always)]
fn after_boundary(rest: &[u8], matched: usize, depth: usize, at_end: bool) -> LineKind {
    if rest == b"-" {
        return undecided(at_end);
    }
    let closing = rest.starts_with(b"--");
    let dashes = if closing { 2 } else { 0 };
    let padding = rest[dashes..]
        .iter()
        .take(MAX_PADDING_BYTES + 1)
        .take_while(|byte| matches!(byte, b' ' | b'\t'))
        .count();
    if padding > MAX_PADDING_BYTES {
        return LineKind::Overpadded;
    }
    let (ending, ending_len) = match &rest[dashes + padding..] {
        [b'\r', b'\n', ..] => (Some(LineEnding::CrLf), 2),
        [b'\n', ..] => (Some(LineEnding::Lf), 1),
        cut @ ([] | [b'\r']) if at_end && closing => (None, cut.len()),
        [] | [b'\r'] => return undecided(at_end),
        _ => return LineKind::Data,
    };
    let len = matched + dashes + padding + ending_len;
    LineKind::Delimiter(Delimiter {
        len,
        depth,
        closing,
        ending,
    })
}

pub(super) fn overpadded() -> Error {
    ErrorKind::MalformedMultipart.error(format!(
        "a delimiter is followed by more than the fixed limit of {MAX_PADDING_BYTES} spaces and tabs"
    ))
}

fn search(ending: LineEnding, boundaries: &[Box<[u8]>]) -> Search {
    let shared = boundaries.iter().fold(&*boundaries[0], |shared, boundary| {
        let same = shared.iter().zip(boundary).take_while(|(a, b)| a == b);
        &shared[..same.count()]
    });
    Search::new(&[ending.bytes(), b"--", shared].concat())
}

fn checked(boundary: &[u8]) -> Result<Box<[u8]>, Error> {
    let fault = if boundary.is_empty() {
        "is empty".to_owned()
    } else if boundary.len() > MAX_BOUNDARY_BYTES {
        format!("is longer than the fixed limit of {MAX_BOUNDARY_BYTES} bytes")
    } else if boundary.iter().any(u8::is_ascii_control) {
        "holds a control character".to_owned()
    } else {
        return Ok(boundary.into());
    };
    Err(ErrorKind::InvalidBoundary.error(format!("the boundary {} {fault}", quoted(boundary))))
}
