//! What the engine is to do with a request.

use super::reply::Reply;
use crate::store::Rule;
use crate::{ResumableUpload, StorePath};

/// What the engine is to do with a request, as chosen by [`Handler::request`](crate::Handler::request).
#[derive(Debug)]
#[must_use]
pub struct Action(pub(crate) Plan);

#[derive(Debug)]
pub(crate) enum Plan {
    Reply(Reply),
    Receive(Target),
    /// The same, and resumable if the request asks for that.
    Offer(Target),
    Delete(StorePath),
    Download(StorePath),
    CreateResumable(Option<StorePath>),
    Resume(Box<ResumableUpload>),
}

/// Where an upload's files go unless the handler names them.
#[derive(Clone, Debug)]
pub(crate) enum Target {
    /// By the name template, in this folder.
    Folder(Option<StorePath>),
    /// The body is one file, or a `multipart/form-data` form with one.
    Exact(StorePath, Rule),
}

impl Action {
    /// Reads the body as an upload: a multipart body as its fields and files, and any other as one
    /// file, named by `Content-Disposition` or `?filename=`. Files are placed by the name template.
    /// Like every upload, it is a 405 for a method that brings none, such as `GET`.
    pub fn receive() -> Self {
        Self(Plan::Receive(Target::Folder(None)))
    }

    /// As [`receive`](Self::receive), with all files below `folder`.
    pub fn receive_in(folder: StorePath) -> Self {
        Self(Plan::Receive(Target::Folder(Some(folder))))
    }

    /// Stores the body at `path`, replacing any file there, if the request's conditions hold. Of a
    /// `multipart/form-data` body it stores the one file that this must have.
    pub fn put(path: StorePath) -> Self {
        Self(Plan::Receive(Target::Exact(path, Rule::Replace)))
    }

    /// As [`put`](Self::put), but a file at `path` is a 409 with the code `already_exists`.
    pub fn create(path: StorePath) -> Self {
        Self(Plan::Receive(Target::Exact(path, Rule::Refuse)))
    }

    /// As [`put`](Self::put), but it is a 404 unless there is a file at `path` when the new one is
    /// committed. In a [spool](crate::Builder::spool), that 404 is the handler's to give.
    pub fn replace(path: StorePath) -> Self {
        Self(Plan::Receive(Target::Exact(path, Rule::ReplaceOnly)))
    }

    /// Lets an upload by one of the actions above be resumed, if its request asks for that as the
    /// IETF's drafts say. Its URL is announced with a 104, and leads to [`resume`](Self::resume).
    /// It changes nothing for other requests and actions.
    ///
    /// A request that brings the whole file runs the usual hooks. An upload that takes several
    /// runs them as for [`create_resumable`](Self::create_resumable), and its last request gets
    /// the receipt. The protocol's headers are added to whatever reply the hooks make.
    pub fn resumable(self) -> Self {
        match self.0 {
            Plan::Receive(target) => Self(Plan::Offer(target)),
            other => Self(other),
        }
    }

    /// Removes the file at `path`, durably and with a journal line, if the request's conditions hold.
    pub fn delete(path: StorePath) -> Self {
        Self(Plan::Delete(path))
    }

    /// Sends the file at `path`, honouring `Range` and all conditions, with
    /// headers that keep a browser from running it.
    pub fn download(path: StorePath) -> Self {
        Self(Plan::Download(path))
    }

    /// Creates a resumable upload for a tus `POST`, which will be placed as by
    /// [`receive`](Self::receive), below `folder` if there is one. Its URL is made from
    /// [`Builder::resumable_url`](crate::Builder::resumable_url).
    ///
    /// Each request that brings some of it runs `request` and `progress`. The one that makes it
    /// whole also runs `field` for its metadata, `part_begin`, `part_end` and `body_end`, just as
    /// if it had brought a form with one file.
    pub fn create_resumable(folder: Option<StorePath>) -> Self {
        Self(Plan::CreateResumable(folder))
    }

    /// Answers `HEAD`, `PATCH` or `DELETE`, in the protocol that created it, for an upload from
    /// [`Request::resumable_upload`](crate::Request::resumable_upload), or `GET` with its receipt.
    /// A browser that navigates to the upload's URL, or embeds it, is sent on to the file's.
    pub fn resume(upload: ResumableUpload) -> Self {
        Self(Plan::Resume(Box::new(upload)))
    }

    /// Answers without reading the body. The reply passes through
    /// [`Handler::complete`](crate::Handler::complete).
    pub fn reply(reply: Reply) -> Self {
        Self(Plan::Reply(reply))
    }
}
