//! `volatile-drive FILE MEBIBYTES FLUSH_MICROSECONDS`: a drive with a write cache, kept in memory
//! and mounted over the empty `FILE`, for a loop device to stand on. It needs root.
//!
//! It prints `ready`, and then answers each line of its input with the count of flushes. It ends with its input.
//!
//! - `flushes` does nothing else.
//! - `cut SEED` cuts the power as the next flush begins, when the most is at stake, or soon if none
//!   does. From then on all writes fail.
//! - `restore` brings the power back.

mod blocks;

use std::error::Error;
use std::io::stdin;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use fuser::{
    Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, INodeNo, LockOwner, OpenFlags,
    ReplyAttr, ReplyData, ReplyEmpty, ReplyOpen, ReplyWrite, Request, WriteFlags,
};
use parking_lot::{Condvar, Mutex};

use blocks::Blocks;

const WAIT_FOR_FLUSH: Duration = Duration::from_millis(50);

#[derive(Clone, Copy, Default, PartialEq)]
enum Power {
    #[default]
    On,
    Failing,
    Off,
}

#[derive(Default)]
struct State {
    blocks: Blocks,
    power: Power,
    flushes: u64,
}

struct Drive {
    len: u64,
    flush_time: Duration,
    state: Mutex<State>,
    went_off: Condvar,
}

impl Drive {
    fn cut(&self, seed: u64) {
        let mut state = self.state.lock();
        state.power = Power::Failing;
        let is_on = |state: &mut State| state.power != Power::Off;
        self.went_off
            .wait_while_for(&mut state, is_on, WAIT_FOR_FLUSH);
        state.power = Power::Off;
        state.blocks.lose_cache(seed);
    }
}

struct Device(Arc<Drive>);

impl Filesystem for Device {
    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        let attributes = FileAttr {
            ino,
            size: self.0.len,
            blocks: 0,
            atime: UNIX_EPOCH,
            mtime: UNIX_EPOCH,
            ctime: UNIX_EPOCH,
            crtime: UNIX_EPOCH,
            kind: FileType::RegularFile,
            perm: 0o600,
            nlink: 1,
            uid: 0,
            gid: 0,
            rdev: 0,
            flags: 0,
            blksize: 4096,
        };
        reply.attr(&Duration::from_secs(3600), &attributes);
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _: bool, reply: ReplyOpen) {
        // The host's page cache would outlive the cut.
        reply.opened(FileHandle(0), FopenFlags::FOPEN_DIRECT_IO);
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        let state = self.0.state.lock();
        match state.power {
            Power::Off => reply.error(Errno::EIO),
            _ => reply.data(&state.blocks.read(offset, len as usize)),
        }
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        _: WriteFlags,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        let mut state = self.0.state.lock();
        if state.power == Power::Off {
            return reply.error(Errno::EIO);
        }
        state.blocks.write(offset, bytes);
        reply.written(bytes.len() as u32);
    }

    fn fsync(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        std::thread::sleep(self.0.flush_time);
        let mut state = self.0.state.lock();
        if state.power != Power::On {
            state.power = Power::Off;
            self.0.went_off.notify_all();
            return reply.error(Errno::EIO);
        }
        state.blocks.flush();
        state.flushes += 1;
        reply.ok();
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let [file, mebibytes, flush_micros] = &arguments[..] else {
        return Err("usage: volatile-drive FILE MEBIBYTES FLUSH_MICROSECONDS".into());
    };
    let drive = Arc::new(Drive {
        len: mebibytes.parse::<u64>()? << 20,
        flush_time: Duration::from_micros(flush_micros.parse()?),
        state: Mutex::default(),
        went_off: Condvar::new(),
    });
    let _mount = fuser::spawn_mount(Device(Arc::clone(&drive)), file, &fuser::Config::default())?;
    println!("ready");
    for line in stdin().lines() {
        match line?.split_whitespace().collect::<Vec<_>>()[..] {
            ["flushes"] => {}
            ["cut", seed] => drive.cut(seed.parse()?),
            ["restore"] => drive.state.lock().power = Power::On,
            ref other => return Err(format!("{other:?} is no command").into()),
        }
        println!("{}", drive.state.lock().flushes);
    }
    Ok(())
}
