//! Bodies to send.

pub const FORM_TYPE: &str = "Content-Type: multipart/form-data; boundary=test-boundary-7MA4YWxk";
const DELIMITER: &str = "--test-boundary-7MA4YWxk";

/// Bytes that differ for each seed and never repeat, so that a misplaced block shows.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len.next_multiple_of(8)];
    let mut state = seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1;
    for word in bytes.as_chunks_mut::<8>().0 {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        *word = state.to_le_bytes();
    }
    bytes.truncate(len);
    bytes
}

/// `body` in chunked framing, with chunks of each of `sizes` in turn.
pub fn chunked(mut body: &[u8], sizes: &[usize]) -> Vec<u8> {
    let mut wire = Vec::new();
    for &size in sizes.iter().cycle() {
        let (chunk, rest) = body.split_at(size.min(body.len()));
        wire.extend_from_slice(format!("{:x}\r\n", chunk.len()).as_bytes());
        wire.extend_from_slice(chunk);
        wire.extend_from_slice(b"\r\n");
        body = rest;
        if chunk.is_empty() {
            break;
        }
    }
    wire
}

/// A multipart body for [`FORM_TYPE`], written without the engine's encoder.
#[derive(Default)]
pub struct Form(Vec<u8>);

impl Form {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn part(mut self, head: &str, data: &[u8]) -> Self {
        self.0
            .extend_from_slice(format!("{DELIMITER}\r\n{head}\r\n\r\n").as_bytes());
        self.0.extend_from_slice(data);
        self.0.extend_from_slice(b"\r\n");
        self
    }

    pub fn field(self, name: &str, value: &str) -> Self {
        self.part(
            &format!("Content-Disposition: form-data; name=\"{name}\""),
            value.as_bytes(),
        )
    }

    pub fn file(self, filename: &str, data: &[u8]) -> Self {
        self.typed_file(filename, "application/octet-stream", data)
    }

    pub fn typed_file(self, filename: &str, content_type: &str, data: &[u8]) -> Self {
        self.part(&format!("Content-Disposition: form-data; name=\"file\"; filename=\"{filename}\"\r\nContent-Type: {content_type}"), data)
    }

    pub fn end(mut self) -> Vec<u8> {
        self.0
            .extend_from_slice(format!("{DELIMITER}--\r\n").as_bytes());
        self.0
    }
}
