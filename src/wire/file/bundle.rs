//! Many small entries as the content of one session: the length of a JSON array of entries, that
//! array, and then the bytes of each file that is carried.

use bytes::{Buf, Bytes};

use super::bounded::Bounded;
use super::{Code, Entry, Fault, MAX_ENTRIES};

/// The most file data that is put in one bundle, and the largest file that is.
pub const BUNDLE_DATA_BYTES: u64 = 2 << 20;
pub const BUNDLED_FILE_BYTES: u64 = 512 << 10;
/// The most that is taken, entries included. A bundle is held in memory at both ends.
pub const MAX_BUNDLE_BYTES: u64 = 3 << 20;
/// Up to this size, a bundle travels within its request and saves a round trip.
pub const INLINE_BUNDLE_BYTES: usize = 32 << 10;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Bundle {
    pub entries: Vec<Entry>,
    /// As long as the entries' [`Entry::included_bytes`] together.
    pub data: Bytes,
}

impl Bundle {
    pub fn encode(&self) -> Bytes {
        let json = serde_json::to_vec(&self.entries).expect("entries have only string keys");
        [&(json.len() as u32).to_be_bytes(), &json[..], &self.data].concat().into()
    }

    pub fn decode(bytes: Bytes) -> Result<Self, Fault> {
        Self::read(bytes).ok_or_else(|| Fault::new(Code::INVALID, "the bundle is malformed"))
    }

    fn read(mut data: Bytes) -> Option<Self> {
        let length = data.try_get_u32().ok()? as usize;
        let Bounded::<Entry, MAX_ENTRIES>(entries) =
            serde_json::from_slice(data.get(..length)?).ok()?;
        data.advance(length);
        let carried = entries.iter().map(Entry::included_bytes).try_fold(0, u64::checked_add)?;
        (carried == data.len() as u64).then_some(Self { entries, data })
    }

    /// Each entry's part of the data, in their order.
    pub fn bodies(&self) -> Vec<Bytes> {
        let mut rest = self.data.clone();
        self.entries.iter().map(|entry| rest.split_to(entry.included_bytes() as usize)).collect()
    }
}
