//! A disk that knows what a power cut would keep.

use fastrand::Rng;

use crate::transfer::{Checkpoint, Content, DiskStep, Hasher};

pub const OLD: &[u8] = b"the file that was there before";

#[derive(Clone, Default)]
struct Inode {
    data: Vec<u8>,
    synced: Vec<u8>,
}

pub struct Disk {
    partial: Inode,
    record: Option<(Content, Checkpoint)>,
    destination: Inode,
    /// What the name may fall back to, until its folder is synced.
    replaced: Vec<Inode>,
    /// A sync covers only what was written before it began.
    syncing: Vec<u8>,
}

impl Disk {
    pub fn new() -> Self {
        let destination = Inode { data: OLD.into(), synced: OLD.into() };
        let (partial, record, replaced, syncing) = Default::default();
        Self { partial, record, destination, replaced, syncing }
    }

    /// What the destination holds now, and all that it could hold after a power cut.
    pub fn possible_destinations(&self) -> impl Iterator<Item = &[u8]> {
        let inodes = self.replaced.iter().chain([&self.destination]);
        inodes.flat_map(|inode| [&inode.data[..], &inode.synced[..]])
    }

    /// Where a session for `content` starts, as the store decides it.
    pub fn resume(&mut self, content: Content) -> Hasher {
        let mut hasher = Hasher::new(content.algorithm());
        if let Some((_, checkpoint)) = self.record.filter(|(recorded, _)| *recorded == content) {
            hasher.update(self.partial.data.get(..checkpoint.offset as usize).unwrap_or_default());
            if hasher.checkpoint() != checkpoint {
                hasher = Hasher::new(content.algorithm());
            }
        }
        self.record.take_if(|_| hasher.offset() == 0);
        self.partial.data.truncate(hasher.offset() as usize);
        hasher
    }

    pub fn write(&mut self, offset: u64, body: &[u8]) {
        let (data, end) = (&mut self.partial.data, offset as usize + body.len());
        data.resize(data.len().max(end), 0);
        data[offset as usize..end].copy_from_slice(body);
    }

    pub fn begin(&mut self, step: DiskStep) {
        if step == DiskStep::Sync {
            self.syncing = self.partial.data.clone();
        }
    }

    /// Fails if a checkpoint vouches for bytes that are not durable.
    pub fn complete(
        &mut self,
        step: DiskStep,
        content: Content,
        honest: bool,
    ) -> Result<(), String> {
        match step {
            DiskStep::Finish(_) => {}
            DiskStep::Sync => self.partial.synced = std::mem::take(&mut self.syncing),
            DiskStep::Record(checkpoint) => {
                let covered = self.partial.synced.get(..checkpoint.offset as usize);
                let digest = covered.map(|bytes| Hasher::digest_of(content.algorithm(), bytes));
                if honest && digest != Some(checkpoint.prefix) {
                    return Err("a checkpoint covers bytes that are not synced".into());
                }
                self.record = Some((content, checkpoint));
            }
            DiskStep::Rename => {
                let new = std::mem::take(&mut self.partial);
                self.replaced.push(std::mem::replace(&mut self.destination, new));
                self.record = None;
            }
            DiskStep::SyncFolders => self.replaced.clear(),
            DiskStep::Discard => (self.partial, self.record) = Default::default(),
        }
        Ok(())
    }

    /// Unsynced bytes turn to anything, and an unsynced rename may be undone.
    pub fn lose_power(&mut self, rng: &mut Rng) {
        let Inode { data, synced } = &mut self.partial;
        let garbage =
            std::iter::repeat_with(|| rng.u8(..)).take(data.len().saturating_sub(synced.len()) / 2);
        *data = synced.iter().copied().chain(garbage).collect();
        let undone = self.replaced.drain(..).next().filter(|_| rng.bool());
        let kept = undone.unwrap_or_else(|| self.destination.clone()).synced;
        self.destination = Inode { data: kept.clone(), synced: kept };
    }

    pub fn damage_partial(&mut self, rng: &mut Rng) {
        if let length @ 1.. = self.partial.data.len() {
            self.partial.data[rng.usize(..length)] ^= 1;
        }
    }
}
