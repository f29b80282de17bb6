//! A file that is open for writing: a partial file of the store, until it is closed.
//!
//! - Nothing changes at the destination before [`Draft::commit`], and nothing after a failed write.
//! - Only a draft that truncates may replace a file that it has not seen.
//! - For a node the partial file is in the spool, and committing sends it.
//! - A draft that is dropped gets a checkpoint, from which a later one can go on. That one
//!   must show that it means to: by the same tag, or without tags by its first write.

use std::fs::Permissions;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::time::{Duration, Instant};

use rustix::fs::{Advice, fadvise};

use super::codec::{Mode, size_of};
use super::reader::{Reader, read_range};
use super::refusal::{Answer, Reason, Refusal};
use super::volume::{Volume, transfer_options};
use crate::identity::digest_of;
use crate::store::{Meter, Partial, check_size, disk_fault};
use crate::transfer::{Content, DiskStep, Hasher, OPEN_ENDED, Proof};
use crate::wire::file::{Algorithm, Entry, Fault, FilePath, Terms};

/// The most work that a crash of the gateway costs.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(5);
const WRITE_BACK_BYTES: u64 = 8 << 20;
/// A checkpoint reads holes too, so a draft with more of them than this is not kept.
const MAX_KEPT_HOLE_BYTES: u64 = 1 << 30;
/// A client that comes back may be here before its last connection has let go of the file.
const BUSY_PAUSE: Duration = Duration::from_millis(50);
const BUSY_TRIES: usize = 40;

pub struct Draft {
    volume: Volume,
    path: FilePath,
    mode: Mode,
    max_size: u64,
    partial: Partial,
    content: Content,
    old: Option<Entry>,
    /// The old content has still to be copied in. That waits, as the client may only close again.
    unseeded: bool,
    pub resumed: bool,
    /// Holds an interrupted upload that the client may know nothing of.
    unclaimed: bool,
    size: u64,
    written: u64,
    /// Has seen the whole draft, for as long as every write was at its end.
    hasher: Option<Hasher>,
    saved: Instant,
    failure: Option<Refusal>,
    committed: bool,
}

fn lock(volume: &Volume, path: &FilePath, overwrite: bool) -> Result<Partial, Fault> {
    let receive = || match volume {
        Volume::Near(store) => store.receive(path, overwrite),
        Volume::Far(far) => {
            let name =
                digest_of(&format!("{}/{}/{}", far.through.name(), far.peer.node, path.joined()));
            far.spool.receive(&FilePath::new("", &name)?, true)
        }
    };
    for _ in 0..BUSY_TRIES {
        match receive() {
            Err(fault) if fault.passes() => std::thread::sleep(BUSY_PAUSE),
            outcome => return outcome,
        }
    }
    receive()
}

/// The file that is at `path` now, if `mode` lets us go on with that.
fn old_file(volume: &Volume, path: &FilePath, mode: Mode) -> Answer<Option<Entry>> {
    let (create, fresh) = (mode.any(Mode::CREATE), mode.any(Mode::TRUNCATE | Mode::EXCLUSIVE));
    // A node may take files and yet show nothing. Its last word comes with the commit.
    let may_be_blind = create && fresh && matches!(volume, Volume::Far(_));
    let hidden = || {
        let top = FilePath::new("", path.dir.parts().next().unwrap_or(path.name.as_str()));
        top.is_ok_and(|top| volume.stat(&top, false).is_err_and(|it| it.reason == Reason::Denied))
    };
    match volume.file(path) {
        Ok(_) if mode.any(Mode::EXCLUSIVE) => Err(Fault::exists().into()),
        Err(it) if it.reason == Reason::NotFound && create => Ok(None),
        Err(it) if it.reason == Reason::Denied && may_be_blind && hidden() => Ok(None),
        found => found.map(Some),
    }
}

fn in_the_way(size: u64) -> Refusal {
    Reason::Io.because(format!(
        "an interrupted upload of {size} bytes is waiting here; write at {size} to go on with it, \
         or open with Truncate to replace the file, or without Create to change it"
    ))
}

impl Draft {
    /// `max_size` is `file.max_size_bytes`.
    pub fn open(
        volume: Volume,
        path: FilePath,
        mode: Mode,
        tag: Option<u64>,
        max_size: u64,
    ) -> Answer<Self> {
        if let Volume::Far(far) = &volume {
            far.check_writable()?;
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
        let kept = resumes.then(|| partial.resumable(Some(content), &Meter::default()));
        let kept = kept.transpose()?.flatten();
        let resumed = kept.is_some();
        let hasher = kept.map_or_else(|| Hasher::new(algorithm), |kept| kept.hasher);
        partial.start_at(hasher.offset(), OPEN_ENDED, &Terms::default())?;
        Ok(Self {
            volume,
            path,
            mode,
            max_size,
            partial,
            content,
            unseeded: old.is_some() && !fresh && !resumed,
            old,
            resumed,
            unclaimed: resumed && tag.is_none(),
            size: hasher.offset(),
            written: hasher.offset(),
            hasher: Some(hasher),
            saved: Instant::now(),
            failure: None,
            committed: false,
        })
    }

    pub fn size(&self) -> Option<u64> {
        self.old.as_ref().filter(|_| self.unseeded).map_or(Some(self.size), size_of)
    }

    /// Makes the commit fail: a client that pipelines has sent its CLOSE before it hears of this.
    pub fn spoil(&mut self, refusal: Refusal) -> Refusal {
        self.failure.get_or_insert(refusal).clone()
    }

    fn prepare(&mut self) -> Answer<()> {
        if self.failure.is_none() && self.unseeded {
            let copied = Reader::open(&self.volume, &self.path)
                .and_then(|mut old| old.pour(|piece| self.put(self.size, &piece)));
            copied.map_err(|it| self.spoil(it))?;
            self.unseeded = false;
        }
        self.failure.clone().map_or(Ok(()), Err)
    }

    pub fn read(&mut self, offset: u64, length: u32) -> Answer<(Vec<u8>, bool)> {
        if !self.mode.any(Mode::READ) {
            return Err(Reason::Denied.because("the file was not opened for reading"));
        }
        self.prepare()?;
        let end = offset.saturating_add(length.into()).min(self.size);
        Ok((read_range(self.partial.file(), offset.min(end)..end)?, end == self.size))
    }

    pub fn write(&mut self, offset: u64, data: &[u8]) -> Answer<()> {
        if !self.mode.any(Mode::WRITE | Mode::APPEND) {
            return Err(Reason::Denied.because("the file was not opened for writing"));
        }
        if self.unclaimed && self.failure.is_none() {
            self.claim(offset, data).map_err(|it| self.spoil(it))?;
        }
        self.prepare()?;
        let offset = if self.mode.any(Mode::APPEND) { self.size } else { offset };
        self.put(offset, data).map_err(|it| self.spoil(it))
    }

    /// Write and Create is also how a client begins an upload, or changes a file. So the first
    /// write decides whether the interrupted upload is wanted, and fails where that is in doubt.
    fn claim(&mut self, offset: u64, data: &[u8]) -> Answer<()> {
        let end = offset.saturating_add(data.len() as u64).min(self.size);
        let kept = read_range(self.partial.file(), offset.min(end)..end)?;
        let repeats = !kept.is_empty() && data.starts_with(&kept);
        let may_fill_a_hole = !repeats && !kept.is_empty() && kept.iter().all(|byte| *byte == 0);
        if offset == 0 && !may_fill_a_hole {
            self.partial.start_at(0, OPEN_ENDED, &Terms::default())?;
            (self.size, self.written, self.unseeded) = (0, 0, self.old.is_some());
            self.hasher = Some(Hasher::new(self.content.algorithm()));
        } else if offset != self.size && !repeats {
            return Err(in_the_way(self.size));
        }
        self.unclaimed = false;
        Ok(())
    }

    fn put(&mut self, offset: u64, data: &[u8]) -> Answer<()> {
        if data.is_empty() {
            return Ok(());
        }
        let (file, end) = (self.partial.file(), offset.saturating_add(data.len() as u64));
        check_size(end, self.max_size)?;
        file.write_all_at(data, offset).map_err(|error| disk_fault("write the file", error))?;
        self.hasher.take_if(|hasher| hasher.offset() != offset);
        self.hasher.iter_mut().for_each(|hasher| hasher.update(data));
        (self.size, self.written) = (self.size.max(end), self.written + data.len() as u64);
        // The spool is a waiting room: its files are mostly gone before the disk would see them.
        if matches!(self.volume, Volume::Far(_)) {
            return Ok(());
        }
        if offset / WRITE_BACK_BYTES != end / WRITE_BACK_BYTES {
            // On pages that are dirty this only starts the write-back, which shortens each sync.
            let from = offset / WRITE_BACK_BYTES * WRITE_BACK_BYTES;
            let _ = fadvise(file, from, WRITE_BACK_BYTES.try_into().ok(), Advice::DontNeed);
        }
        if let Some(hasher) = self.hasher.as_ref().filter(|_| !self.unseeded)
            && self.saved.elapsed() >= CHECKPOINT_INTERVAL
        {
            self.checkpoint(hasher)?;
            self.saved = Instant::now();
        }
        Ok(())
    }

    fn checkpoint(&self, hasher: &Hasher) -> Result<(), Fault> {
        let steps = [DiskStep::Sync, DiskStep::Record(hasher.checkpoint())];
        steps.into_iter().try_for_each(|step| self.partial.apply(step, self.content))
    }

    /// Success means that the file is in its place, durably.
    pub fn commit(mut self) -> Answer<()> {
        if let Some(Refusal { reason, text }) = &self.failure {
            return Err(reason.because(format!("not saved, as a write failed: {text}")));
        } else if self.unclaimed {
            return Err(in_the_way(self.size));
        } else if self.unseeded {
            return Ok(());
        }
        let Volume::Far(far) = &self.volume else {
            // After a failed sync nothing says what the disk holds, so the draft is not kept.
            self.place().map_err(|it| self.spoil(it))?;
            self.committed = true;
            return Ok(());
        };
        self.check_destination()?;
        // The mode travels with the file.
        self.change_mode(|_| self.old_mode().unwrap_or(0o666))?;
        let truncates = self.mode.any(Mode::TRUNCATE) && !self.mode.any(Mode::EXCLUSIVE);
        let options = transfer_options().overwrite(truncates || self.old.is_some());
        far.through.send_open(self.partial.file(), (far.peer.node, &self.path), &options)?;
        self.committed = true;
        Ok(())
    }

    fn place(&self) -> Answer<()> {
        for step in DiskStep::commit(self.size) {
            match step {
                // The store does not look at the mode of a file behind a link.
                DiskStep::Sync => self.change_mode(|mode| mode & self.old_mode().unwrap_or(!0))?,
                DiskStep::Rename => self.check_destination()?,
                _ => {}
            }
            self.partial.apply(step, self.content)?;
        }
        Ok(())
    }

    /// Our lock keeps out neither renames, nor other programs, nor a node's other senders.
    fn check_destination(&self) -> Answer<()> {
        if let Volume::Near(store) = &self.volume {
            store.check_beside(&self.partial, &self.path)?;
        }
        if self.mode.any(Mode::TRUNCATE | Mode::EXCLUSIVE) {
            return Ok(());
        }
        match old_file(&self.volume, &self.path, self.mode)? {
            now if now == self.old => Ok(()),
            _ if self.old.is_none() => Err(Fault::exists().into()),
            _ => Err(Reason::Io.because("not saved, as the file has changed since it was opened")),
        }
    }

    /// A private file must stay private.
    fn old_mode(&self) -> Option<u32> {
        Some(self.old.as_ref()?.attrs?.mode & 0o777 | 0o600)
    }

    fn change_mode(&self, change: impl FnOnce(u32) -> u32) -> Result<(), Fault> {
        let file = self.partial.file();
        let changed = file.metadata().and_then(|facts| {
            let mode = facts.permissions().mode() & 0o777;
            match change(mode) {
                new if new == mode => Ok(()),
                new => file.set_permissions(Permissions::from_mode(new)),
            }
        });
        changed.map_err(|error| disk_fault("set the mode", error))
    }

    fn keep(&mut self) -> Result<(), Fault> {
        let hasher = match self.hasher.take() {
            Some(hasher) => hasher,
            None => {
                Meter::default().hash(self.partial.file(), (0, self.size), Algorithm::Blake3)?
            }
        };
        self.checkpoint(&hasher)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if self.unclaimed || self.committed && matches!(self.volume, Volume::Near(_)) {
            return;
        }
        let worth_keeping = !(self.committed || self.unseeded || self.failure.is_some())
            && (1..=self.written + MAX_KEPT_HOLE_BYTES).contains(&self.size);
        if !worth_keeping || self.keep().is_err() {
            // Expiry removes what this cannot.
            let _ = self.partial.apply(DiskStep::Discard, self.content);
        }
    }
}
