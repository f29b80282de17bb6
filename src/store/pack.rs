//! Finding what a destination already holds, and putting the rest in a bundle.

use rustix::fs::{self, AtFlags, OFlags};

use super::fault::Doing;
use super::walk::describe;
use super::{Meter, Source, Store, attrs, naming};
use crate::transfer::Hasher;
use crate::wire::file::{
    Algorithm, BUNDLE_DATA_BYTES, BUNDLED_FILE_BYTES, Bundle, Dir, Entry, Fate, Fault, Kind,
};

impl Store {
    /// For each entry, what is at its place beneath `dir`. With `hash`, a file of the same size is
    /// hashed and a link compared. Without `overwrite`, whatever else is there is a fault.
    pub fn survey(
        &self,
        (dir, entries): (&Dir, &[Entry]),
        hash: Option<Algorithm>,
        overwrite: bool,
        meter: &Meter,
    ) -> Result<Vec<Entry>, Fault> {
        let survey = |wanted: &Entry| {
            meter.step()?;
            // What cannot be read here is simply sent, and fails then if it must.
            let found = self.find(dir, wanted, hash, meter).unwrap_or_default();
            let unlike = |found: &Entry| found.digest.is_none() && found.fate != Fate::Kept;
            Ok(match found {
                Some(found) if !overwrite && unlike(&found) => Entry::failed("", Fault::exists()),
                found => found.unwrap_or_default(),
            })
        };
        entries.iter().map(survey).collect()
    }

    fn find(
        &self,
        dir: &Dir,
        wanted: &Entry,
        hash: Option<Algorithm>,
        meter: &Meter,
    ) -> Result<Option<Entry>, Fault> {
        let path = dir.join(&wanted.path)?;
        let base = Store::within(self.open_folder(dir.as_str()).doing("open the folder")?);
        let parent = wanted.path.rsplit_once('/').map_or("", |(parent, _)| parent);
        let folder = base.open_directly(parent, OFlags::DIRECTORY).doing("open the folder")?;
        let (name, mut there) = (path.name.as_str(), Entry::default());
        let stat = fs::statat(&folder, name, AtFlags::SYMLINK_NOFOLLOW).doing("inspect it")?;
        describe(&mut there, &stat, &folder, name)?;
        if [wanted.kind, there.kind].contains(&Kind::Dir) || naming::is_ours(&folder, name) {
            return Ok(None);
        }
        let mut found = Entry::default();
        let alike =
            (there.kind, there.size, &there.target) == (wanted.kind, wanted.size, &wanted.target);
        match hash.filter(|_| alike) {
            Some(_) if there.kind == Kind::Link => found.fate = Fate::Kept,
            Some(algorithm) => {
                let source = self.source(&path)?;
                found.digest = Some(source.digest(algorithm, meter)?);
                found.stamp = attrs::stamp(&source.opened);
            }
            None => {}
        }
        Ok(Some(found))
    }
}

/// Settles the fate of each surveyed file, and reads those that fit in `room` bytes.
pub fn pack(
    mut entries: Vec<Entry>,
    open: impl Fn(&str) -> Result<Source, Fault>,
    (algorithm, room): (Algorithm, u64),
    meter: &Meter,
) -> Result<Bundle, Fault> {
    let room = room.min(BUNDLE_DATA_BYTES);
    let small = entries.iter().map(|entry| entry.size).filter(|size| *size <= BUNDLED_FILE_BYTES);
    let mut data = Vec::with_capacity(small.sum::<u64>().min(room) as usize);
    for entry in entries.iter_mut().filter(|it| it.kind == Kind::File && it.fault.is_none()) {
        let start = data.len();
        let packed = open(&entry.path).and_then(|source| {
            (entry.size, entry.attrs) = (source.size(), Some(source.attrs()));
            let held = entry.digest.take();
            if held.is_some() && held == Some(source.digest(algorithm, meter)?) {
                (entry.fate, entry.digest) = (Fate::Kept, held);
            } else if entry.size > BUNDLED_FILE_BYTES.min(room - start as u64) || source.has_holes()
            {
                entry.fate = Fate::Apart;
            } else {
                data.resize(start + entry.size as usize, 0);
                source.read_whole(&mut data[start..]).inspect_err(|_| data.truncate(start))?;
                entry.digest = Some(Hasher::digest_of(algorithm, &data[start..]));
                entry.fate = Fate::Carried;
            }
            Ok(())
        });
        meter.step()?;
        entry.fault = packed.err();
    }
    Ok(Bundle { entries, data: data.into() })
}
