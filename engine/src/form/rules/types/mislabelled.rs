//! Finds a form that was sent under another type, as happens when a script sets `Content-Type` by hand.

use crate::multipart::{ContentType, Error, ErrorKind, URLENCODED, quoted};

/// Holds a delimiter line, and a part's head as far as its disposition.
const FORM_START_BYTES: usize = 512;

/// Looks at the start of a raw body whose type rules out that it begins as a form does.
pub(crate) struct FormCheck<'a> {
    content_type: &'a [u8],
    first: Vec<u8>,
}

impl<'a> FormCheck<'a> {
    /// Text and plain bytes may hold anything. So may a file with a name, under the types that clients
    /// give to any body.
    pub(crate) fn for_type(content_type: &'a [u8], has_name: bool) -> Option<Self> {
        let kind = ContentType::new(content_type);
        let is_media = ["image/", "audio/", "video/", "application/pdf"]
            .iter()
            .any(|start| kind.starts_with(start));
        let is_data = kind.ends_with("json") || kind.ends_with("xml") || kind.is(URLENCODED);
        // curl adds its boundary to whatever type it is given.
        let has_boundary = || !kind.is_multipart() && kind.has_parameter("boundary");
        (is_media || (is_data && !has_name) || has_boundary()).then_some(Self {
            content_type,
            first: Vec::new(),
        })
    }

    /// Takes the body's next bytes. True once it is known to be no form.
    pub(crate) fn passes(&mut self, bytes: &[u8]) -> Result<bool, Error> {
        if self.first.is_empty() && bytes.first().is_some_and(|byte| !b"-\r\n".contains(byte)) {
            return Ok(true);
        }
        let room = FORM_START_BYTES - self.first.len();
        self.first.extend(&bytes[..bytes.len().min(room)]);
        let lines = self.first.trim_ascii_start().split(|&byte| byte == b'\n');
        let mut lines = lines.map(|line| line.trim_ascii().to_ascii_lowercase());
        if lines.next().is_some_and(|line| line.starts_with(b"--"))
            && lines
                .take_while(|line| !line.is_empty())
                .any(|line| line.starts_with(b"content-disposition:"))
        {
            return Err(ErrorKind::MissingBoundary.error(format!(
                "the body is a multipart form, but its Content-Type is {}; leave that header to the client. \
                 To store these bytes as they are, send them as application/octet-stream",
                quoted(self.content_type)
            )));
        }
        Ok(self.first.len() == FORM_START_BYTES)
    }
}
