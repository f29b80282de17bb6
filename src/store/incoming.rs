//! A bundle as the content of a session: buffered in memory, checked, and then unpacked.

use std::io::Read;

use super::Store;
use super::share::READ;
use super::source::regular_file;
use super::unpack::{UnpackPolicy, Unpacker};
use crate::transfer::{DiskStep, decode_bundle};
use crate::wire::file::{Bundle, Code, Dir, Disposition, Entry, Fault, Kind, MAX_BUNDLE_BYTES};

/// Where one bundle arrives.
#[derive(Debug, Default)]
pub struct IncomingBundle {
    /// Without it the bundle is only read.
    target: Option<(Store, Dir, UnpackPolicy)>,
    /// What we asked for, if the bundle answers a pull.
    asked: Option<Vec<Entry>>,
    /// The path that the provider has for each file of `asked`.
    sources: Vec<String>,
    /// Where its sender may read, if it has entries that are to be copied.
    readable: Option<Store>,
    bytes: Vec<u8>,
    unpacker: Option<Unpacker>,
    /// After the last step, every entry with the fault that it met.
    pub entries: Vec<Entry>,
}

impl IncomingBundle {
    pub fn offered(target: (Store, Dir, UnpackPolicy), readable: Option<Store>) -> Self {
        Self { target: Some(target), readable, ..Self::default() }
    }

    /// The bundle must hold the files of `asked`. Its folders and links are delivered with them.
    pub fn pulled(target: Option<(Store, Dir, UnpackPolicy)>, asked: Vec<Entry>) -> Self {
        let sources = files(&asked).map(|file| file.path.clone()).collect();
        Self { target, asked: Some(asked), sources, ..Self::default() }
    }

    /// For files that land under other paths than the provider's, which `source` gives.
    pub fn renamed_from(mut self, source: impl Fn(&str) -> String) -> Self {
        self.sources.iter_mut().for_each(|path| *path = source(path));
        self
    }

    /// The entries that the provider is asked about.
    pub fn wanted(&self) -> Vec<Entry> {
        let brief = |(it, path): (&Entry, &String)| Entry {
            path: path.clone(),
            attrs: None,
            stamp: 0,
            ..it.clone()
        };
        files(self.asked.as_deref().unwrap_or_default()).zip(&self.sources).map(brief).collect()
    }

    pub fn expect(&mut self, size: u64) {
        self.bytes.reserve_exact(size as usize);
    }

    pub fn append(&mut self, body: &[u8]) {
        self.bytes.extend_from_slice(body);
    }

    pub fn apply(&mut self, step: DiskStep) -> Result<(), Fault> {
        if let DiskStep::Finish(_) = step {
            let mut bundle = decode_bundle(std::mem::take(&mut self.bytes).into())?;
            if let Some(asked) = self.asked.take() {
                bundle.entries =
                    merge_response(asked, &self.sources, bundle.entries).ok_or_else(|| {
                        Fault::new(Code::INVALID, "the bundle is not the one that was asked for")
                    })?;
            }
            match &self.target {
                Some((store, dir, rules)) => {
                    self.readable.iter().for_each(|it| it.include_copies(dir, &mut bundle));
                    self.unpacker = Some(store.unpacker(dir, bundle, *rules)?);
                }
                None => self.entries = bundle.entries,
            }
        }
        // A checkpoint's steps come before there is an unpacker, and have nothing to save.
        self.unpacker.as_mut().map_or(Ok(()), |unpacker| unpacker.apply(step))?;
        if let Some(done) = self.unpacker.take_if(|_| step == DiskStep::SyncFolders) {
            self.entries = done.bundle.entries;
        }
        Ok(())
    }
}

impl Store {
    /// Reads the twins of the entries that are to be copied into `bundle`, as far as it can and
    /// there is room. Unpacking checks them like the others, and fails those that are left.
    pub fn include_copies(&self, dir: &Dir, bundle: &mut Bundle) {
        let (bodies, mut data) = (bundle.bodies(), Vec::new());
        let mut room = MAX_BUNDLE_BYTES.saturating_sub(bundle.data.len() as u64);
        for (entry, body) in bundle.entries.iter_mut().zip(bodies) {
            data.extend_from_slice(&body);
            let is_copied = (entry.kind, entry.disposition, &entry.fault)
                == (Kind::File, Disposition::Copied, &None);
            let read = || {
                let opened =
                    self.open_beneath(&dir.join(&entry.target).ok()?.joined(), READ).ok()?;
                let mut twin = vec![0; entry.size as usize];
                regular_file(opened).ok()?.0.read_exact(&mut twin).ok().map(|()| twin)
            };
            if let Some(twin) = (is_copied && entry.size <= room).then(read).flatten() {
                (entry.disposition, room) = (Disposition::Included, room - entry.size);
                data.extend(twin);
            }
        }
        bundle.data = data.into();
    }
}

fn files(entries: &[Entry]) -> impl Iterator<Item = &Entry> {
    entries.iter().filter(|entry| entry.kind == Kind::File)
}

/// Replaces each file's entry with the provider's. It can neither add a path nor change a kind,
/// and can call a file unchanged only if we hold that very content.
fn merge_response(
    mut asked: Vec<Entry>,
    sources: &[String],
    given: Vec<Entry>,
) -> Option<Vec<Entry>> {
    let mut given = given.into_iter();
    for (ours, source) in asked.iter_mut().filter(|entry| entry.kind == Kind::File).zip(sources) {
        let theirs = given.next().filter(|it| (&it.path, it.kind) == (source, Kind::File))?;
        if theirs.disposition == Disposition::Unchanged
            && (ours.digest.is_none() || ours.digest != theirs.digest)
        {
            return None;
        }
        let Entry { path, stamp, held, .. } = std::mem::take(ours);
        *ours = Entry { path, stamp, held, ..theirs };
    }
    given.next().is_none().then_some(asked)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_provider_cannot_slip_in_a_path_a_link_or_a_false_unchanged() {
        let file = |path: &str| Entry { path: path.into(), ..Entry::default() };
        let takes = |given| merge_response(vec![file("a")], &["a".into()], given).is_some();
        assert!(takes(vec![file("a")]));
        let (link, kept) = (
            Entry { kind: Kind::Link, ..file("a") },
            Entry { disposition: Disposition::Unchanged, ..file("a") },
        );
        let false_ones = [vec![], vec![file("b")], vec![file("a"); 2], vec![link], vec![kept]];
        assert!(!false_ones.into_iter().any(takes));
    }
}
