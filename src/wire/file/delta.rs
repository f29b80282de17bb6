//! Deltas: the parts of a new file that its consumer copies from a file that it holds, the basis.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::bounded::entries;
use super::{Base64, Code, Digest, Fault};
use crate::wire::is_default;

pub const BLOCK_BYTES: std::ops::RangeInclusive<u64> = 512..=4 << 20;
/// The most sums in one answer. Each takes eight bytes.
pub const MAX_SUMS: u64 = 32 << 10;
/// Keeps a request within what a node takes.
const MAX_PACKED_BYTES: usize = 160 << 10;

/// The blocks whose sums a `signature` asks for: the whole ones in each range, from its start.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Blocks {
    pub bytes: u64,
    /// Each an offset and a length.
    #[serde(deserialize_with = "entries")]
    pub ranges: Vec<(u64, u64)>,
}

impl Blocks {
    /// Of those that a file of `size` has.
    pub fn offsets(&self, size: u64) -> impl Iterator<Item = u64> {
        self.ranges.iter().flat_map(move |&(start, length)| {
            let count = length.min(size.saturating_sub(start)).checked_div(self.bytes);
            (0..count.unwrap_or(0)).map(move |index| start + index * self.bytes)
        })
    }
}

/// What turns an offer or a pull into a delta. A pull has only `copies`, and `digest` for the log.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Delta {
    pub copies: Base64,
    /// Its path in the shared folder.
    #[serde(skip_serializing_if = "is_default")]
    pub basis: String,
    /// As a `signature` gave them, which shows that the sender may read the basis.
    #[serde(skip_serializing_if = "is_default")]
    pub stamp: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub token: Base64,
    /// Of the whole new file.
    #[serde(skip_serializing_if = "is_default", with = "super::digest::tagged")]
    pub digest: Option<Digest>,
}

/// `length` bytes at `new` in the new file are those at `old` in the basis.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Copied {
    pub new: u64,
    pub old: u64,
    pub length: u64,
}

/// All that is copied into a file of `size`: in its order, within it, and with no overlap.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Copies {
    list: Vec<Copied>,
    size: u64,
}

impl Copies {
    /// `list` must have no overlap. If it is too long for a request, the shortest are left out.
    pub fn new(mut list: Vec<Copied>, size: u64) -> Self {
        list.retain(|it| it.length > 0 && it.new + it.length <= size);
        list.sort_unstable_by_key(|it| it.new);
        list.dedup_by(|next, last| {
            let joins = (last.new + last.length, last.old + last.length) == (next.new, next.old);
            last.length += if joins { next.length } else { 0 };
            joins
        });
        let mut copies = Self { list, size };
        while copies.encode().0.len() > MAX_PACKED_BYTES {
            copies.list.sort_unstable_by_key(|it| u64::MAX - it.length);
            copies.list.truncate(copies.list.len() / 8 * 7);
            copies.list.sort_unstable_by_key(|it| it.new);
        }
        copies
    }

    pub fn list(&self) -> &[Copied] {
        &self.list
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// For each, three LEB128 numbers: the gap before it, its length, and by how much `old - new`
    /// differs from the last one's, in zigzag form.
    pub fn encode(&self) -> Base64 {
        let (mut packed, mut end, mut shift) = (Vec::new(), 0, 0_i64);
        for Copied { new, old, length } in &self.list {
            let now = old.wrapping_sub(*new).cast_signed();
            let change = now.wrapping_sub(std::mem::replace(&mut shift, now));
            for mut number in [new - end, *length, (change << 1 ^ change >> 63).cast_unsigned()] {
                while number >= 0x80 {
                    packed.push(number as u8 | 0x80);
                    number >>= 7;
                }
                packed.push(number as u8);
            }
            end = new + length;
        }
        Base64(packed)
    }

    /// Refuses a copy that ends beyond the new file's `size`, or beyond the basis's.
    pub fn decode(packed: &[u8], size: u64, basis_size: u64) -> Result<Self, Fault> {
        let (mut rest, mut list, mut end, mut shift) = (packed, Vec::new(), 0_u64, 0_u64);
        while !rest.is_empty() {
            let mut next = || {
                let (gap, length, change) =
                    (number(&mut rest)?, number(&mut rest)?, number(&mut rest)?);
                shift = shift.wrapping_add(change >> 1 ^ (change & 1).wrapping_neg());
                let new = end.checked_add(gap)?;
                let old = new.wrapping_add(shift);
                end = new.checked_add(length)?;
                let fits = length > 0 && end <= size && old.checked_add(length)? <= basis_size;
                fits.then_some(Copied { new, old, length })
            };
            list.push(next().ok_or_else(|| {
                Fault::new(Code::INVALID, "the delta is malformed, or points outside a file")
            })?);
        }
        Ok(Self { list, size })
    }

    /// For a consumer that holds all before `start`. That counts as copied, but is not to be read.
    pub fn resumed_at(&self, start: u64) -> Self {
        let start = start.min(self.size);
        let rest = self.list.iter().filter(|it| it.new + it.length > start).map(|it| {
            let cut = start.saturating_sub(it.new);
            Copied { new: it.new + cut, old: it.old + cut, length: it.length - cut }
        });
        let held = (start > 0).then_some(Copied { new: 0, old: 0, length: start });
        Self { list: held.into_iter().chain(rest).collect(), size: self.size }
    }

    /// The parts of the new file that must be sent.
    pub fn literals(&self) -> Vec<Range<u64>> {
        uncovered(self.list.iter().map(|it| it.new..it.new + it.length).collect(), self.size)
    }
}

fn number(bytes: &mut &[u8]) -> Option<u64> {
    let length = bytes.iter().take(10).position(|byte| *byte < 0x80)? + 1;
    let digits = bytes.split_off(..length)?;
    Some(digits.iter().rev().fold(0, |sum, byte| sum << 7 | u64::from(byte & 0x7f)))
}

pub fn bytes_in(ranges: &[Range<u64>]) -> u64 {
    ranges.iter().map(|range| range.end - range.start).sum()
}

/// The parts of a file of `size` that are in none of `ranges`.
pub fn uncovered(mut ranges: Vec<Range<u64>>, size: u64) -> Vec<Range<u64>> {
    ranges.sort_unstable_by_key(|range| range.start);
    let mut end = 0;
    let gaps = ranges.into_iter().chain(std::iter::once(size..size)).map(|range| {
        let gap = end..range.start.min(size);
        end = end.max(range.end);
        gap
    });
    gaps.filter(|gap| !gap.is_empty()).collect()
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_copy_may_end_with_either_file_and_no_later() {
        let packed = Copies::new(vec![Copied { new: 5, old: 1, length: 5 }], 10).encode().0;
        let takes = |(size, basis_size)| Copies::decode(&packed, size, basis_size).is_ok();
        assert_eq!([(10, 6), (9, 6), (10, 5)].map(takes), [true, false, false]);
    }

    #[test]
    fn too_many_copies_lose_the_shortest() {
        let copy = |at: u64| Copied { new: at << 12, old: at << 12, length: 1000 + at % 2 * 1000 };
        let copies = Copies::new((0..50_000).map(copy).collect(), 1 << 30);
        assert!(copies.encode().0.len() <= MAX_PACKED_BYTES);
        assert_eq!(copies.list().iter().filter(|it| it.length == 2000).count(), 25_000);
    }

    proptest! {
        #![proptest_config(crate::seeds::fixed())]

        #[test]
        fn whatever_decodes_lies_within_both_files_and_encodes_again(
            packed in vec(prop_oneof![0..40_u8, any::<u8>()], 0..13),
            start in 0..300_u64,
        ) {
            if let Ok(copies) = Copies::decode(&packed, 250, 200) {
                prop_assert!(copies.list().iter().all(|it| it.old + it.length <= 200));
                prop_assert_eq!(&Copies::decode(&copies.encode().0, 250, 200).unwrap(), &copies);
                let rest = copies.resumed_at(start);
                let sent = bytes_in(&rest.literals());
                prop_assert_eq!(sent + rest.list().iter().map(|it| it.length).sum::<u64>(), 250);
            }
        }
    }
}
