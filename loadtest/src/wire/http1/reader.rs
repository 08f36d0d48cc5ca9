//! Reads one reply from bytes as they come, in bounded memory. No I/O.

use http::StatusCode;

use crate::failure::Failure;
use crate::wire::Reply;

const MAX_HEAD_BYTES: usize = 64 << 10;
const MAX_HEADERS: usize = 128;

#[derive(Debug, Clone, Copy, PartialEq)]
enum ReadState {
    Head,
    Sized(u64),
    UntilClose,
    ChunkSize,
    Chunk(u64),
    ChunkEnd,
    Trailers,
    Done,
}

pub(super) struct ReplyReader {
    state: ReadState,
    /// The head or line read so far.
    text: Vec<u8>,
    keep_bytes: usize,
    pub(super) reply: Reply,
    /// Whether the connection is of no use for another request.
    pub(super) closes: bool,
}

impl ReplyReader {
    pub(super) fn new(keep_bytes: usize) -> Self {
        Self {
            state: ReadState::Head,
            text: Vec::new(),
            keep_bytes,
            reply: Reply::default(),
            closes: false,
        }
    }

    pub(super) fn is_done(&self) -> bool {
        self.state == ReadState::Done
    }

    /// Whether a final status other than 2xx has arrived.
    pub(super) fn is_refusal(&self) -> bool {
        self.state != ReadState::Head && !self.reply.status.is_success()
    }

    /// The server closed the connection, which ends a body that has no other framing.
    pub(super) fn close(&mut self) {
        self.closes = true;
        if self.state == ReadState::UntilClose {
            self.state = ReadState::Done;
        }
    }

    /// Takes the next bytes, and passes those of the body to `sink`.
    pub(super) fn feed(
        &mut self,
        mut bytes: &[u8],
        sink: &mut impl FnMut(&[u8]),
    ) -> Result<(), Failure> {
        while !bytes.is_empty() {
            let count = match self.state {
                ReadState::Done => {
                    // Whatever this is, it would be taken for the next reply.
                    self.closes = true;
                    break;
                }
                ReadState::Head => self.read_head(bytes)?,
                ReadState::UntilClose => self.read_body(bytes, u64::MAX, sink),
                ReadState::Sized(left) | ReadState::Chunk(left) => {
                    let count = self.read_body(bytes, left, sink);
                    self.state = match (self.state, left - count as u64) {
                        (ReadState::Sized(_), 0) => ReadState::Done,
                        (ReadState::Sized(_), left) => ReadState::Sized(left),
                        (_, 0) => ReadState::ChunkEnd,
                        (_, left) => ReadState::Chunk(left),
                    };
                    count
                }
                ReadState::ChunkSize | ReadState::ChunkEnd | ReadState::Trailers => {
                    self.read_line(bytes)?
                }
            };
            if self.text.len() > MAX_HEAD_BYTES {
                return Err(Failure::malformed("a head or line is longer than 64 KiB"));
            }
            bytes = &bytes[count..];
        }
        Ok(())
    }

    fn read_body(&mut self, bytes: &[u8], most: u64, sink: &mut impl FnMut(&[u8])) -> usize {
        let bytes = &bytes[..most.min(bytes.len() as u64) as usize];
        self.reply.keep(bytes, self.keep_bytes);
        sink(bytes);
        bytes.len()
    }

    fn read_line(&mut self, bytes: &[u8]) -> Result<usize, Failure> {
        let Some(end) = bytes.iter().position(|byte| *byte == b'\n') else {
            self.text.extend(bytes);
            return Ok(bytes.len());
        };
        self.text.extend(&bytes[..=end]);
        self.state = match (self.state, self.text.trim_ascii().is_empty()) {
            (ReadState::ChunkEnd, true) => ReadState::ChunkSize,
            (ReadState::Trailers, true) => ReadState::Done,
            (ReadState::Trailers, false) => ReadState::Trailers,
            (ReadState::ChunkSize, false) => match httparse::parse_chunk_size(&self.text) {
                Ok(httparse::Status::Complete((_, 0))) => ReadState::Trailers,
                Ok(httparse::Status::Complete((_, size))) => ReadState::Chunk(size),
                _ => return Err(Failure::malformed("a chunk size is not a number")),
            },
            _ => {
                return Err(Failure::malformed(
                    "a chunk does not end where its size says",
                ));
            }
        };
        self.text.clear();
        Ok(end + 1)
    }

    fn read_head(&mut self, bytes: &[u8]) -> Result<usize, Failure> {
        let earlier = self.text.len();
        self.text.extend(bytes);
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut head = httparse::Response::new(&mut headers);
        let httparse::Status::Complete(end) = head.parse(&self.text).map_err(Failure::malformed)?
        else {
            return Ok(bytes.len());
        };
        let status =
            StatusCode::from_u16(head.code.unwrap_or_default()).map_err(Failure::malformed)?;
        let value = |name: &str| {
            let found = head
                .headers
                .iter()
                .find(|header| header.name.eq_ignore_ascii_case(name));
            found.map(|header| String::from_utf8_lossy(header.value))
        };
        let lists = |name, word| {
            let is_word = |item: &str| item.trim().eq_ignore_ascii_case(word);
            value(name).is_some_and(|list| list.split(',').any(is_word))
        };
        self.state = match (status.as_u16(), value("content-length")) {
            (100..200, _) => ReadState::Head,
            (204 | 304, _) => ReadState::Done,
            _ if lists("transfer-encoding", "chunked") => ReadState::ChunkSize,
            (_, None) => ReadState::UntilClose,
            (_, Some(length)) => match length.parse() {
                Ok(0) => ReadState::Done,
                Ok(length) => ReadState::Sized(length),
                Err(_) => return Err(Failure::malformed("Content-Length is not a number")),
            },
        };
        self.reply = Reply {
            status,
            location: value("location").map(String::from),
            upload_offset: value("upload-offset").and_then(|offset| offset.parse().ok()),
            body: Vec::new(),
        };
        self.closes = lists("connection", "close")
            || (head.version == Some(0) && !lists("connection", "keep-alive"));
        self.text.clear();
        Ok(end - earlier)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_framing_reads_the_same_in_pieces_of_any_size() {
        for wire in [
            "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 201 Created\r\nContent-Length: 5\r\n\r\nhello",
            "HTTP/1.1 201 \r\nTransfer-Encoding: chunked\r\n\r\n2;x\r\nhe\r\n3\r\nllo\r\n0\r\nA: b\r\n\r\n",
            "HTTP/1.0 201 Created\r\n\r\nhello",
        ] {
            for size in 1..=wire.len() {
                let (mut reader, mut body) = (ReplyReader::new(4), Vec::new());
                for piece in wire.as_bytes().chunks(size) {
                    assert!(!reader.is_done());
                    reader
                        .feed(piece, &mut |bytes| body.extend_from_slice(bytes))
                        .unwrap();
                }
                reader.close();
                assert!(reader.is_done());
                assert_eq!(reader.reply.status, 201);
                assert_eq!(
                    (&body[..], &reader.reply.body[..]),
                    (&b"hello"[..], &b"hell"[..])
                );
            }
        }
    }

    #[test]
    fn what_is_not_http_is_malformed() {
        for wire in [
            "SSH-2.0-OpenSSH\r\n",
            "HTTP/1.1 200 OK\r\nContent-Length: many\r\n\r\n",
            "HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nab\r\n",
            &format!("HTTP/1.1 200 OK\r\nA: {}", "b".repeat(MAX_HEAD_BYTES)),
        ] {
            let failure = ReplyReader::new(0).feed(wire.as_bytes(), &mut |_| ());
            assert_eq!(failure.unwrap_err().cause, "malformed reply");
        }
    }
}
