//! What the server answered.

use http::StatusCode;

use crate::failure::Failure;

#[derive(Debug, Default)]
pub(crate) struct Reply {
    pub(crate) status: StatusCode,
    pub(crate) location: Option<String>,
    pub(crate) upload_offset: Option<u64>,
    /// The start of the body, as much as the reader was told to keep.
    pub(crate) body: Vec<u8>,
}

impl Reply {
    /// Keeps the next `bytes` of the body, as far as they are within its first `keep_bytes`.
    pub(super) fn keep(&mut self, bytes: &[u8], keep_bytes: usize) {
        let room = keep_bytes.saturating_sub(self.body.len());
        self.body.extend(&bytes[..room.min(bytes.len())]);
    }

    /// Only a 2xx is a success.
    pub(crate) fn accepted(self) -> Result<Self, Failure> {
        if self.status.is_success() {
            return Ok(self);
        }
        let problem: serde_json::Value = serde_json::from_slice(&self.body).unwrap_or_default();
        let body = String::from_utf8_lossy(&self.body);
        let example = problem["detail"].as_str().or(self.location.as_deref());
        let reason = self.status.canonical_reason().unwrap_or_default();
        let cause = format!("HTTP {} {reason}", self.status.as_u16());
        Err(Failure::new(cause.trim_end(), example.unwrap_or(&body)))
    }
}
