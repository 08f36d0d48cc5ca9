//! A request's body under axum's own limit.

use std::{
    error::Error as StdError,
    pin::Pin,
    task::{Context, Poll},
};

use axum_core::{RequestExt, body::BodyDataStream, extract::Request};
use bytes::Bytes;
use futures_core::Stream;
use http_body::Body as _;
use http_body_util::LengthLimitError;

use crate::form::OwnError;
use crate::multipart::{Error, ErrorKind};

/// The stream that a [`Multipart`](super::Multipart) reads.
#[derive(Debug)]
pub struct BodyStream {
    data: BodyDataStream,
    pub(super) declared_len: Option<u64>,
    /// `DefaultBodyLimit`'s, where the body could pass that.
    limit: Option<u64>,
}

impl BodyStream {
    pub(super) fn of(request: Request) -> Result<Self, Error> {
        let declared_len = request.body().size_hint().exact();
        // The limit itself is private to axum, but a limited body promises no more than it.
        let body = request.into_limited_body();
        let limit = body.size_hint().upper();
        match (declared_len, limit) {
            (Some(len), Some(most)) if len > most => Err(too_large(limit)),
            _ => Ok(Self {
                data: body.into_data_stream(),
                declared_len,
                limit,
            }),
        }
    }

    fn explain(&self, error: axum_core::Error) -> Box<dyn StdError + Send + Sync> {
        let mut causes = std::iter::successors(error.source(), |&cause| cause.source());
        match causes.any(|cause| cause.is::<LengthLimitError>()) {
            true => OwnError(too_large(self.limit)).into(),
            false => error.into(),
        }
    }
}

fn too_large(limit: Option<u64>) -> Error {
    ErrorKind::RequestTooLarge.error(match limit {
        Some(limit) => format!(
            "the request's body is larger than the limit of {limit} bytes set by DefaultBodyLimit"
        ),
        None => "the request's body is larger than a layer of the application allows".into(),
    })
}

impl Stream for BodyStream {
    type Item = Result<Bytes, Box<dyn StdError + Send + Sync>>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let next = Pin::new(&mut self.data).poll_next(cx);
        next.map_err(|error| self.explain(error))
    }
}
