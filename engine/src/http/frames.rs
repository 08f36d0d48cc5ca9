//! The heads of HTTP/2's frames, as far as a server needs them to bound a client's work.

pub(crate) const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

const END_STREAM: u8 = 0x1;
const END_HEADERS: u8 = 0x4;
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

impl FrameHead {
    pub(crate) const LEN: usize = 9;

    /// Any bytes are a head: whether the frame is allowed is for h2 to judge.
    pub(crate) fn parse([a, b, c, kind, flags, id @ ..]: [u8; Self::LEN]) -> Self {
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
        Self {
            kind,
            stream: u32::from_be_bytes(id) & (u32::MAX >> 1),
            len: u32::from_be_bytes([0, a, b, c]) as usize,
        }
    }
}
