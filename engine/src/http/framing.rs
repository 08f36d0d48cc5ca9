//! Finds a body's payload, and its end, in the bytes after the head.

use super::Malformed;

/// Bounds a chunk's size line with its extensions, and all trailers together.
const MAX_LINE: u32 = 16 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Framing {
    /// This many bytes are still to come.
    Length(u64),
    Chunked(Chunked),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Chunked {
    state: Expect,
    /// The chunk's size as far as it has been read, and then the part of it still to come.
    size: u64,
    line_len: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Expect {
    FirstDigit,
    Digits,
    AfterDigits,
    Extension,
    SizeLf,
    Data,
    DataCr,
    DataLf,
    TrailerStart,
    Trailer,
    TrailerLf,
    FinalLf,
    Done,
}

impl Framing {
    pub(crate) fn chunked() -> Self {
        Self::Chunked(Chunked {
            state: Expect::FirstDigit,
            size: 0,
            line_len: 0,
        })
    }

    pub(crate) fn is_done(&self) -> bool {
        self.remaining() == Some(0)
    }

    /// The payload bytes still to come, where that is known.
    pub(crate) fn remaining(&self) -> Option<u64> {
        match self {
            Self::Length(len) => Some(*len),
            Self::Chunked(chunked) => (chunked.state == Expect::Done).then_some(0),
        }
    }

    /// The fewest bytes, framing included, that can come before the body's end.
    pub(crate) fn least_remaining(&self) -> u64 {
        match self {
            Self::Chunked(chunked) if chunked.state == Expect::Data => {
                chunked.size.saturating_add("\r\n0\r\n\r\n".len() as u64)
            }
            _ => self.remaining().unwrap_or(1),
        }
    }

    /// Takes the next run of payload from the front of `input`. After `None`, either `input` is
    /// empty or the body is done, and what is left belongs to the next request.
    pub(crate) fn next<'a>(&mut self, input: &mut &'a [u8]) -> Result<Option<&'a [u8]>, Malformed> {
        self.next_with_trailers(input, |_| {})
    }

    /// As [`next`](Self::next), and gives `trailer` each byte of the trailers' lines.
    pub(crate) fn next_with_trailers<'a>(
        &mut self,
        input: &mut &'a [u8],
        trailer: impl FnMut(u8),
    ) -> Result<Option<&'a [u8]>, Malformed> {
        match self {
            Self::Length(left) => Ok(take(input, left)),
            Self::Chunked(chunked) => chunked.next(input, trailer),
        }
    }
}

fn take<'a>(input: &mut &'a [u8], left: &mut u64) -> Option<&'a [u8]> {
    let (payload, rest) = input.split_at((input.len() as u64).min(*left) as usize);
    *input = rest;
    *left -= payload.len() as u64;
    (!payload.is_empty()).then_some(payload)
}

impl Chunked {
    fn next<'a>(
        &mut self,
        input: &mut &'a [u8],
        mut trailer: impl FnMut(u8),
    ) -> Result<Option<&'a [u8]>, Malformed> {
        while let (Some((&byte, rest)), false) = (input.split_first(), self.state == Expect::Done) {
            if self.state == Expect::Data {
                let payload = take(input, &mut self.size);
                if self.size == 0 {
                    (self.state, self.line_len) = (Expect::DataCr, 0);
                }
                return Ok(payload);
            }
            self.line_len += 1;
            if self.line_len > MAX_LINE {
                return Err(Malformed::ChunkLineTooLong);
            }
            let next = self.step(byte)?;
            if next == Expect::Trailer || matches!(self.state, Expect::Trailer | Expect::TrailerLf)
            {
                trailer(byte);
            }
            self.state = next;
            *input = rest;
        }
        Ok(None)
    }

    fn step(&mut self, byte: u8) -> Result<Expect, Malformed> {
        if let (Expect::FirstDigit | Expect::Digits, Some(digit)) =
            (self.state, char::from(byte).to_digit(16))
        {
            self.size = self.size.checked_mul(16).ok_or(Malformed::ChunkSize)? + u64::from(digit);
            return Ok(Expect::Digits);
        }
        Ok(match (self.state, byte) {
            (Expect::Digits | Expect::AfterDigits, b' ' | b'\t') => Expect::AfterDigits,
            (Expect::Digits | Expect::AfterDigits, b';') => Expect::Extension,
            (Expect::Digits | Expect::AfterDigits | Expect::Extension, b'\r') => Expect::SizeLf,
            (Expect::SizeLf, b'\n') if self.size == 0 => Expect::TrailerStart,
            (Expect::SizeLf, b'\n') => Expect::Data,
            (Expect::DataCr, b'\r') => Expect::DataLf,
            (Expect::DataLf, b'\n') => Expect::FirstDigit,
            (Expect::TrailerStart, b'\r') => Expect::FinalLf,
            (Expect::Trailer, b'\r') => Expect::TrailerLf,
            (Expect::TrailerLf, b'\n') => Expect::TrailerStart,
            (Expect::FinalLf, b'\n') => Expect::Done,
            (Expect::FirstDigit, _) => return Err(Malformed::ChunkSize),
            (_, b'\n') => return Err(Malformed::ChunkEnding),
            (Expect::Digits | Expect::AfterDigits, _) => return Err(Malformed::ChunkSize),
            (Expect::Extension, _) => Expect::Extension,
            (Expect::TrailerStart | Expect::Trailer, _) => Expect::Trailer,
            _ => return Err(Malformed::ChunkEnding),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The payload and the bytes left over, the same for every size of piece.
    fn decode(wire: &str) -> Result<(String, usize), Malformed> {
        let in_pieces = |len: usize| {
            let (mut framing, mut payload, mut left) = (Framing::chunked(), Vec::new(), 0);
            for mut piece in wire.as_bytes().chunks(len) {
                while let Some(bytes) = framing.next(&mut piece)? {
                    payload.extend_from_slice(bytes);
                }
                left += piece.len();
            }
            assert!(framing.is_done());
            Ok((String::from_utf8(payload).unwrap(), left))
        };
        let whole = in_pieces(wire.len());
        (1..20).for_each(|len| assert_eq!(in_pieces(len), whole));
        whole
    }

    #[test]
    fn extensions_and_trailers_are_no_payload() {
        let wire =
            "3;a=\"b\"\r\nabc\r\n00A \t; x\r\n0123\r\n6789\r\n0;last\r\nA: b\r\nC: d\r\n\r\nGET";
        assert_eq!(decode(wire), Ok(("abc0123\r\n6789".into(), 3)));
    }

    #[test]
    fn broken_framing_is_named() {
        for wire in [
            "g\r\n",
            "\r\n",
            "-1\r\n",
            "0x3\r\n",
            "1 1\r\n",
            "10000000000000000\r\n",
        ] {
            assert_eq!(decode(wire), Err(Malformed::ChunkSize), "{wire:?}");
        }
        for wire in [
            "1\na",
            "1;x\na",
            "1\r\nab",
            "1\r\na\n",
            "1\ra",
            "0\r\n\n",
            "0\r\nA: b\n",
        ] {
            assert_eq!(decode(wire), Err(Malformed::ChunkEnding), "{wire:?}");
        }
        for wire in [
            format!("1;{}", "x".repeat(20_000)),
            format!("0\r\n{}", "A: b\r\n".repeat(3_000)),
        ] {
            assert_eq!(decode(&wire), Err(Malformed::ChunkLineTooLong));
        }
    }
}
