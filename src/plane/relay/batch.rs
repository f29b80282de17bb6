//! Whole frames on their way from one link to another.

use bytes::{Buf, Bytes};

use super::arena;
use super::link::{Charge, Link};
use super::pipe::Pipe;
use crate::wire::NodeId;

/// A run of small frames in `head`, or one large frame: `head`, then `pipe`, then `tail`.
pub(super) struct FrameBatch {
    pub head: Bytes,
    pub pipe: Option<Pipe>,
    /// What did not fit in the pipe.
    pub tail: Bytes,
    pub charge: Charge,
}

impl FrameBatch {
    pub fn of_bytes(frames: Bytes, from: &Link, to: &Link, target: NodeId) -> Self {
        let charge = Charge::new(frames.len(), from, to, target);
        Self { head: frames, pipe: None, tail: Bytes::new(), charge }
    }

    pub fn len(&self) -> usize {
        self.head.len() + self.pipe.as_ref().map_or(0, Pipe::len) + self.tail.len()
    }

    /// Takes up to `count` written bytes off the front of `head`, and gives what is left of `count`.
    pub fn advance(&mut self, count: usize) -> usize {
        let taken = count.min(self.head.len());
        self.head.advance(taken);
        count - taken
    }

    /// Call once the pipe is empty or absent, and `head` is written.
    pub fn move_on_to_tail(&mut self) {
        self.pipe = None;
        self.head = std::mem::take(&mut self.tail);
    }

    /// Call before the batch waits for a slow peer.
    pub fn unpin(&mut self) {
        arena::unpin(&mut self.head);
    }
}
