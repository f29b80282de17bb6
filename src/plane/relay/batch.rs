//! Whole frames on their way from one link to another.

use bytes::{Buf, Bytes};

use super::charge::Charge;
use super::link::Link;
use super::pipe::Pipe;
use crate::plane::arena;
use crate::wire::credit::Flow;

/// A run of small frames in `head`, or one large frame: `head`, then `pipe`, then `tail`.
pub(super) struct FrameBatch {
    pub head: Bytes,
    pub pipe: Option<Pipe>,
    /// What did not fit in the pipe.
    pub tail: Bytes,
    pub charge: Charge,
}

impl FrameBatch {
    pub fn of_bytes(frames: Bytes, from: &Link, to: &Link, flow: Option<Flow>) -> Self {
        Self::with_charge(Charge::new(frames.len(), from, to, flow), frames)
    }

    pub fn with_charge(charge: Charge, frames: Bytes) -> Self {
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
        if !self.charge.is_shared() {
            arena::unpin(&mut self.head);
        }
    }
}
