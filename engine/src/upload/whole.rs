//! A file that came in several requests, and lies whole on disk, goes through the same filters,
//! hooks and commit as one that has just streamed in.

use std::pin::pin;
use std::sync::Arc;
use std::time::Instant;

use serde_json::Value;

use super::read::digest::Claimed;
use super::write::parts::{Parts, Shape};
use crate::api::{Exchange, Request, Target};
use crate::checksum::Hashers;
use crate::form::{Decoder, Event, PartHead};
use crate::io::{Area, Block, File, Identity, Lane};
use crate::store::Committed;
use crate::transport::Charge;
use crate::{Field, Problem};

/// Read at a time, where a sink or a checksum needs to see the bytes. Type filters need less.
const STEP: usize = 256 << 10;
const MIN_FIRST: usize = 4096;

pub(crate) struct Whole<'a> {
    pub(crate) target: Target,
    /// The digests that it must have.
    pub(crate) claimed: Claimed,
    pub(crate) head: PartHead,
    pub(crate) fields: Vec<Field>,
    pub(crate) meta: Option<Value>,
    /// Checksums that have seen all of the file already.
    pub(crate) hashers: Option<Hashers>,
    pub(crate) source: Source<'a>,
}

/// A synced file on the store's file system. It gains a second name, and is otherwise left alone.
pub(crate) struct Source<'a> {
    pub(crate) area: &'a Arc<Area>,
    pub(crate) name: String,
    pub(crate) file: Arc<File>,
    pub(crate) identity: Identity,
    pub(crate) size: u64,
}

impl Source<'_> {
    async fn read(&self, request: &Request, offset: u64, len: usize) -> Result<Vec<u8>, Problem> {
        let (file, len) = (
            Arc::clone(&self.file),
            (self.size - offset).min(len as u64) as usize,
        );
        let read = move || {
            let mut bytes = vec![0; len];
            file.read_at(&mut bytes, offset).map(|()| bytes)
        };
        request
            .context
            .io
            .blocking(Lane::Read, read)
            .await
            .map_err(Problem::storage)
    }
}

/// Shows a raw file's next bytes to its filters. True once they have passed it.
pub(crate) fn screen(decoder: &mut Decoder, mut bytes: &[u8]) -> Result<bool, Problem> {
    Ok(matches!(
        decoder.next(&mut bytes)?,
        Some(Event::FileBegin { .. })
    ))
}

pub(crate) async fn receive_whole(
    exchange: &mut Exchange<'_>,
    whole: Whole<'_>,
) -> Result<Committed, Problem> {
    let (request, began) = (exchange.request, Instant::now());
    let Whole {
        target,
        claimed,
        head,
        fields,
        meta,
        hashers,
        source,
    } = whole;
    let mut parts = Parts::new(exchange, target, Shape::Assembled);
    parts.file_claim = claimed;
    parts.set_noted();
    let taken = request
        .context
        .bounded(
            request.deadline,
            pin!(take(&mut parts, head, fields, hashers, &source)),
        )
        .await;
    let committed = match taken {
        Ok(()) => parts.commit(meta, None, began).await,
        Err(problem) => Err(problem),
    };
    parts.clear().await;
    committed
}

async fn take(
    parts: &mut Parts<'_, '_>,
    head: PartHead,
    fields: Vec<Field>,
    hashers: Option<Hashers>,
    source: &Source<'_>,
) -> Result<(), Problem> {
    let request = parts.exchange.request;
    request.limits.check_file_size(source.size)?;
    request.limits.check_request_size(source.size)?;
    let first = source.read(request, 0, request.peek.max(MIN_FIRST)).await?;
    let mut filter = Decoder::single(head.clone(), request.limits.clone(), 0);
    if !screen(&mut filter, &first)? {
        filter.finish();
        screen(&mut filter, &[])?;
    }
    for field in fields {
        parts.add_field(field).await?;
    }
    parts.begin_file(head, &first).await?;
    parts
        .adopt(source.area, &source.name, source.identity)
        .await?;
    let mut charge = Charge::new(&request.context.transport);
    if parts
        .stage()
        .is_some_and(|stage| !stage.skip(source.size, hashers))
    {
        for offset in (0..source.size).step_by(STEP) {
            parts
                .write(
                    &source.read(request, offset, STEP).await?,
                    &Block::default(),
                )
                .await?;
            charge.set(parts.memory() + STEP)?;
        }
    }
    parts.end_file().await?;
    parts.exchange.hooks.body_end(request).await
}
