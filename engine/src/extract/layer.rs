//! The layer that gives the extractors their limits.

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use http::Request;
use tower_layer::Layer;
use tower_service::Service;

use crate::form::Options;

/// Sets the [`Limits`](crate::form::Limits) or [`Options`] of the extractors below it. Where there
/// are two, the one nearer to the handler counts.
///
/// ```
/// use forebay_engine::{extract::FormLayer, form::Limits};
///
/// let limits = Limits::default().allow_names(["title", "clip"]).max_size_for("title", 200);
/// let app: axum::Router = axum::Router::new().layer(FormLayer::new(limits));
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct FormLayer(Arc<Options>);

impl FormLayer {
    /// The options' `content_length` is replaced by each request's own.
    pub fn new(options: impl Into<Options>) -> Self {
        Self(Arc::new(options.into()))
    }

    pub(super) fn options_of<B>(request: &Request<B>) -> Options {
        let layer = request.extensions().get::<Self>();
        layer.map_or_else(Options::default, |layer| Options::clone(&layer.0))
    }
}

impl<S> Layer<S> for FormLayer {
    type Service = FormService<S>;

    fn layer(&self, inner: S) -> FormService<S> {
        FormService {
            inner,
            layer: self.clone(),
        }
    }
}

/// What a [`FormLayer`] makes of a service.
#[derive(Clone, Debug)]
pub struct FormService<S> {
    inner: S,
    layer: FormLayer,
}

impl<B, S: Service<Request<B>>> Service<Request<B>> for FormService<S> {
    type Response = S::Response;
    type Error = S::Error;
    type Future = S::Future;

    fn poll_ready(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(cx)
    }

    fn call(&mut self, mut request: Request<B>) -> S::Future {
        request.extensions_mut().insert(self.layer.clone());
        self.inner.call(request)
    }
}
