//! The sums of a file's blocks, and finding another file's blocks by them.
//!
//! A sum is a rolling checksum in its upper half, and a part of XXH3 in its lower. Neither resists
//! an attacker: a false match costs a whole transfer, since the file's digest has the last word.

use std::ops::Range;
use std::os::unix::fs::FileExt;

use xxhash_rust::xxh3::xxh3_64;

use super::fault::Context;
use super::{Meter, Source};
use crate::wire::file::{BLOCK_BYTES, Blocks, Code, Copied, Fault, MAX_SUMS};

const READ_BYTES: u64 = 256 << 10;
/// Where nothing has matched for long, only one block's length in this many is searched.
const MAX_STRIDE: u64 = 16;
/// The search ends once it has found this many runs.
const MAX_RUNS: usize = 128 << 10;

/// The sum of a block's bytes, and of those sums as they grew.
#[derive(Clone, Copy)]
struct Rolling(u32, u32);

impl Rolling {
    fn of(block: &[u8]) -> Self {
        // Sums by lane let the compiler use vectors.
        let (rows, rest) = block.as_chunks::<16>();
        let (mut plain, mut grown) = ([0_u32; 16], [0_u32; 16]);
        for row in rows {
            for lane in 0..16 {
                plain[lane] += u32::from(row[lane]);
                grown[lane] = grown[lane].wrapping_add(plain[lane]);
            }
        }
        let lanes = (0..16).fold(Self(0, 0), |Self(a, b), lane| {
            let part = grown[lane].wrapping_mul(16).wrapping_sub(plain[lane] * lane as u32);
            Self(a + plain[lane], b.wrapping_add(part))
        });
        rest.iter().fold(lanes, |sum, byte| sum.roll(0, 0, *byte))
    }

    fn roll(self, length: u32, left: u8, entered: u8) -> Self {
        let plain = self.0 - u32::from(left) + u32::from(entered);
        Self(plain, self.1.wrapping_sub(length.wrapping_mul(left.into())).wrapping_add(plain))
    }

    fn value(self) -> u32 {
        ((u64::from(self.1) << 32 | u64::from(self.0)).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32)
            as u32
    }
}

fn strong(block: &[u8]) -> u32 {
    xxh3_64(block) as u32
}

fn sum(weak: u32, block: &[u8]) -> u64 {
    u64::from(weak) << 32 | u64::from(strong(block))
}

/// Reads a file mostly in order.
struct Reader<'a> {
    source: &'a Source,
    meter: &'a Meter,
    buffer: Vec<u8>,
    start: u64,
}

impl Reader<'_> {
    fn read(&mut self, offset: u64, length: u64) -> Result<&[u8], Fault> {
        if offset < self.start || offset + length > self.start + self.buffer.len() as u64 {
            self.meter.advance(offset, self.source.size())?;
            let ahead = (32 * length).min(READ_BYTES).min(self.source.size() - offset);
            self.buffer.resize(length.max(ahead) as usize, 0);
            self.source.file().read_exact_at(&mut self.buffer, offset).context("read the file")?;
            self.start = offset;
        }
        Ok(&self.buffer[(offset - self.start) as usize..][..length as usize])
    }
}

impl Source {
    fn reader<'a>(&'a self, meter: &'a Meter) -> Reader<'a> {
        Reader { source: self, meter, buffer: Vec::new(), start: 0 }
    }

    /// Eight bytes for each of `blocks`.
    pub fn sums(&self, blocks: &Blocks, meter: &Meter) -> Result<Vec<u8>, Fault> {
        let is_many = blocks.offsets(self.size()).nth(MAX_SUMS as usize).is_some();
        let is_in_order = blocks.ranges.is_sorted_by(|a, b| a.0.saturating_add(a.1) <= b.0);
        if is_many || !is_in_order || !BLOCK_BYTES.contains(&blocks.bytes) {
            return Err(Fault::new(
                Code::INVALID,
                "the blocks are too many, out of order, or of a size that is not taken",
            ));
        }
        let (mut reader, mut sums) = (self.reader(meter), Vec::new());
        for offset in blocks.offsets(self.size()) {
            let block = reader.read(offset, blocks.bytes)?;
            sums.extend(sum(Rolling::of(block).value(), block).to_be_bytes());
        }
        Ok(sums)
    }
}

/// Blocks of the other node's file, in its order.
#[derive(Debug, Default)]
pub struct Signature {
    pub block_bytes: u64,
    /// Each one's offset and sum.
    pub blocks: Vec<(u64, u64)>,
}

/// Blocks that follow each other in both files.
struct Run {
    /// Where they begin in ours.
    offset: u64,
    blocks: Range<usize>,
}

struct Index<'a> {
    signature: &'a Signature,
    /// The blocks' numbers, in the order of their sums and then their own.
    sorted: Vec<u32>,
    /// A bit for each rolling checksum that there may be, by its upper bits.
    filter: Vec<u64>,
    shift: u32,
}

impl<'a> Index<'a> {
    fn new(signature: &'a Signature) -> Self {
        let blocks = &signature.blocks;
        let mut sorted = Vec::from_iter(0..blocks.len() as u32);
        sorted.sort_by_key(|number| blocks[*number as usize].1);
        let bits = (blocks.len() * 64).next_power_of_two().clamp(1 << 16, 1 << 23);
        let (mut filter, shift) = (vec![0_u64; bits / 64], 32 - bits.ilog2());
        for bit in blocks.iter().map(|(_, sum)| (sum >> 32 >> shift) as usize) {
            filter[bit / 64] |= 1 << (bit % 64);
        }
        Self { signature, sorted, filter, shift }
    }

    /// Of equal blocks, it prefers the one that is at `offset` there too.
    fn find(&self, weak: u32, block: &[u8], offset: u64) -> Option<usize> {
        let at = |number: &u32| self.signature.blocks[*number as usize];
        let first = self.sorted.partition_point(|it| at(it).1 >> 32 < u64::from(weak));
        let rest = &self.sorted[first..];
        rest.first().filter(|it| at(it).1 >> 32 == u64::from(weak))?;
        let sum = sum(weak, block);
        let place = rest.partition_point(|it| (at(it).1, at(it).0) < (sum, offset));
        let near = [place, place.wrapping_sub(1)].into_iter().filter_map(|place| rest.get(place));
        near.into_iter().find(|it| at(it).1 == sum).map(|number| *number as usize)
    }

    /// The first block that begins within `bytes`, which are at `offset`, and where.
    fn roll_over(&self, bytes: &[u8], offset: u64) -> Option<(u64, usize)> {
        let length = self.signature.block_bytes as usize;
        let (mut rolling, mut last_tried) = (Rolling::of(&bytes[..length]), None);
        for at in 0..=bytes.len() - length {
            let (weak, here) = (rolling.value(), offset + at as u64);
            let bit = (weak >> self.shift) as usize;
            // In a run of equal bytes, one try serves for all.
            if self.filter[bit / 64] & 1 << (bit % 64) != 0
                && last_tried.replace(weak) != Some(weak)
                && let Some(number) = self.find(weak, &bytes[at..][..length], here)
            {
                return Some((here, number));
            }
            rolling = rolling.roll(length as u32, bytes[at], *bytes.get(at + length)?);
        }
        None
    }

    fn search(
        &self,
        reader: &mut Reader,
        within: Range<u64>,
        runs: &mut Vec<Run>,
    ) -> Result<(), Fault> {
        let (length, blocks) = (self.signature.block_bytes, &self.signature.blocks);
        let follows = |number: usize| {
            number > 0 && blocks.get(number).is_some_and(|it| it.0 == blocks[number - 1].0 + length)
        };
        let (mut at, mut unmatched_from) = (within.start, within.start);
        while at + length <= within.end && runs.len() < MAX_RUNS {
            let bytes = reader.read(at, (2 * length).min(within.end - at))?;
            let Some((offset, number)) = self.roll_over(bytes, at) else {
                at += length * ((at - unmatched_from) / length / 8).clamp(1, MAX_STRIDE);
                continue;
            };
            let mut is_at = |offset, number: usize| {
                reader.read(offset, length).map(|block| strong(block) == blocks[number].1 as u32)
            };
            let mut run = Run { offset, blocks: number..number + 1 };
            while run.offset >= unmatched_from + length
                && follows(run.blocks.start)
                && is_at(run.offset - length, run.blocks.start - 1)?
            {
                (run.offset, run.blocks.start) = (run.offset - length, run.blocks.start - 1);
            }
            at = offset + length;
            while at + length <= within.end && follows(run.blocks.end) && is_at(at, run.blocks.end)?
            {
                (at, run.blocks.end) = (at + length, run.blocks.end + 1);
            }
            unmatched_from = at;
            runs.push(run);
        }
        Ok(())
    }
}

impl Signature {
    /// What these blocks have in common with the parts `within` of our file, which is the new one
    /// or the basis.
    pub fn search(
        &self,
        (ours, ours_is_new): (&Source, bool),
        within: &[Range<u64>],
        meter: &Meter,
    ) -> Result<Vec<Copied>, Fault> {
        let (index, mut reader, mut runs) = (Index::new(self), ours.reader(meter), Vec::new());
        for range in within.iter().filter(|_| !self.blocks.is_empty()) {
            index.search(&mut reader, range.clone(), &mut runs)?;
        }
        let length = self.block_bytes;
        if ours_is_new {
            let copied = |Run { offset, blocks }| Copied {
                new: offset,
                old: self.blocks[blocks.start].0,
                length: blocks.len() as u64 * length,
            };
            return Ok(runs.into_iter().map(copied).collect());
        }
        let mut found = vec![None; self.blocks.len()];
        for Run { offset, blocks } in runs {
            for (place, offset) in found[blocks].iter_mut().zip((offset..).step_by(length as usize))
            {
                place.get_or_insert(offset);
            }
        }
        // One block of ours serves for all of theirs that are equal.
        let sum = |number: &u32| self.blocks[*number as usize].1;
        for equal in index.sorted.chunk_by(|a, b| sum(a) == sum(b)) {
            let any = equal.iter().find_map(|number| found[*number as usize]);
            equal.iter().for_each(|it| found[*it as usize] = found[*it as usize].or(any));
        }
        let mut copies: Vec<Copied> = Vec::new();
        for (new, old) in self.blocks.iter().zip(found).filter_map(|(it, old)| Some((it.0, old?))) {
            match copies.last_mut() {
                Some(last) if (last.new + last.length, last.old + last.length) == (new, old) => {
                    last.length += length;
                }
                _ => copies.push(Copied { new, old, length }),
            }
        }
        Ok(copies)
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use super::*;

    fn source(bytes: &[u8]) -> Source {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(bytes).unwrap();
        Source::new(file.into()).unwrap()
    }

    #[test]
    fn rolling_gives_what_summing_does() {
        let bytes = Vec::from_iter((0..2000_u32).map(|at| (at * at % 251) as u8));
        let rolled = (0..999).fold(Rolling::of(&bytes[..1001]), |sum, at| {
            sum.roll(1001, bytes[at], bytes[at + 1001])
        });
        assert_eq!(rolled.value(), Rolling::of(&bytes[999..]).value());
    }

    #[test]
    fn either_end_finds_true_copies_of_nearly_all_that_edits_have_left() {
        for seed in 0..20 {
            let (mut rng, meter) = (fastrand::Rng::with_seed(seed), Meter::default());
            let mut old = Vec::from_iter((0..200_000).map(|_| rng.u8(..)));
            old[50_000..60_000].fill(0);
            let (mut new, mut removed) = (old.clone(), 0);
            for _ in 0..4 {
                let (at, cut) = (rng.usize(..150_000), rng.usize(..3000));
                let added = Vec::from_iter((0..rng.usize(..30_000)).map(|_| rng.u8(..)));
                removed += new.splice(at..at + cut, added).count();
            }
            for (ours, theirs, is_new) in [(&new, &old, true), (&old, &new, false)] {
                let blocks = Blocks { bytes: 512, ranges: vec![(0, u64::MAX)] };
                let sums = source(theirs).sums(&blocks, &meter).unwrap();
                let sums = sums.as_chunks().0.iter().map(|sum| u64::from_be_bytes(*sum));
                let blocks = blocks.offsets(theirs.len() as u64).zip(sums).collect();
                let (signature, whole) =
                    (Signature { block_bytes: 512, blocks }, 0..ours.len() as u64);
                let copies = signature.search((&source(ours), is_new), &[whole], &meter).unwrap();
                let part = |of: &[u8], at, length| of[at as usize..][..length as usize].to_vec();
                assert!(
                    copies
                        .iter()
                        .all(|it| part(&new, it.new, it.length) == part(&old, it.old, it.length))
                );
                let copied = copies.iter().map(|it| it.length as usize).sum::<usize>();
                assert!(copied + removed + 16 * 512 >= old.len(), "seed {seed}: {copied}");
            }
        }
    }
}
