//! Finds a form that was sent under another type, as happens when a script sets `Content-Type` by hand.

use crate::multipart::{ContentType, Error, ErrorKind, quoted};

/// Holds a delimiter line, and a part's head as far as its disposition.
pub(crate) const FORM_START_BYTES: usize = 512;

/// Whether no honest body of this type begins as a form does. Text and plain bytes may hold anything.
pub(crate) fn rules_out_form(content_type: &[u8]) -> bool {
    let content_type = ContentType::new(content_type);
    let starts = ["image/", "audio/", "video/", "application/pdf"];
    let ends = ["json", "xml", "/x-www-form-urlencoded"];
    starts.iter().any(|start| content_type.starts_with(start))
        || ends.iter().any(|end| content_type.ends_with(end))
}

/// Refuses a body of `content_type` whose `first` bytes are a form's.
pub(crate) fn refuse_form(content_type: &str, first: &[u8]) -> Result<(), Error> {
    let first = first[..first.len().min(FORM_START_BYTES)].trim_ascii_start();
    let mut lines = first.split(|&byte| byte == b'\n').map(<[u8]>::trim_ascii);
    let is_disposition = |line: &[u8]| {
        let line = line.to_ascii_lowercase();
        let value = line.strip_prefix(b"content-disposition:");
        value.is_some_and(|value| value.trim_ascii().starts_with(b"form-data"))
    };
    if lines.next().is_some_and(|line| line.starts_with(b"--"))
        && lines
            .take_while(|line| !line.is_empty())
            .any(is_disposition)
    {
        return Err(ErrorKind::MissingBoundary.error(format!(
            "the body is a multipart form, but its Content-Type is {}; leave that header to the client, \
             which adds the boundary. To store these bytes as they are, name them by the URL or with ?filename=",
            quoted(content_type)
        )));
    }
    Ok(())
}
