//! Small files whose content a `send` has delivered before, which the receiver copies from there.

use std::collections::HashMap;

use crate::wire::file::{Bundle, Disposition, Entry, Kind};

/// A shorter file costs less than naming its twin.
const MIN_FILE_BYTES: u64 = 1 << 10;
/// Beyond this much memory, all are forgotten.
const MAX_BYTES: usize = 4 << 20;
const ENTRY_BYTES: usize = 128;

#[derive(Default)]
pub(super) struct Duplicates {
    /// A path at the destination for each digest.
    paths: HashMap<[u8; 32], String>,
    bytes: usize,
    /// The receiver could not make a copy, and each such failure costs a session.
    has_failed: bool,
}

fn key(entry: &Entry) -> Option<[u8; 32]> {
    let counts = entry.kind == Kind::File && entry.size >= MIN_FILE_BYTES && entry.fault.is_none();
    entry.digest.filter(|_| counts).map(|digest| *digest.parts().1)
}

impl Duplicates {
    /// Takes the data of those that the destination has out of `bundle`.
    pub fn leave_out(&self, bundle: &mut Bundle) {
        let (bodies, mut kept) = (bundle.bodies(), Vec::new());
        for (entry, body) in bundle.entries.iter_mut().zip(&bodies) {
            match key(entry).and_then(|key| self.paths.get(&key)).filter(|_| !body.is_empty()) {
                Some(twin) => {
                    (entry.disposition, entry.saved) = (Disposition::Copied, entry.size);
                    entry.target.clone_from(twin);
                }
                None => kept.push(&body[..]),
            }
        }
        if kept.len() < bodies.len() {
            bundle.data = kept.concat().into();
        }
    }

    /// Takes note of a bundle's entries, as its receiver has left them.
    pub fn add(&mut self, entries: &[Entry]) {
        self.has_failed |=
            entries.iter().any(|it| it.disposition == Disposition::Copied && it.fault.is_some());
        if self.has_failed || self.bytes > MAX_BYTES {
            (self.paths, self.bytes) = Default::default();
        }
        for (key, entry) in entries.iter().filter_map(|it| Some((key(it)?, it))) {
            if !self.has_failed && !self.paths.contains_key(&key) {
                self.bytes += entry.path.len() + ENTRY_BYTES;
                self.paths.insert(key, entry.path.clone());
            }
        }
    }
}
