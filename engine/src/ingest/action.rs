//! What the engine is to do with a request.

use super::Reply;
use crate::StorePath;
use crate::store::Rule;

/// What the engine is to do with a request, as chosen by [`Handler::request`](crate::Handler::request).
#[derive(Debug)]
#[must_use]
pub struct Action(pub(crate) Plan);

#[derive(Debug)]
pub(crate) enum Plan {
    Reply(Reply),
    Receive(Target),
    Delete(StorePath),
    Download(StorePath),
}

/// Where an upload's files go unless the handler names them.
#[derive(Debug)]
pub(crate) enum Target {
    /// By the name template, in this folder.
    Folder(Option<StorePath>),
    /// The body is one file, whatever its type.
    Exact(StorePath, Rule),
}

impl Action {
    /// Reads the body as an upload: a multipart body as its fields and files, and any other as one
    /// file, named by `Content-Disposition` or `?filename=`. Files are placed by the name template.
    pub fn receive() -> Self {
        Self(Plan::Receive(Target::Folder(None)))
    }

    /// As [`receive`](Self::receive), with all files below `folder`.
    pub fn receive_in(folder: StorePath) -> Self {
        Self(Plan::Receive(Target::Folder(Some(folder))))
    }

    /// Stores the body as it is at `path`, replacing any file there, unless the request has
    /// `If-None-Match: *`.
    pub fn put(path: StorePath) -> Self {
        Self(Plan::Receive(Target::Exact(path, Rule::Replace)))
    }

    /// As [`put`](Self::put), but a file at `path` is a 409 with the code `already_exists`.
    pub fn create(path: StorePath) -> Self {
        Self(Plan::Receive(Target::Exact(path, Rule::Refuse)))
    }

    /// Removes the file at `path`, durably and with a journal line.
    pub fn delete(path: StorePath) -> Self {
        Self(Plan::Delete(path))
    }

    /// Sends the file at `path`, honouring `Range` and `If-None-Match`, with headers that keep a
    /// browser from running it.
    pub fn download(path: StorePath) -> Self {
        Self(Plan::Download(path))
    }

    /// Answers without reading the body. The reply passes through
    /// [`Handler::complete`](crate::Handler::complete).
    pub fn reply(reply: Reply) -> Self {
        Self(Plan::Reply(reply))
    }
}
