//! The same work by forebay's extractors.

use std::sync::Arc;

use axum::extract::State;
use axum::http::StatusCode;
use forebay_engine::extract::{Multipart, TypedForm};
use forebay_engine::form::{Entry, Error};

use crate::Store;

#[derive(serde::Deserialize)]
pub(crate) struct Upload {
    #[serde(default)]
    tag: Vec<String>,
    file: Vec<Entry>,
}

pub(crate) async fn typed(
    State(store): State<Arc<Store>>,
    TypedForm(form): TypedForm<Upload>,
) -> Result<(StatusCode, String), Error> {
    for file in &form.file {
        file.save(store.next_path()).await?;
    }
    Ok((StatusCode::CREATED, form.tag.len().to_string()))
}

pub(crate) async fn parts(
    State(store): State<Arc<Store>>,
    mut form: Multipart,
) -> Result<(StatusCode, String), Error> {
    let mut tags = Vec::new();
    while let Some(part) = form.next_part().await? {
        match part.is_file() {
            true => drop(part.save(store.next_path()).await?),
            false => tags.push(part.text().await?),
        }
    }
    Ok((StatusCode::CREATED, tags.len().to_string()))
}
