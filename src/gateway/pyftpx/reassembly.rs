//! Chunks in any order, and any number of times, put back into the bytes of a file.

use std::collections::BTreeMap;

use super::MAX_WINDOW;
use super::fields::Span;
use super::frame::MAX_SPANS;

#[derive(Debug, Default)]
pub struct Reassembler {
    /// Every chunk below this has arrived.
    next: u32,
    /// Chunks beyond a gap, less than a window ahead.
    early: BTreeMap<u32, Vec<u8>>,
    /// The start of chunk `next`, which an earlier transfer has delivered.
    skip: usize,
    /// In order, and not yet taken.
    pub ready: Vec<u8>,
}

impl Reassembler {
    pub fn starting_at(next: u32, skip: usize) -> Self {
        Self { next, skip, ..Self::default() }
    }

    pub fn next(&self) -> u32 {
        self.next
    }

    pub fn has_gap(&self) -> bool {
        !self.early.is_empty()
    }

    /// A chunk too far ahead is dropped, and will be sent again.
    pub fn insert(&mut self, seq: u32, chunk: &[u8]) {
        match seq.checked_sub(self.next) {
            Some(0) => {
                self.append(chunk);
                while let Some(chunk) = self.early.remove(&self.next) {
                    self.append(&chunk);
                }
            }
            Some(1..MAX_WINDOW) => _ = self.early.entry(seq).or_insert_with(|| chunk.to_vec()),
            _ => {}
        }
    }

    fn append(&mut self, chunk: &[u8]) {
        self.ready.extend_from_slice(&chunk[std::mem::take(&mut self.skip)..]);
        self.next += 1;
    }

    /// The lowest ranges that have arrived.
    pub fn received(&self) -> Vec<Span> {
        let mut spans = Vec::from_iter(self.next.checked_sub(1).map(|last| 0..=last));
        for &seq in self.early.keys() {
            match spans.last_mut() {
                Some(span) if span.end() + 1 == seq => *span = *span.start()..=seq,
                _ => spans.push(seq..=seq),
            }
        }
        spans.truncate(MAX_SPANS);
        spans
    }

    /// The gaps between those.
    pub fn missing(&self) -> Vec<Span> {
        let mut from = 0;
        let gap_before = |span: Span| {
            let first = std::mem::replace(&mut from, span.end() + 1);
            span.start().checked_sub(1).map(|last| first..=last)
        };
        self.received().into_iter().filter_map(gap_before).collect()
    }
}
