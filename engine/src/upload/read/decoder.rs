//! All that stands between a body as it is sent and the bytes that it carries: its coding, its
//! digests and its trailers. A new coding is a variant of `Coding`, and the loop stays as it is.
//!
//! A body is hashed as it passes only for the digests that its head gives or announces. For a
//! trailer that comes unannounced, the body is read back from its file.

use std::mem::take;

use super::digest::Claimed;
use crate::checksum::{Hashers, Sums};
use crate::http::Trailers;
use crate::inflate::Inflater;
use crate::upload::write::files::Written;
use crate::{Problem, Request};

pub(crate) enum Coding {
    Identity,
    Gzip(Box<Inflater>),
}

#[must_use]
pub(crate) enum Checked {
    /// The checksums that the trailers gave, if any.
    Matched(Sums),
    /// Digests in trailers that the body was not hashed for.
    Unannounced(Claimed),
}

pub(crate) struct BodyDecoder {
    coding: Coding,
    claimed: Claimed,
    hashers: Hashers,
    awaits_digest: bool,
}

impl BodyDecoder {
    /// The body as it is sent must have the `claimed` digests.
    pub(crate) fn new(request: &Request, coding: Coding, claimed: Claimed) -> Self {
        let announced = request.head.list("trailer");
        let announced = announced.filter_map(|name| str::from_utf8(name).ok());
        let announced = announced.flat_map(Claimed::possible_algorithms);
        let hashers = Hashers::new(claimed.algorithms().chain(announced));
        Self {
            awaits_digest: !hashers.is_empty(),
            coding,
            claimed,
            hashers,
        }
    }

    /// Whether decoded bytes lie elsewhere than in the input.
    pub(crate) fn copies(&self) -> bool {
        !matches!(self.coding, Coding::Identity)
    }

    /// Whether the bytes so far have yet to be held to a digest, and so cannot be trusted.
    pub(crate) fn awaits_digest(&self) -> bool {
        self.awaits_digest
    }

    /// Whether the body must be read, and not spliced.
    pub(crate) fn needs_bytes(&self) -> bool {
        self.copies() || self.awaits_digest
    }

    pub(crate) fn memory(&self) -> usize {
        match self.coding {
            Coding::Identity => 0,
            Coding::Gzip(_) => Inflater::MEMORY,
        }
    }

    /// Must see each of the body's bytes once.
    pub(crate) fn hash(&mut self, input: &[u8]) {
        self.hashers.update(input);
    }

    /// The next decoded bytes. `None` means that `input` is used up.
    pub(crate) fn next<'d, 'i: 'd>(
        &'d mut self,
        input: &mut &'i [u8],
    ) -> Result<Option<&'d [u8]>, Problem> {
        match &mut self.coding {
            Coding::Identity => Ok(Some(take(input)).filter(|bytes| !bytes.is_empty())),
            Coding::Gzip(inflater) => inflater.next(input),
        }
    }

    /// Checks a body that has ended.
    pub(crate) fn finish(&mut self, trailers: &Trailers) -> Result<Checked, Problem> {
        let sums = take(&mut self.hashers).finish();
        self.claimed.verify(&sums)?;
        let late = Claimed::read(trailers.fields())?;
        if let Coding::Gzip(inflater) = &self.coding {
            inflater.finish()?;
        }
        self.awaits_digest = late.algorithms().any(|own| sums.get(own).is_none());
        if self.awaits_digest {
            return Ok(Checked::Unannounced(late));
        }
        late.verify(&sums)?;
        Ok(Checked::Matched(sums.only(late.algorithms())))
    }

    /// Checks unannounced `digests` against the body, which is the last `len` bytes of `file`. They
    /// are refused if no file has the body just as it was sent.
    pub(crate) async fn read_back(
        &mut self,
        request: &Request,
        digests: Claimed,
        file: Option<Written>,
        len: u64,
    ) -> Result<Sums, Problem> {
        let mut hashers = Hashers::default();
        if let Some(file) = file {
            hashers = Hashers::new(digests.algorithms());
            let mut reader = file.reader(&request.context.io, file.len - len).await?;
            while let Some(bytes) = reader.next().await? {
                hashers.update(&bytes);
            }
        }
        let sums = hashers.finish();
        digests.verify(&sums)?;
        self.awaits_digest = false;
        Ok(sums)
    }
}
