//! Which syncs a commit needs, on the file system that the store is on.
//!
//! Each sequence must have a request's bytes and staged names durable no later than its line.

use std::io::{self, ErrorKind};

use super::layout::Layout;
use crate::io::{Area, Dir, File, Log, Persistence, Seam, direct_alignment};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Durability {
    /// Nothing is synced.
    Off,
    /// Files are only written out. The journal's sync covers them and their names, as long as all
    /// are on this device.
    OneSync { device: u64 },
    /// Each file is synced, then `staging/`, and then the journal.
    ThreeSyncs,
    /// A file's own sync writes its name too. Renames are not atomic, so a power cut can leave a
    /// file with neither name, and they are synced before the reply.
    Unjournalled,
}

impl Durability {
    /// Finds out with a file in `staging/`, and with it what direct writes need.
    pub(super) fn probe(
        layout: &Layout,
        sync: bool,
        seam: &Seam,
    ) -> io::Result<(Self, Option<usize>)> {
        const NAME: &str = "probe";
        let staging = layout.staging.make()?;
        let (alignment, writes_out) = match staging.create(NAME) {
            // A full store must still open, so that files can be read and deleted.
            Err(error) if is_full(&error) => (None, false),
            other => {
                let file = other?;
                let tried = || {
                    file.write_at(b"\n", 0)?;
                    file.sync()?;
                    // A seccomp filter may refuse this one.
                    Ok(file.persist(Persistence::WrittenOut).is_ok())
                };
                let writes_out = match if sync { tried() } else { Ok(false) } {
                    Err(error) if is_full(&error) => false,
                    other => other?,
                };
                let alignment = direct_alignment(&staging, NAME);
                staging.remove(NAME)?;
                (alignment, writes_out)
            }
        };
        let device = staging.identity()?.device;
        let is_together = layout.journal.open()?.identity()?.device == device;
        let durability = match seam.log_of(device) {
            _ if !sync => Self::Off,
            Log::Ordered if writes_out && is_together => Self::OneSync { device },
            Log::Absent => Self::Unjournalled,
            Log::Ordered | Log::Unknown => Self::ThreeSyncs,
        };
        Ok((durability, alignment))
    }

    pub(super) fn syncs(self) -> bool {
        self != Self::Off
    }

    /// How far a worker takes a staged file.
    pub(super) fn of_staged_files(self) -> Persistence {
        match self {
            Self::Off => Persistence::Cached,
            Self::OneSync { .. } => Persistence::WrittenOut,
            Self::ThreeSyncs | Self::Unjournalled => Persistence::Synced,
        }
    }

    /// Makes a new file in `area` durable, with its name. On ext4 the file's own sync writes that.
    pub(super) fn secure_new(self, file: &File, area: &Area) -> io::Result<()> {
        match self {
            Self::Off => Ok(()),
            Self::Unjournalled => file.sync().and_then(|()| area.secure_name()),
            Self::OneSync { device } if file.identity()?.device == device => {
                file.sync().and_then(|()| area.secure_name())
            }
            Self::OneSync { .. } | Self::ThreeSyncs => file.sync().and_then(|()| area.sync()),
        }
    }

    /// Makes a new file in `area`, with its name, durable no later than any line that follows.
    ///
    /// Not so without a journal, where that takes several writes and a power cut is not safe anyway. So
    /// it is only for a file that can be lost without harm to what is stored.
    pub(super) fn secure_beside_line(self, file: &File, area: &Area) -> io::Result<()> {
        match self {
            Self::Off | Self::Unjournalled => Ok(()),
            Self::OneSync { device } if file.identity()?.device == device => {
                file.persist(Persistence::WrittenOut)?;
                area.secure_name()
            }
            Self::OneSync { .. } | Self::ThreeSyncs => self.secure_new(file, area),
        }
    }

    /// Makes a staged file's attributes durable no later than its line.
    pub(super) fn secure_attributes(self, file: &File) -> io::Result<()> {
        match self {
            Self::Off | Self::OneSync { .. } => Ok(()),
            Self::ThreeSyncs | Self::Unjournalled => file.sync_all(),
        }
    }

    /// Does the rest for the files in `staging`, whose lines will be synced on `journal_device`.
    pub(super) fn secure_staged(self, staging: &Dir, journal_device: u64) -> io::Result<()> {
        match self {
            Self::OneSync { device }
                if [journal_device, staging.identity()?.device] != [device; 2] =>
            {
                staging.sync_file_system()
            }
            Self::ThreeSyncs => staging.sync(),
            Self::Off | Self::OneSync { .. } | Self::Unjournalled => Ok(()),
        }
    }
}

pub(super) fn is_full(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded
    )
}
