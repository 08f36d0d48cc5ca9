//! One attempt to copy an event's file to the bucket: to its own key if that does no harm, and
//! otherwise to its spare key or under another path.

use forebay_engine::{StorePath, StoredFile};

use super::lookup::{LOOKS, Mirror, Place, Seen};
use super::marks::{Reason, Unshipped};
use super::metadata::{LocalFile, Standing, Version};
use super::names::may_be_misread;
use super::progress::Progress;
use super::transfer::{MIN_PART, Transfer};
use super::unanswered::RequestKind;
use crate::follow::s3::{Error, Object};

pub(crate) struct FileCopy<'a> {
    pub(crate) mirror: &'a Mirror,
    pub(crate) version: &'a Version,
    pub(crate) entry: &'a StoredFile,
    pub(crate) local: &'a LocalFile,
    pub(crate) history: History,
    pub(crate) progress: &'a mut Progress,
    /// Set if the file's object is one that this attempt has sent.
    pub(crate) is_sent: bool,
}

/// What can have been shipped already to a path that has its event's id in it.
#[derive(Clone, Copy)]
pub(crate) enum History {
    /// Nothing, since this process has committed the event.
    Fresh,
    /// What an earlier process has shipped.
    Inherited,
    /// Anything: the event is replayed, or another of its files can have the same key.
    Unknown,
}

/// What came of copying a file as one path.
enum Copied {
    There(Place),
    Superseded,
    /// The path has another upload's object, which must stay, and so must this file.
    Rival(Object),
}

impl Mirror {
    /// Whether the store is known to have checked the bytes of `object`, which `version` has sent. A
    /// whole body is stored before the answer can show that it went unchecked, and after a restart
    /// only a receipt shows that the answer was good.
    pub(crate) async fn is_checked(
        &self,
        version: &Version,
        path: &StorePath,
        object: &Object,
    ) -> Result<bool, Error> {
        Ok(object.size > MIN_PART || self.was_settled(version, path).await?)
    }
}

impl FileCopy<'_> {
    /// Gives the file's mark, if it is not at its own key.
    pub(crate) async fn run(&mut self) -> Result<Option<Unshipped>, Error> {
        let (mirror, version, path) = (self.mirror, self.version, self.entry.path());
        let superseded = || Some(Unshipped::new(path, Reason::Superseded));
        let rival = match self.copy_as(path).await? {
            Copied::There(place) => return Ok(place.mark(path, None)),
            Copied::Superseded => return Ok(superseded()),
            Copied::Rival(rival) => rival,
        };
        // The rival may have come after this file's deletion, which must stand.
        if mirror.was_settled(version, path).await? {
            let own = mirror.find_own(version, path).await?;
            return Ok(own.map_or_else(superseded, |(_, mark)| mark));
        }
        let kept = mirror.record_conflict(version, path, &rival).await?;
        Ok(match self.copy_as(&kept).await? {
            Copied::There(place) => place.mark(path, Some(kept)),
            Copied::Superseded | Copied::Rival(_) => superseded(),
        })
    }

    /// Makes the file the object of `path`, at whichever of its keys does no harm.
    async fn copy_as(&mut self, path: &StorePath) -> Result<Copied, Error> {
        let (mirror, version) = (self.mirror, self.version);
        // For a large file, a look costs little beside the sending that it may save.
        let is_unique = self.local.size <= MIN_PART
            && version.is_named_in(path.as_str())
            && !may_be_misread(path);
        // SeaweedFS shows nothing at the key of a folder that has been emptied, and yet takes no object there.
        let mut is_key_blocked = false;
        for look in 0..LOOKS {
            let mut place = match (is_unique && look == 0, self.history) {
                (true, History::Fresh) => mirror.empty_place(path, false),
                (true, History::Inherited) => mirror.find(path, mirror.had_spares().await).await?,
                _ => mirror.find(path, true).await?,
            };
            let is_new = !place.is_spare && matches!(place.seen, Seen::Nothing);
            if is_new && (is_key_blocked || mirror.would_clash(version, path).await?) {
                place = mirror.empty_place(path, true);
            }
            match self.write_or_move(path, place).await {
                Err(Error::ConditionFailed) => {
                    is_key_blocked = is_new && !mirror.bucket.keeps_names_apart()
                }
                Err(Error::Raced) => is_key_blocked = false,
                Err(Error::Unchecked) => {}
                ended => return ended,
            }
        }
        Err(Error::Raced)
    }

    /// Moves a new object on to the spare key if its own turns out to be another node's folder.
    async fn write_or_move(&mut self, path: &StorePath, place: Place) -> Result<Copied, Error> {
        let (mirror, version) = (self.mirror, self.version);
        let is_replacement = matches!(&place.seen, Seen::Object(object) if version.standing(object) != Standing::Own);
        let copied = self.write(path, place).await?;
        let is_at_own_key = matches!(&copied, Copied::There(place) if !place.is_spare);
        if is_replacement || !is_at_own_key || !mirror.is_anothers_folder(version, path).await? {
            return Ok(copied);
        }
        let copied = self.write(path, mirror.look_at(path, true).await?).await?;
        mirror.delete_at(version, path, false).await?;
        Ok(copied)
    }

    async fn write(&mut self, path: &StorePath, place: Place) -> Result<Copied, Error> {
        let (mirror, version, entry) = (self.mirror, self.version, self.entry);
        self.is_sent = false;
        if let Seen::Object(object) = &place.seen {
            match version.standing(object) {
                _ if mirror.is_rival(version, entry, object) => {
                    return Ok(Copied::Rival(object.clone()));
                }
                Standing::Newer => return Ok(Copied::Superseded),
                Standing::Own
                    if object.size == entry.size()
                        && mirror.is_checked(version, entry.path(), object).await? =>
                {
                    return Ok(Copied::There(place));
                }
                Standing::Own | Standing::Older => {}
            }
        }
        let transfer = Transfer {
            bucket: &mirror.bucket,
            bytes_sent: &mirror.bytes_sent,
            local: self.local,
            request: &version.id,
            key: &place.key,
            attributes: version.file_attributes(path, entry, self.local),
        };
        let sent = transfer.run(place.seen.expected(), self.progress).await;
        sent.inspect_err(|error| {
            mirror
                .unanswered
                .note_failure(RequestKind::Write, path, error)
        })?;
        mirror.unanswered.end_deletion(path, version);
        self.is_sent = true;
        Ok(Copied::There(place))
    }
}
