//! Inflates a gzip body as it streams, within a bound on how much it may grow.

use flate2::{Decompress, FlushDecompress, Status};

use crate::Problem;
use crate::api::ProblemKind;

const MAX_RATIO: u64 = 200;
/// The ratio is judged only beyond this many inflated bytes.
const FREE_BYTES: u64 = 16 << 20;
const OUTPUT_LEN: usize = 64 << 10;
const WINDOW_BITS: u8 = 15;

/// What surrounds the compressed bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Wrapping {
    Gzip,
    /// That of the content coding `deflate`.
    Zlib,
}

impl Wrapping {
    pub(super) fn of_coding(coding: &str) -> Option<Self> {
        match coding.to_ascii_lowercase().as_str() {
            "gzip" | "x-gzip" => Some(Self::Gzip),
            "deflate" => Some(Self::Zlib),
            _ => None,
        }
    }

    pub(super) fn coding(self) -> &'static str {
        match self {
            Self::Gzip => "gzip",
            Self::Zlib => "deflate",
        }
    }

    /// A look that costs less than an inflater's tables.
    pub(super) fn may_begin(self, first: &[u8]) -> bool {
        self == Self::Zlib || first.starts_with(&[0x1f, 0x8b, 8])
    }
}

pub(super) struct Inflater {
    wrapping: Wrapping,
    is_bounded: bool,
    /// `None` between the members of a stream.
    member: Option<Decompress>,
    output: Vec<u8>,
    consumed: u64,
    produced: u64,
}

impl Inflater {
    /// The output buffer, the window and zlib's tables.
    pub(super) const MEMORY: usize = OUTPUT_LEN + (48 << 10);

    pub(super) fn of(wrapping: Wrapping) -> Self {
        Self {
            wrapping,
            is_bounded: true,
            member: None,
            output: Vec::with_capacity(OUTPUT_LEN),
            consumed: 0,
            produced: 0,
        }
    }

    /// For a download, which must not be cut short, and grows only as fast as its client reads.
    pub(super) fn unbounded(wrapping: Wrapping) -> Self {
        Self {
            is_bounded: false,
            ..Self::of(wrapping)
        }
    }

    /// The next inflated bytes, which are none after an empty member, so that the caller gets its
    /// turn. `None` means that `input` is used up.
    pub(super) fn next(&mut self, input: &mut &[u8]) -> Result<Option<&[u8]>, Problem> {
        self.output.clear();
        let mut has_ended_member = false;
        while self.output.is_empty() && (self.member.is_some() || !input.is_empty()) {
            let member = self.member.get_or_insert_with(|| match self.wrapping {
                Wrapping::Gzip => Decompress::new_gzip(WINDOW_BITS),
                Wrapping::Zlib => Decompress::new(true),
            });
            let before = member.total_in();
            let status = member
                .decompress_vec(input, &mut self.output, FlushDecompress::None)
                .map_err(|error| malformed(&error.to_string()))?;
            let used = member.total_in() - before;
            *input = &input[used as usize..];
            self.consumed += used;
            if status == Status::StreamEnd {
                self.member = None;
                has_ended_member = true;
                break;
            } else if used == 0 {
                break;
            }
        }
        self.produced += self.output.len() as u64;
        if self.is_bounded {
            self.check_ratio()?;
        }
        Ok((has_ended_member || !self.output.is_empty()).then_some(&self.output[..]))
    }

    fn check_ratio(&self) -> Result<(), Problem> {
        if self.produced > FREE_BYTES.max(self.consumed.saturating_mul(MAX_RATIO)) {
            let detail = format!(
                "the gzip body inflates to more than {MAX_RATIO} times its size, the fixed limit beyond 16 MiB"
            );
            return Err(Problem::of(ProblemKind::InflatesTooMuch, detail));
        }
        // The size limits count inflated bytes, so they would never stop an endless run of empty blocks.
        if self.consumed > FREE_BYTES.saturating_add(self.produced.saturating_mul(2)) {
            return Err(malformed("it is far longer than what it holds"));
        }
        Ok(())
    }

    pub(super) fn finish(&self) -> Result<(), Problem> {
        if self.member.is_some() {
            Err(malformed("it ends too early"))
        } else {
            Ok(())
        }
    }
}

fn malformed(why: &str) -> Problem {
    Problem::of(
        ProblemKind::MalformedGzip,
        format!("the body is not the gzip that Content-Encoding says: {why}"),
    )
}
