//! `Upload-Metadata`, which is tus's, and which tus's clients send with the drafts too.

use std::collections::HashSet;

use base64::Engine;

use crate::api::ProblemKind;
use crate::form::{check_fields, decode_text};
use crate::store::UploadRecord;
use crate::upload::BASE64;
use crate::{Field, Problem, Request};

/// A record with what the client and the handler have attached to a new upload. `fault` is the
/// protocol's problem for a header that cannot be read.
pub(super) fn new_record(request: &Request, fault: ProblemKind) -> Result<UploadRecord, Problem> {
    let fields = metadata(request, fault)?;
    let value = |keys: [&str; 2]| {
        keys.iter()
            .find_map(|key| {
                fields
                    .iter()
                    .find(|field| field.name == *key && !field.value.is_empty())
            })
            .map(|field| field.value.clone())
    };
    let name = value(["filename", "name"]);
    // Uppy sends the path within a dropped folder, or "null".
    let in_folder = value(["relativePath"; 2]).filter(|path| {
        name.as_ref()
            .is_some_and(|name| path.ends_with(&format!("/{name}")))
    });
    Ok(UploadRecord {
        name: in_folder.or(name),
        content_type: value(["filetype", "type"]),
        fields,
        meta: request.checked(&request.meta)?,
        scope: request.checked(&request.scope)?,
        terms: request.terms(),
        ..UploadRecord::default()
    })
}

fn metadata(request: &Request, fault: ProblemKind) -> Result<Vec<Field>, Problem> {
    let invalid = |detail: String| Problem::of(fault, detail);
    let header = std::str::from_utf8(request.head.header("upload-metadata").unwrap_or_default());
    let (mut fields, mut keys) = (Vec::new(), HashSet::new());
    for pair in header
        .map_err(|_| invalid("Upload-Metadata has a key that is not UTF-8".into()))?
        .split(',')
        .map(str::trim)
        .filter(|pair| !pair.is_empty())
    {
        let (key, value) = pair.split_once(' ').unwrap_or((pair, ""));
        let value = BASE64.decode(value.trim()).map_err(|_| {
            invalid(format!(
                "in Upload-Metadata, the value of {key:?} is not base64"
            ))
        })?;
        if !keys.insert(key) {
            return Err(invalid(format!(
                "Upload-Metadata has the key {key:?} twice"
            )));
        }
        fields.push((key, value));
    }
    check_fields(&fields, &request.limits)?;
    let field = |(key, value): (&str, _)| match key {
        // A file's name is text, even from a client that has not sent it in UTF-8.
        "filename" | "name" | "relativePath" | "filetype" | "type" => {
            Field::new(key.to_owned(), decode_text(value, &request.limits))
        }
        _ => Field::of_bytes(key.to_owned(), value),
    };
    Ok(fields.into_iter().map(field).collect())
}
