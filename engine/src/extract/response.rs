//! An error as a response.

use axum_core::response::{IntoResponse, Response};
use http::{StatusCode, header::CONTENT_TYPE};
use serde_json::json;

use crate::multipart::Error;

/// `application/problem+json`, with the error's `status`, `code` and `detail`. The detail of a 5xx
/// may name a path, and is left out. The error itself is in the response's extensions, for a log.
impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let status =
            StatusCode::from_u16(self.status()).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let detail = match status.is_server_error() {
            true => "the server failed while handling the request".into(),
            false => self.to_string(),
        };
        let body = json!({"status": self.status(), "code": self.code(), "detail": detail});
        let headers = [(CONTENT_TYPE, "application/problem+json")];
        let mut response = (status, headers, format!("{body}\n")).into_response();
        response.extensions_mut().insert(self);
        response
    }
}
