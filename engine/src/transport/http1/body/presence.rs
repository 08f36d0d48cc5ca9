//! Finds out whether a request has a body, where its head leaves that open.

use std::time::Duration;

use tokio::time::timeout;

use super::Body;
use crate::Problem;
use crate::http::Head;
use crate::problem::ProblemKind;

/// How long a head that says nothing of a body is given to be followed by one.
const STRAY_WAIT: Duration = Duration::from_millis(200);

impl Body<'_> {
    /// Refuses a request that is meant to have a body, but has neither a length nor chunks. By
    /// HTTP's rules that body is empty, and storing it would lose the client's file.
    pub(crate) async fn require_length(&mut self, head: &Head) -> Result<(), Problem> {
        if head.frames_body() {
            return Ok(());
        }
        let describes_body = head.expects_continue
            || ["content-type", "content-encoding", "content-range"]
                .iter()
                .any(|name| head.header(name).is_some_and(|value| !value.is_empty()));
        if !describes_body && !Box::pin(self.has_stray_bytes()).await {
            return Ok(());
        }
        self.intact = false;
        Err(Problem::of(
            ProblemKind::LengthRequired,
            "the upload has neither Content-Length nor Transfer-Encoding: chunked, so its end \
             cannot be found; for an empty file, send Content-Length: 0",
        ))
    }

    /// Whether the head is followed by bytes that are not another request's.
    async fn has_stray_bytes(&mut self) -> bool {
        let connection = &mut *self.connection;
        let first_bytes = async {
            while connection.unused().is_empty() {
                let ready = connection.socket.wait_while_silent().await;
                match ready.and_then(|_| connection.read_small()) {
                    Err(error) if error.kind() != std::io::ErrorKind::WouldBlock => break,
                    _ => connection.socket.yield_turn().await,
                }
            }
        };
        let _ = timeout(STRAY_WAIT, first_bytes).await;
        let bytes = connection.unused().trim_ascii_start();
        !bytes.is_empty() && !starts_as_request(bytes)
    }
}

/// A client sends at least a method and the start of a target at once.
fn starts_as_request(bytes: &[u8]) -> bool {
    let method = bytes.iter().take_while(|byte| byte.is_ascii_uppercase());
    let rest = &bytes[method.count()..];
    [&b" /"[..], b" *", b" http"]
        .iter()
        .any(|start| rest.starts_with(start))
}
