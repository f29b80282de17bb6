//! A file that is open for writing: a partial file of the store, until it is closed.
//!
//! - Nothing changes at the destination before [`Upload::commit`], and nothing after a failed write.
//! - Only an upload that truncates may replace a file that it has not seen.
//! - For a node the partial file is in the spool, and committing sends it.
//! - An upload that is dropped gets a checkpoint, from which a later one can go on. That one
//!   must show that it means to: by the same tag, or without tags by its first write.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;
use std::time::Duration;

use futures_lite::future::block_on;

use super::codec::{Mode, size_of};
use super::reader::{Reader, read_range};
use super::refusal::{Answer, Reason, Refusal};
use super::volume::{RemoteVolume, Volume, transfer_options};
use crate::identity::digest_of;
use crate::store::{Partial, Replace, Writer, check_size, disk_fault};
use crate::transfer::{Content, OPEN_ENDED, Proof};
use crate::wire::file::{Algorithm, Entry, Fault, FilePath, Terms};

/// A checkpoint reads holes too, so an upload with more of them than this is not kept.
const MAX_KEPT_HOLE_BYTES: u64 = 1 << 30;
/// A client that comes back may be here before its last connection has let go of the file.
const BUSY_PAUSE: Duration = Duration::from_millis(50);
const BUSY_TRIES: usize = 40;

pub struct Upload {
    volume: Volume,
    path: FilePath,
    mode: Mode,
    max_size: u64,
    writer: Writer,
    old: Option<Entry>,
    /// The old content has still to be copied in. That waits, as the client may only close again.
    needs_old_content: bool,
    pub resumed: bool,
    /// Holds an interrupted upload that the client may know nothing of.
    unclaimed: bool,
    written: u64,
    failure: Option<Refusal>,
    committed: bool,
}

fn lock(volume: &Volume, path: &FilePath, overwrite: bool) -> Result<Partial, Fault> {
    let receive = || match volume {
        Volume::Local(store) => store.receive(path, overwrite),
        Volume::Remote(remote) => {
            let name = digest_of(&format!(
                "{}/{}/{}",
                remote.local_node.name(),
                remote.peer.node,
                path.joined()
            ));
            remote.spool.receive(&FilePath::new("", &name)?, true)
        }
    };
    for _ in 0..BUSY_TRIES {
        match receive() {
            Err(fault) if fault.is_busy() => std::thread::sleep(BUSY_PAUSE),
            outcome => return outcome,
        }
    }
    receive()
}

/// The file that is at `path` now, if `mode` lets us go on with that.
fn old_file(volume: &Volume, path: &FilePath, mode: Mode) -> Answer<Option<Entry>> {
    let (create, fresh) = (mode.any(Mode::CREATE), mode.any(Mode::TRUNCATE | Mode::EXCLUSIVE));
    // A node may take files and yet show nothing. The commit shows whether it does.
    let may_be_write_only = create && fresh && matches!(volume, Volume::Remote(_));
    let hidden = || {
        let top = FilePath::new("", path.dir.parts().next().unwrap_or(path.name.as_str()));
        top.is_ok_and(|top| volume.stat(&top, false).is_err_and(|it| it.reason == Reason::Denied))
    };
    match volume.file(path) {
        Ok(_) if mode.any(Mode::EXCLUSIVE) => Err(Fault::exists().into()),
        Ok(file) if file.is_protected() => {
            Err(Reason::Denied.because("permission denied: the file may not be written"))
        }
        Err(it) if it.reason == Reason::NotFound && create => Ok(None),
        Err(it) if it.reason == Reason::Denied && may_be_write_only && hidden() => Ok(None),
        found => found.map(Some),
    }
}

fn interrupted_upload(size: u64) -> Refusal {
    Reason::Io.because(format!(
        "an interrupted upload of {size} bytes is waiting here; write at {size} to go on with it, \
         or open with Truncate to replace the file, or without Create to change it"
    ))
}

impl Upload {
    /// `max_size` is `file.max_size_bytes`.
    pub fn open(
        volume: Volume,
        path: FilePath,
        mode: Mode,
        tag: Option<u64>,
        max_size: u64,
    ) -> Answer<Self> {
        if let Volume::Remote(remote) = &volume {
            remote.check_writable()?;
        }
        // Once to refuse before anything is made, and again when no other upload can replace it.
        old_file(&volume, &path, mode)?;
        let partial = lock(&volume, &path, !mode.any(Mode::EXCLUSIVE))?;
        let old =
            old_file(&volume, &path, mode).inspect_err(|_| drop(partial.discard_if_empty()))?;
        // An upload is not resumed under another tag, or over a file that has changed since it began.
        let stamp = format!("socketpipe {tag:?} {:?}", old.as_ref().map(|it| (it.size, it.attrs)));
        let version = u64::from_str_radix(&digest_of(&stamp)[..16], 16).expect("it is hex");
        let algorithm = Algorithm::Blake3;
        let content = Content { size: OPEN_ENDED, proof: Proof::Seal { algorithm, version } };
        let fresh = mode.any(Mode::TRUNCATE | Mode::EXCLUSIVE);
        let resumes = tag.is_some() || mode.any(Mode::CREATE) && !mode.any(Mode::APPEND) && !fresh;
        let mut writer = partial.writer(content, &Terms::default(), resumes)?;
        // The spool's files are mostly gone before the disk would see them.
        writer.set_checkpointing(matches!(volume, Volume::Local(_)));
        let resumed = writer.size() > 0;
        Ok(Self {
            volume,
            path,
            mode,
            max_size,
            needs_old_content: old.is_some() && !fresh && !resumed,
            old,
            resumed,
            unclaimed: resumed && tag.is_none(),
            written: writer.size(),
            writer,
            failure: None,
            committed: false,
        })
    }

    pub fn size(&self) -> Option<u64> {
        self.old
            .as_ref()
            .filter(|_| self.needs_old_content)
            .map_or(Some(self.writer.size()), size_of)
    }

    /// Makes the commit fail: a client that pipelines has sent its CLOSE before it hears of this.
    pub fn poison(&mut self, refusal: Refusal) -> Refusal {
        self.failure.get_or_insert(refusal).clone()
    }

    fn prepare(&mut self) -> Answer<()> {
        if self.failure.is_none() && self.needs_old_content {
            // A checkpoint within the copy would pass for an interrupted upload.
            self.writer.set_checkpointing(false);
            let copied = Reader::open(&self.volume, &self.path).and_then(|mut old| {
                old.for_each_block(|block| self.put(self.writer.size(), &block))
            });
            copied.map_err(|it| self.poison(it))?;
            self.writer.set_checkpointing(matches!(self.volume, Volume::Local(_)));
            self.needs_old_content = false;
        }
        self.failure.clone().map_or(Ok(()), Err)
    }

    pub fn read(&mut self, offset: u64, length: u32) -> Answer<(Vec<u8>, bool)> {
        if !self.mode.any(Mode::READ) {
            return Err(Reason::Denied.because("the file was not opened for reading"));
        }
        self.prepare()?;
        let end = offset.saturating_add(length.into()).min(self.writer.size());
        Ok((read_range(self.writer.file(), offset.min(end)..end)?, end == self.writer.size()))
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) -> Answer<()> {
        if !self.mode.any(Mode::WRITE | Mode::APPEND) {
            return Err(Reason::Denied.because("the file was not opened for writing"));
        }
        if self.unclaimed && self.failure.is_none() {
            self.claim(offset, data).map_err(|it| self.poison(it))?;
        }
        self.prepare()?;
        let offset = if self.mode.any(Mode::APPEND) { self.writer.size() } else { offset };
        self.put(offset, data).map_err(|it| self.poison(it))
    }

    /// Write and Create is also how a client begins an upload, or changes a file. So the first
    /// write decides whether the interrupted upload is wanted, and fails where that is in doubt.
    fn claim(&mut self, offset: u64, data: &[u8]) -> Answer<()> {
        let end = offset.saturating_add(data.len() as u64).min(self.writer.size());
        let kept = read_range(self.writer.file(), offset.min(end)..end)?;
        let repeats = !kept.is_empty() && data.starts_with(&kept);
        let may_fill_a_hole = !repeats && !kept.is_empty() && kept.iter().all(|byte| *byte == 0);
        if offset == 0 && !may_fill_a_hole {
            self.writer.clear()?;
            (self.written, self.needs_old_content) = (0, self.old.is_some());
        } else if offset != self.writer.size() && !repeats {
            return Err(interrupted_upload(self.writer.size()));
        }
        self.unclaimed = false;
        Ok(())
    }

    fn put(&mut self, offset: u64, data: &[u8]) -> Answer<()> {
        if data.is_empty() {
            return Ok(());
        }
        check_size(offset.saturating_add(data.len() as u64), self.max_size)?;
        self.written += data.len() as u64;
        Ok(self.writer.write_at(offset, data)?)
    }

    /// Success means that the file is in its place, durably.
    pub fn commit(mut self) -> Answer<()> {
        if let Some(Refusal { reason, text }) = &self.failure {
            return Err(reason.because(format!("not saved, as a write failed: {text}")));
        } else if self.unclaimed {
            return Err(interrupted_upload(self.writer.size()));
        } else if self.needs_old_content {
            return Ok(());
        }
        let replace = self.replace();
        match &self.volume {
            Volume::Local(_) => {
                self.writer.set_replace(replace);
                self.writer.commit()?;
            }
            Volume::Remote(remote) => self.send(remote, replace)?,
        }
        self.committed = true;
        Ok(())
    }

    /// Our lock keeps out neither renames, nor other programs, nor a node's other senders.
    fn replace(&self) -> Replace {
        match &self.old {
            _ if self.mode.any(Mode::EXCLUSIVE) => Replace::Nothing,
            _ if self.mode.any(Mode::TRUNCATE) => Replace::Anything,
            None => Replace::Nothing,
            Some(old) => old.attrs.map_or(Replace::Anything, |it| Replace::Unchanged(old.size, it)),
        }
    }

    fn send(&self, remote: &RemoteVolume, replace: Replace) -> Answer<()> {
        // For a node that does not check at its commit.
        let fresh = self.mode.any(Mode::TRUNCATE | Mode::EXCLUSIVE);
        if !fresh && old_file(&self.volume, &self.path, self.mode)? != self.old {
            let exists = self.old.is_none();
            return Err(if exists { Fault::exists() } else { Fault::destination_changed() }.into());
        }
        // The mode travels with the file, and a private file must stay private.
        let old = self.old.as_ref().and_then(|old| old.attrs);
        let mode = Permissions::from_mode(old.map_or(0o666, |old| old.mode & 0o777 | 0o600));
        let file = self.writer.file();
        file.set_permissions(mode).map_err(|error| disk_fault("set the mode", error))?;
        let options = transfer_options().replacing(replace);
        let file = file.try_clone().map_err(|error| disk_fault("open the file", error))?;
        let sent =
            remote.local_node.send_open(file, (remote.peer.node, self.path.clone()), &options);
        Ok(block_on(sent).map(drop)?)
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        let worth_keeping = !(self.committed || self.needs_old_content || self.failure.is_some())
            && self.writer.size() <= self.written + MAX_KEPT_HOLE_BYTES;
        if self.unclaimed || worth_keeping {
            self.writer.keep();
        }
    }
}
