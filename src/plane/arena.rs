//! A core's read buffers. All its links read into the same few blocks, and frames leave as slices
//! of them; a block is used again once its slices are gone.

use std::collections::VecDeque;

use bytes::{Bytes, BytesMut};

/// The most that is read from a socket at once.
pub const READ_MAX_BYTES: usize = 256 << 10;
/// The most of an unfinished frame that is copied in front of a read.
pub const CARRY_MAX_BYTES: usize = 32 << 10;
const BLOCK_BYTES: usize = READ_MAX_BYTES + CARRY_MAX_BYTES;
const SPARE_BLOCKS: usize = 16;
/// A longer frame's buffer grows as its bytes arrive, and is not used again.
const FRAME_MAX_BYTES: usize = 2 << 20;
const SPARE_FRAMES: usize = 8;

#[derive(Default)]
pub struct Arena {
    current: BytesMut,
    /// Oldest first. Their slices may still be on another core.
    spare: VecDeque<BytesMut>,
    /// The same for the buffers of single frames: an empty handle on each, with its size.
    frames: VecDeque<(usize, BytesMut)>,
}

impl Arena {
    /// An empty buffer with room for `bytes`. Split off whatever is put in it.
    pub fn room(&mut self, bytes: usize) -> &mut BytesMut {
        debug_assert!(bytes <= BLOCK_BYTES);
        self.current.clear();
        // Going back to the block's start whenever possible keeps it in the CPU's cache.
        if !self.current.try_reclaim(BLOCK_BYTES) && self.current.capacity() < bytes {
            let free = self.spare.iter_mut().position(|block| block.try_reclaim(BLOCK_BYTES));
            let next = free.and_then(|index| self.spare.remove(index));
            let next = next.unwrap_or_else(|| BytesMut::with_capacity(BLOCK_BYTES));
            if self.spare.len() == SPARE_BLOCKS {
                self.spare.pop_front();
            }
            self.spare.push_back(std::mem::replace(&mut self.current, next));
        }
        &mut self.current
    }

    /// An empty buffer for one large frame. A new one would cost a page fault for every 4 KiB.
    pub fn frame_buffer(&mut self, bytes: usize) -> BytesMut {
        if bytes > FRAME_MAX_BYTES {
            return BytesMut::new();
        }
        // It pins little more than its frame counts for. The newest is the likeliest to be cached.
        let is_free = |(size, handle): &mut (usize, BytesMut)| {
            (bytes..=bytes + bytes / 4).contains(size) && handle.try_reclaim(*size)
        };
        let free = self.frames.iter_mut().rposition(is_free).and_then(|it| self.frames.remove(it));
        let (size, mut handle) = free.unwrap_or_else(|| (bytes, BytesMut::with_capacity(bytes)));
        let end = handle.split_off(size);
        let buffer = std::mem::replace(&mut handle, end);
        if self.frames.len() == SPARE_FRAMES {
            self.frames.pop_front();
        }
        self.frames.push_back((size, handle));
        buffer
    }
}

/// Copies a short slice out of its block, so that what waits pins at most four times its size.
pub fn unpin(slice: &mut Bytes) {
    if slice.len() < BLOCK_BYTES / 4 {
        *slice = Bytes::copy_from_slice(slice);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(arena: &mut Arena, byte: u8) -> Bytes {
        let room = arena.room(READ_MAX_BYTES);
        room.resize(READ_MAX_BYTES, byte);
        room.split().freeze()
    }

    #[test]
    fn a_block_is_used_again_only_once_its_slices_are_gone() {
        let mut arena = Arena::default();
        let (first, second) = (fill(&mut arena, 1), fill(&mut arena, 2));
        assert!(first.iter().all(|byte| *byte == 1));
        let position = first.as_ptr();
        drop(first);
        assert_eq!(fill(&mut arena, 3).as_ptr(), position);
        assert!(second.iter().all(|byte| *byte == 2));
    }

    #[test]
    fn so_is_the_buffer_of_a_frame() {
        let mut arena = Arena::default();
        let (first, second) = (arena.frame_buffer(100_000), arena.frame_buffer(100_000));
        let position = first.as_ptr();
        assert!(second.as_ptr() != position && second.capacity() == 100_000);
        drop(first.freeze());
        let (small, similar) = (arena.frame_buffer(50_000), arena.frame_buffer(90_000));
        assert!(small.as_ptr() != position && similar.as_ptr() == position);
    }
}
