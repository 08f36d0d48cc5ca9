//! Extractors for axum 0.8. It is the feature `axum`.
//!
//! | to | take |
//! |---|---|
//! | fill a struct | [`TypedForm`] |
//! | look parts up by name | [`Form`] |
//! | handle each part as it arrives | [`Multipart`] |
//!
//! Each keeps to axum's `DefaultBodyLimit`, which is 2 MiB until you set it, and to the limits of
//! a [`FormLayer`]. An [`Error`] is a response. Temporary files are written and removed on tokio's
//! blocking threads, as are those of `save`.
//!
//! ```
//! use axum::{Router, extract::DefaultBodyLimit, routing::post};
//! use forebay_engine::extract::TypedForm;
//! use forebay_engine::form::{Entry, Error};
//!
//! #[derive(serde::Deserialize)]
//! struct Upload {
//!     title: String,
//!     clip: Entry,
//! }
//!
//! async fn upload(TypedForm(form): TypedForm<Upload>) -> Result<String, Error> {
//!     form.clip.save("uploads/clip").await?;
//!     Ok(format!("{} is saved", form.title))
//! }
//!
//! let app: Router = Router::new().route("/", post(upload)).layer(DefaultBodyLimit::max(1 << 30));
//! ```

mod body;
mod layer;
mod response;

use axum_core::extract::{FromRequest, Request};
use http::{HeaderValue, header::CONTENT_TYPE};
use serde::de::DeserializeOwned;

use crate::form::{Disk, Form, Options, StreamReader};
use crate::multipart::Error;
pub use body::BodyStream;
pub use layer::{FormLayer, FormService};

/// A multipart or urlencoded form, as [`Form::deserialize`] fills a `T` from it.
#[derive(Clone, Debug)]
pub struct TypedForm<T>(pub T);

/// A multipart body, part by part.
///
/// ```
/// use forebay_engine::{extract::Multipart, form::Error};
///
/// async fn upload(mut form: Multipart) -> Result<String, Error> {
///     let mut size = 0;
///     while let Some(part) = form.next_part().await? {
///         if part.name() == "clip" {
///             size = part.save("uploads/clip").await?;
///         }
///     }
///     Ok(format!("{size} bytes"))
/// }
/// # let _: axum::Router = axum::Router::new().route("/", axum::routing::post(upload));
/// ```
pub type Multipart = StreamReader<BodyStream>;

fn open(request: Request) -> Result<(BodyStream, HeaderValue, Options), Error> {
    let content_type = request.headers().get(CONTENT_TYPE).cloned();
    let content_type = content_type.unwrap_or(HeaderValue::from_static(""));
    let layer = request.extensions().get::<FormLayer>();
    let mut options = layer.map_or_else(Options::default, |layer| Options::clone(&layer.0));
    options.disk = Disk::Tokio;
    let body = BodyStream::of(request)?;
    let options = options.content_length(body.declared_len);
    Ok((body, content_type, options))
}

impl<S: Send + Sync> FromRequest<S> for Multipart {
    type Rejection = Error;

    async fn from_request(request: Request, _: &S) -> Result<Self, Error> {
        let (body, content_type, options) = open(request)?;
        Self::new(body, content_type, options)
    }
}

impl<S: Send + Sync> FromRequest<S> for Form {
    type Rejection = Error;

    async fn from_request(request: Request, _: &S) -> Result<Self, Error> {
        let (body, content_type, options) = open(request)?;
        Self::read_stream(body, content_type, options).await
    }
}

impl<T: DeserializeOwned + Send + 'static, S: Send + Sync> FromRequest<S> for TypedForm<T> {
    type Rejection = Error;

    async fn from_request(request: Request, state: &S) -> Result<Self, Error> {
        let form = Form::from_request(request, state).await?;
        form.into_typed().await.map(Self)
    }
}
