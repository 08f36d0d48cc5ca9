//! The layer that gives the extractors their limits.

use std::sync::Arc;

use tower_http::add_extension::AddExtension;
use tower_layer::Layer;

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
pub struct FormLayer(pub(super) Arc<Options>);

impl FormLayer {
    /// The options' `content_length` is replaced by each request's own.
    pub fn new(options: impl Into<Options>) -> Self {
        Self(Arc::new(options.into()))
    }
}

impl<S> Layer<S> for FormLayer {
    type Service = FormService<S>;

    fn layer(&self, inner: S) -> FormService<S> {
        AddExtension::new(inner, self.clone())
    }
}

/// What a [`FormLayer`] makes of a service.
pub type FormService<S> = AddExtension<S, FormLayer>;
