//! A bundle as the content of a session: buffered in memory, checked, and then unpacked.

use super::Store;
use super::unpack::{UnpackPolicy, Unpacker};
use crate::transfer::{DiskStep, decode_bundle};
use crate::wire::file::{Code, Dir, Disposition, Entry, Fault, Kind};

/// Where one bundle arrives.
#[derive(Debug, Default)]
pub struct IncomingBundle {
    /// Without it the bundle is only read.
    target: Option<(Store, Dir, UnpackPolicy)>,
    /// What we asked for, if the bundle answers a pull.
    asked: Option<Vec<Entry>>,
    /// The path that the provider has for each file of `asked`.
    sources: Vec<String>,
    bytes: Vec<u8>,
    unpacker: Option<Unpacker>,
    /// After the last step, every entry with the fault that it met.
    pub entries: Vec<Entry>,
}

impl IncomingBundle {
    pub fn offered(target: (Store, Dir, UnpackPolicy)) -> Self {
        Self { target: Some(target), ..Self::default() }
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
