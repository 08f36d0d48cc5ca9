//! The fields that follow a request's body.

/// As lines of HTTP/1. It takes no memory while there are none.
#[derive(Debug, Default)]
pub(crate) struct Trailers(Vec<u8>);

impl Trailers {
    /// Adds the next byte of an HTTP/1 request's.
    pub(crate) fn push(&mut self, byte: u8) {
        self.0.push(byte);
    }

    /// Neither part may have a line break.
    pub(crate) fn add(&mut self, name: &str, value: &[u8]) {
        for part in [name.as_bytes(), b":", value, b"\r\n"] {
            self.0.extend_from_slice(part);
        }
    }

    pub(crate) fn retain(&mut self, keeps: impl Fn(&str) -> bool) {
        for (name, value) in std::mem::take(self).fields().filter(|own| keeps(own.0)) {
            self.add(name, value);
        }
    }

    pub(crate) fn fields(&self) -> impl Iterator<Item = (&str, &[u8])> + Clone {
        self.0.split(|&byte| byte == b'\n').filter_map(|line| {
            let (name, rest) = line.split_at(memchr::memchr(b':', line)?);
            Some((str::from_utf8(name).ok()?.trim(), rest[1..].trim_ascii()))
        })
    }
}
