//! Finds where HTTP/2's frames begin and end, and where the payload of DATA frames lies. It judges
//! nothing: a frame that is malformed has no payload.

use std::mem::take;

pub(crate) const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

pub(crate) const HEAD_LEN: usize = 9;
const END_STREAM: u8 = 0x1;
const END_HEADERS: u8 = 0x4;
const PADDED: u8 = 0x8;
const ACK: u8 = 0x1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FrameKind {
    Data { is_last: bool },
    Headers { is_last: bool },
    Continuation { is_last: bool },
    Reset,
    SettingsAck,
    PushPromise,
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FrameHead {
    pub(crate) kind: FrameKind,
    pub(crate) stream: u32,
    /// The bytes after the head.
    pub(crate) len: usize,
}

/// What a run of a client's bytes is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Segment {
    /// Bytes of a frame's head, of which more are to come.
    PartOfHead,
    /// The last bytes of a frame's head.
    Head(FrameHead),
    /// Bytes of the body of this stream.
    Payload(u32),
    Other,
}

pub(crate) struct FrameScanner {
    head: [u8; HEAD_LEN],
    filled: usize,
    stream: u32,
    /// What is to come before the next head, in this order.
    awaits_pad_length: bool,
    payload: usize,
    other: usize,
}

impl FrameScanner {
    /// For a connection's bytes from its preface on.
    pub(crate) fn new() -> Self {
        Self {
            head: [0; HEAD_LEN],
            filled: 0,
            stream: 0,
            awaits_pad_length: false,
            payload: 0,
            other: PREFACE.len(),
        }
    }

    pub(crate) fn is_within_frame(&self) -> bool {
        self.awaits_pad_length || self.payload > 0 || self.other > 0
    }

    /// The bytes of the head that [`next`](Self::next) has just found.
    pub(crate) fn head(&self) -> &[u8; HEAD_LEN] {
        &self.head
    }

    /// Says what the front of `input` is, and how long. `input` must not be empty.
    pub(crate) fn next(&mut self, input: &[u8]) -> (Segment, usize) {
        let pass = |left: &mut usize| {
            let len = input.len().min(*left);
            *left -= len;
            len
        };
        if take(&mut self.awaits_pad_length) {
            self.other = self.payload.min(input[0].into());
            self.payload -= self.other;
            (Segment::Other, 1)
        } else if self.payload > 0 {
            (Segment::Payload(self.stream), pass(&mut self.payload))
        } else if self.other > 0 {
            (Segment::Other, pass(&mut self.other))
        } else {
            let len = input.len().min(HEAD_LEN - self.filled);
            self.head[self.filled..][..len].copy_from_slice(&input[..len]);
            self.filled = (self.filled + len) % HEAD_LEN;
            match self.filled {
                0 => (Segment::Head(self.begin_frame()), len),
                _ => (Segment::PartOfHead, len),
            }
        }
    }

    fn begin_frame(&mut self) -> FrameHead {
        let [a, b, c, kind, flags, id @ ..] = self.head;
        let len = u32::from_be_bytes([0, a, b, c]) as usize;
        let is_last = flags & END_HEADERS != 0;
        let kind = match kind {
            0 => FrameKind::Data {
                is_last: flags & END_STREAM != 0,
            },
            1 => FrameKind::Headers { is_last },
            3 => FrameKind::Reset,
            4 if flags & ACK != 0 => FrameKind::SettingsAck,
            5 => FrameKind::PushPromise,
            9 => FrameKind::Continuation { is_last },
            _ => FrameKind::Other,
        };
        self.stream = u32::from_be_bytes(id) & (u32::MAX >> 1);
        if let FrameKind::Data { .. } = kind {
            self.awaits_pad_length = flags & PADDED != 0 && len > 0;
            self.payload = len - usize::from(self.awaits_pad_length);
        } else {
            self.other = len;
        }
        FrameHead {
            kind,
            stream: self.stream,
            len,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(kind: u8, flags: u8, stream: u32, body: &[u8]) -> Vec<u8> {
        let len = (body.len() as u32).to_be_bytes();
        [&len[1..], &[kind, flags], &stream.to_be_bytes(), body].concat()
    }

    #[test]
    fn payload_is_found_however_the_bytes_are_cut() {
        let wire = [
            PREFACE.to_vec(),
            frame(4, 0, 0, b""),
            frame(1, END_HEADERS, 1, b"head"),
            frame(0, 0, 1, b"ab"),
            frame(0, PADDED, 1 << 31 | 3, b"\x02cdPP"),
            frame(0, PADDED, 1, b"\x09PP"),
            frame(0, PADDED, 1, b""),
            frame(0xfe, PADDED, 1, b"\0unknown"),
            frame(0, PADDED, 1, b"\0e"),
        ]
        .concat();
        for step in 1..wire.len() {
            let (mut scanner, mut heads, mut found) = (FrameScanner::new(), 0, Vec::new());
            for mut piece in wire.chunks(step) {
                while !piece.is_empty() {
                    let (segment, len) = scanner.next(piece);
                    match segment {
                        Segment::Head(_) => heads += 1,
                        Segment::Payload(id) => found.extend(piece[..len].iter().map(|&b| (id, b))),
                        Segment::PartOfHead | Segment::Other => {}
                    }
                    piece = &piece[len..];
                }
            }
            let expected = [(1, b'a'), (1, b'b'), (3, b'c'), (3, b'd'), (1, b'e')];
            assert_eq!((heads, &found[..]), (8, &expected[..]), "{step}");
            assert!(!scanner.is_within_frame());
        }
    }
}
