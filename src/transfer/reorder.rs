//! Chunks that arrived before their turn.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::CHUNK_OVERHEAD_BYTES;

#[derive(Debug, Default)]
pub(super) struct Reorder {
    chunks: BTreeMap<u64, Bytes>,
    bytes: usize,
}

impl Reorder {
    pub(super) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Keeps the chunk if it is new and fits in `room`.
    pub(super) fn hold(&mut self, offset: u64, body: Bytes, room: usize) {
        let cost = body.len() + CHUNK_OVERHEAD_BYTES;
        if cost <= room && !self.chunks.contains_key(&offset) {
            self.chunks.insert(offset, body);
            self.bytes += cost;
        }
    }

    /// The earliest chunk, if it starts at or before `next`.
    pub(super) fn release(&mut self, next: u64) -> Option<(u64, Bytes)> {
        let entry = self.chunks.first_entry().filter(|entry| *entry.key() <= next)?;
        let (offset, body) = entry.remove_entry();
        self.bytes -= body.len() + CHUNK_OVERHEAD_BYTES;
        Some((offset, body))
    }
}
