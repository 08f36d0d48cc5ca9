//! HTTP on the wire: request heads, HTTP/1's body framing and reply heads, and the outline of
//! HTTP/2's frames. No I/O and no clock.
//!
//! Where two readings of a message's length are possible, the message is refused: a proxy in
//! front might have taken the other one.

mod conditions;
mod error;
mod forwarded;
mod frames;
mod framing;
mod head;
mod media;
mod range;
mod reply;
mod target;
mod trailers;

pub(crate) use conditions::{
    Conditions, INFLATED_MARK, Selection, Unmet, Validators, last_modified,
};
pub(crate) use error::Malformed;
pub(crate) use forwarded::forwarded_for;
pub(crate) use frames::{FrameHead, FrameKind, PREFACE};
pub(crate) use framing::Framing;
pub(crate) use head::{Head, HeadReader};
pub(crate) use media::{inert_type, is_coding, is_part_of_stream, is_playlist, type_beyond_name};
pub(crate) use range::{ByteRange, select_range, whole_len};
pub(crate) use reply::{ReplyHead, is_header};
pub(crate) use target::{decode_segment, encode_path, encode_value};
pub(crate) use trailers::Trailers;
