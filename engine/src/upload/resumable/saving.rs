//! What the loop does for a resumable upload: it saves progress, gives way to a later request, and
//! keeps what it may after a failure.
//!
//! A request that begins at the upload's first byte stages its file as any other does, and most
//! bring all of it. That file becomes the upload's data only when there is an offset to save. Any
//! later request appends to the data, and stages a link to it if it makes the upload whole.

use std::mem::take;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use super::session::{Interim, Session, taken_over};
use super::target::{claimed_by, file_head};
use crate::api::{ProblemKind, reach};
use crate::checksum::Hashers;
use crate::http::Trailers;
use crate::io::{Block, Identity, PinnedArea, Writer};
use crate::multipart::ErrorKind;
use crate::store::{Creation, Dialect, Finishing, Staging, UploadId, UploadRecord, Uploads};
use crate::transport::Body;
use crate::upload::read::decoder::BodyDecoder;
use crate::upload::read::digest::{Claimed, Subject};
use crate::upload::write::files::{Files, Written};
use crate::upload::write::screen::Screen;
use crate::upload::write::stage::WriteStage;
use crate::{Problem, Receipt, TimeConstant};

/// How long a request goes on once another wants the upload. Bytes that arrived before its
/// connection broke are read in that time.
static HAND_OVER_TIME: TimeConstant =
    TimeConstant::new("hand_over_time", Duration::from_millis(200));
/// A long body's progress is saved when both this much time and this many bytes have passed, so
/// that a crash costs little of it.
static SAVE_INTERVAL: TimeConstant = TimeConstant::new("save_interval", Duration::from_secs(2));
const SAVE_BYTES: u64 = 4 << 20;
/// A body that no length bounds is saved after this much, however fast it is.
const MAX_UNSAVED: u64 = 256 << 20;

/// What a failure costs the upload.
enum Loss {
    Nothing,
    /// The bytes since the last save.
    Unsaved,
    Everything,
}

pub(crate) struct Saving<'s, 'r> {
    session: &'s mut Session<'r>,
    /// Tells the URL of an upload that this request creates.
    announcement: Option<Interim>,
    /// The upload's offset when this request began, and its length once the body has ended.
    start: u64,
    end: u64,
    /// Whether the body is all of the file, or the file is whole. Then its digests are the record's.
    has_whole_file: bool,
    /// Whether a hook has failed. Any refusal is then about the upload, and not about this request.
    pub(crate) has_failed_hook: bool,
    /// The upload's data, once the file that this request writes is that.
    data: Option<Identity>,
    /// The offset that this request cannot pass, if a length tells it.
    bound: Option<u64>,
    saved_at: Instant,
    /// After a failed sync, another could succeed without doing its work.
    has_failed_save: bool,
}

impl<'s, 'r> Saving<'s, 'r> {
    /// With an `announcement`, the request creates the upload and is meant to bring all of it.
    pub(crate) fn new(session: &'s mut Session<'r>, announcement: Option<Interim>) -> Self {
        Self {
            start: session.record.offset,
            end: session.record.offset,
            has_whole_file: announcement.is_some(),
            data: None,
            bound: None,
            saved_at: Instant::now(),
            has_failed_save: false,
            has_failed_hook: false,
            session,
            announcement,
        }
    }

    /// Takes note of the body's length, if it has one.
    pub(crate) fn expect(&mut self, len: Option<u64>) {
        let end = len.map(|len| self.start.saturating_add(len));
        self.bound = self.session.record.length.or(end);
    }

    /// How far the data may be written before the save after the one of `offset`.
    fn reach(&self, offset: u64) -> u64 {
        self.bound.unwrap_or(offset + 2 * MAX_UNSAVED)
    }

    /// Opens the file for a body that continues the upload. Gives the filters that have yet to pass it.
    pub(crate) async fn open(
        &mut self,
        files: &mut Files,
    ) -> Result<Option<Screen<'static>>, Problem> {
        let (Session { locked, record, .. }, start) = (&*self.session, self.start);
        let (request, uploads) = (locked.request, locked.uploads);
        let io = &request.context.io;
        let is_filtered = request.limits.filters_files() && !record.is_piece();
        let screen = (is_filtered && start < Screen::FILTERED_BYTES)
            .then(|| Screen::filters(file_head(record), &request.limits));
        if start == 0 {
            let claimed = claimed_by(record)?;
            let algorithms = request.checksums.iter().copied();
            let algorithms = algorithms.chain(claimed.algorithms());
            let hashers = Hashers::new(algorithms.filter(|_| !record.is_piece()));
            let writer = files.staging.as_mut().map(Staging::create);
            files.open = Some(WriteStage::new(io, writer, hashers));
            return Ok(screen);
        }

        let mut first = vec![0; screen.as_ref().map_or(0, |_| start as usize)];
        let reach = self.reach(start);
        let open = move |uploads: &Uploads, id: &UploadId| {
            let file = uploads.open_data(id, start, reach)?;
            file.read_at(&mut first, 0)?;
            Ok((file.identity()?, Arc::new(file), first))
        };
        let (identity, file, first) = locked.on_disk(open).await?;
        let (area, name) = (PinnedArea::new(&uploads.area), locked.id.data_name());
        let writer = Writer::append(io, &area, name, Arc::clone(&file), start);
        let hashers = uploads.take_hashers(&locked.id, start);
        let stage = files
            .open
            .insert(WriteStage::new(io, Some(writer), hashers));
        (stage.size, files.appended, self.data) = (start, Some(file), Some(identity));
        files.leave_untrimmed();
        let Some(mut screen) = screen else {
            return Ok(None);
        };
        Ok((!screen.passes(&first)?).then_some(screen))
    }

    /// Creates the upload, if that is this request's to do, and tells the client its URL.
    pub(crate) async fn announce(&mut self, body: &mut Body<'_>) -> Result<(), Problem> {
        if let Some((status, headers)) = self.announcement.take() {
            self.session.create(Creation::BeforeLine).await?;
            body.send_interim(status, &headers).await;
        }
        Ok(())
    }

    /// Ends when the body should be given up for another request.
    pub(crate) fn take_over(&self) -> impl Future<Output = Problem> + use<> {
        let lock = Arc::clone(&self.session.locked.lock);
        async move {
            lock.wanted().await;
            reach(Instant::now() + HAND_OVER_TIME.get()).await;
            taken_over()
        }
    }

    /// Refuses a body that has grown to `received` bytes, if the upload may not have those.
    pub(crate) fn check_growth(&self, received: u64) -> Result<(), Problem> {
        self.session.check_growth(self.start + received)
    }

    /// Whether the bytes so far are known to be the client's. The digests of a whole file stay in
    /// its record, and are checked whenever it ends.
    fn can_trust(&self, decoder: &BodyDecoder) -> bool {
        self.has_whole_file || !decoder.awaits_digest()
    }

    pub(crate) fn is_due(&self, files: &Files, decoder: &BodyDecoder) -> bool {
        let unsaved = files.len().saturating_sub(self.session.record.offset);
        let is_far = self.bound.is_none() && unsaved >= MAX_UNSAVED;
        (is_far || (unsaved >= SAVE_BYTES && self.saved_at.elapsed() >= SAVE_INTERVAL.get()))
            && self.can_trust(decoder)
    }

    pub(crate) async fn save_progress(
        &mut self,
        files: &mut Files,
        body: &mut Body<'_>,
    ) -> Result<(), Problem> {
        self.save(files.written().await?, false).await?;
        files.leave_untrimmed();
        self.saved_at = Instant::now();
        if let Some((status, headers)) = (self.session.report)(self.session.record.offset) {
            body.send_interim(status, &headers).await;
        }
        Ok(())
    }

    /// Moves the trailers that give digests of the whole file into the record.
    pub(crate) fn keep_digests_of_file(&mut self, trailers: &mut Trailers) -> Result<(), Problem> {
        let record = &mut self.session.record;
        let is_of_file = |subject| match record.dialect {
            Dialect::Tus => false,
            Dialect::Draft(_) => !self.has_whole_file && subject != Subject::Body,
        };
        Claimed::read(trailers.fields())?;
        let digests = Claimed::to_keep(trailers.fields(), is_of_file);
        trailers.retain(|name| !Claimed::subject_of(name).is_some_and(is_of_file));
        Claimed::keep_more(&mut record.digests, digests)
    }

    /// Whether a body of `received` bytes has made the upload ready to be stored.
    pub(crate) fn has_all(&mut self, received: u64) -> Result<bool, Problem> {
        self.end = self.start + received;
        let (record, end) = (&mut self.session.record, self.end);
        if record.dialect.is_ending() {
            let length = *record.length.get_or_insert(end);
            if length != end {
                let detail =
                    format!("the upload is said to be complete with {end} of its {length} bytes");
                return Err(Problem::of(ProblemKind::InconsistentLength, detail));
            }
        }
        Ok(record.is_ready_at(end))
    }

    /// Saves all that the request has brought.
    pub(crate) async fn save_all(&mut self, files: &mut Files) -> Result<(), Problem> {
        let written = files.written().await?;
        self.save_last(written, files).await
    }

    async fn save_last(&mut self, file: Option<Written>, files: &mut Files) -> Result<(), Problem> {
        self.save(file, true).await?;
        let Session { locked, record, .. } = &*self.session;
        if let Some(stage) = files.open.as_mut().filter(|own| own.size == record.offset) {
            let hashers = take(&mut stage.hashers);
            locked.uploads.keep_hashers(&locked.id, stage.size, hashers);
        }
        Ok(())
    }

    /// Syncs what is written of `file`, and then the record that counts it. After the `last` bytes,
    /// the space that was reserved beyond them is freed.
    async fn save(&mut self, file: Option<Written>, last: bool) -> Result<(), Problem> {
        let (mut record, mut data) = (self.session.renewed_record(), self.data);
        let saved = record.offset;
        let file = file.filter(|file| file.len > 0);
        record.offset = file.as_ref().map_or(saved, |file| file.len);
        let staged = file.and_then(Written::into_staged);
        let reach = match last {
            true => record.length.unwrap_or(0),
            false => self.reach(record.offset),
        };
        let save = move |uploads: &Uploads, id: &UploadId| {
            if let (None, Some(staged)) = (data, staged) {
                data = Some(uploads.adopt_data(id, &staged)?);
            }
            if let Some(data) = data {
                uploads.sync_data(id, data, last.then_some(record.offset), reach)?;
            }
            uploads.save(id, &record).map(|()| (record.offset, data))
        };
        self.has_failed_save = true;
        (self.session.record.offset, self.data) = self.session.locked.on_disk(save).await?;
        self.has_failed_save = false;
        Ok(())
    }

    /// Cuts the data of an upload that this request has made whole to its length.
    pub(crate) async fn trim(&self) -> Result<(), Problem> {
        let (locked, len) = (&self.session.locked, self.end);
        match self.data {
            Some(data) => {
                (locked.on_disk(move |uploads, id| uploads.trim_data(id, data, len))).await
            }
            None => Ok(()),
        }
    }

    /// Stages an upload that this request has made whole. Gives its record, and the checksums that
    /// have seen all of it.
    pub(crate) async fn stage_whole(
        &mut self,
        files: &mut Files,
    ) -> Result<(&UploadRecord, Hashers), Problem> {
        let Session { locked, record, .. } = &*self.session;
        if let (Some(_), Some(data), Some(staging)) =
            (&files.appended, self.data, &mut files.staging)
        {
            let (area, name) = (&locked.uploads.area, locked.id.data_name());
            (staging.adopt(area, &name, data).await).map_err(Problem::storage)?;
        }
        self.has_whole_file = true;
        let hashers = files.open.take().map(|stage| stage.hashers);
        Ok((record, hashers.unwrap_or_default()))
    }

    /// Gives the guard that the commit must carry.
    pub(crate) fn finishing(&mut self) -> Finishing {
        let (record, locked) = (self.session.renewed_record(), &self.session.locked);
        locked.uploads.begin_finishing(&locked.id, record, self.end)
    }

    /// Follows the commit. Its line stands in for the record, which is written later.
    pub(crate) async fn note_stored(&mut self, receipt: &Receipt) {
        let Session { locked, record, .. } = &mut *self.session;
        record.finish(receipt.clone(), self.end);
        // Secrets that the receipt withholds must not stay on the disk.
        let purged = record.must_rewrite.then(|| record.clone());
        if self.data.is_some() || purged.is_some() {
            let tidy = move |uploads: &Uploads, id: &UploadId| {
                purged.map_or(Ok(()), |record| uploads.save(id, &record))?;
                uploads.remove_data(id)
            };
            // The sweeper does later what cannot be done now.
            let _ = locked.on_disk(tidy).await;
        }
    }

    /// Saves, drops or removes a failed request's bytes, as `loss` decides. `block` has the last of them.
    pub(crate) async fn keep_after_failure(
        &mut self,
        problem: &Problem,
        files: &mut Files,
        block: Block,
        decoder: &BodyDecoder,
    ) {
        if !self.session.exists {
            return;
        }
        let result = match self.loss(problem, decoder) {
            Loss::Everything => self.session.locked.remove().await,
            loss => match (files.salvage(block).await, loss) {
                (Ok(written), Loss::Nothing) => self.save_last(written, files).await,
                _ => self.drop_unsaved().await,
            },
        };
        if let Err(problem) = result {
            tracing::warn!("cannot keep the bytes of a resumable upload: {problem}");
        }
    }

    fn loss(&self, problem: &Problem, decoder: &BodyDecoder) -> Loss {
        use ErrorKind::{FileTooLarge, RequestTooLarge};
        use ProblemKind::*;
        let is_passing = problem.may_pass_later() || problem.is_broken_body();
        match problem.kind() {
            _ if !is_passing && (self.has_whole_file || self.has_failed_hook) => Loss::Everything,
            // Bytes that were saved on the way cannot be taken back, and might be the wrong ones.
            ChecksumMismatch | MalformedDigest if self.session.record.offset > self.start => {
                Loss::Everything
            }
            ChecksumMismatch | MalformedDigest | LengthExceeded => Loss::Unsaved,
            Form(FileTooLarge | RequestTooLarge) => Loss::Unsaved,
            // If the bytes were kept, the next request would store what a filter has refused.
            Form(_) if !is_passing => Loss::Everything,
            _ if self.has_failed_save || !self.can_trust(decoder) => Loss::Unsaved,
            _ => Loss::Nothing,
        }
    }

    /// Frees the space of the bytes beyond the saved offset. A failed save may yet count them.
    async fn drop_unsaved(&self) -> Result<(), Problem> {
        let Session { locked, record, .. } = &*self.session;
        let len = Some(record.offset);
        match self.data.filter(|_| !self.has_failed_save) {
            Some(data) => {
                (locked.on_disk(move |uploads, id| uploads.sync_data(id, data, len, 0))).await
            }
            None => Ok(()),
        }
    }
}
