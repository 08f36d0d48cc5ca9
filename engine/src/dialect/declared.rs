//! What is known of an upload's file before any of its bytes.

use super::draft;
use super::tus::creation;
use crate::api::Target;
use crate::form::{PartHead, is_form_data};
use crate::store::UploadRecord;
use crate::upload::{file_head, raw_name};
use crate::{Field, Problem, Request, ResumableUpload};

/// What a client says of its file in a request's head. None of it has been checked against the bytes.
#[derive(Clone, Debug, Default)]
pub struct DeclaredFile {
    size: Option<u64>,
    filename: Option<String>,
    content_type: Option<String>,
    metadata: Vec<Field>,
}

impl DeclaredFile {
    fn of(record: &UploadRecord) -> Self {
        Self {
            size: record.length,
            metadata: record.fields.clone(),
            ..Self::labelled(&file_head(record))
        }
    }

    fn labelled(head: &PartHead) -> Self {
        let filename = head.filename().filter(|name| !name.is_empty());
        Self {
            filename: filename.map(str::to_owned),
            content_type: head.content_type().map(str::to_owned),
            ..Self::default()
        }
    }

    /// Its length. For a form, that of the whole body.
    pub fn size(&self) -> Option<u64> {
        self.size
    }

    /// Its name, decoded and without folders. A form's head has none.
    pub fn filename(&self) -> Option<&str> {
        self.filename.as_deref()
    }

    /// Its type. A form's head has none.
    pub fn content_type(&self) -> Option<&str> {
        self.content_type.as_deref()
    }

    /// A resumable upload's metadata.
    pub fn metadata(&self) -> &[Field] {
        &self.metadata
    }
}

impl Request {
    /// What the head says of the file that this request brings, or of the resumable upload that it
    /// creates. It fails as the upload would, if that cannot be read.
    pub fn declared_file(&self) -> Result<DeclaredFile, Problem> {
        if self.method() == "POST" && self.header("tus-resumable").is_some() {
            return Ok(DeclaredFile::of(&creation(self, None)?.0));
        }
        if self.speaks_draft()
            && let Ok(version) = draft::version_to_offer(self)
        {
            let record = draft::creation(self, version, &Target::Folder(None))?;
            return Ok(DeclaredFile::of(&record));
        }
        let is_form =
            (self.form_type()).is_some_and(|kind| self.method() == "POST" || is_form_data(kind));
        let labels = match is_form {
            true => DeclaredFile::default(),
            false => DeclaredFile::labelled(&PartHead::for_body(
                raw_name(self)?.as_deref(),
                self.header("content-type"),
            )),
        };
        Ok(DeclaredFile {
            size: self.content_length(),
            ..labels
        })
    }
}

impl ResumableUpload {
    /// What the requests so far have said of its file.
    pub fn declared_file(&self) -> DeclaredFile {
        DeclaredFile::of(&self.record)
    }
}
