//! What waits to be written to one link.
//!
//! While the socket keeps up, batches are written in the order in which they came. Once it is full
//! they wait in lanes, which take turns, so a small frame never waits behind another source's
//! backlog.

use std::collections::VecDeque;
use std::io::{self, IoSlice};

use bytes::Bytes;
use rustc_hash::FxHashMap;

use super::batch::FrameBatch;
use super::charge::Lane;
use crate::plane::socket::SocketWrite;

const PIECES_PER_WRITE: usize = 64;
/// How much is taken from the lanes at once. A new lane waits behind this, and the kernel's queue.
const ROUND_BYTES: usize = 128 << 10;

/// How far a flush has got.
pub enum Flushed {
    All,
    Some,
    UntilFull,
}

#[derive(Default)]
pub struct Outbox {
    /// In the order in which they go on the wire. The first may be partly written.
    ready: VecDeque<FrameBatch>,
    lanes: FxHashMap<Lane, VecDeque<FrameBatch>>,
    turns: VecDeque<Lane>,
    /// The last flush left bytes behind.
    blocked: bool,
    written: u64,
}

impl Outbox {
    pub fn is_empty(&self) -> bool {
        self.ready.is_empty() && self.turns.is_empty()
    }

    pub fn is_blocked(&self) -> bool {
        self.blocked
    }

    /// How many bytes the socket has taken.
    pub fn written(&self) -> u64 {
        self.written
    }

    pub fn batches(&self) -> impl Iterator<Item = &FrameBatch> {
        self.ready.iter().chain(self.lanes.values().flatten())
    }

    pub fn push(&mut self, batch: FrameBatch) {
        if self.blocked { self.join_lane(batch) } else { self.ready.push_back(batch) }
    }

    /// For a frame that needs no order, and must not wait for the lanes.
    pub fn push_ahead(&mut self, batch: FrameBatch) {
        self.ready.push_back(batch);
    }

    fn join_lane(&mut self, mut batch: FrameBatch) {
        batch.unpin();
        let key = batch.charge.lane();
        let lane = self.lanes.entry(key).or_default();
        if lane.is_empty() {
            self.turns.push_back(key);
        }
        lane.push_back(batch);
    }

    /// Frees the memory of an empty outbox.
    pub fn shrink(&mut self) {
        if self.is_empty() {
            *self = Self { written: self.written, ..Self::default() };
        }
    }

    /// All that it holds, if that is one piece of memory and the socket has kept up.
    pub fn only_piece(&self) -> Option<&Bytes> {
        let only = self.ready.front().filter(|_| self.ready.len() == 1 && !self.blocked)?;
        (only.len() == only.head.len()).then_some(&only.head)
    }

    /// Accounts for a write of [`Self::only_piece`], and says whether that was all of it.
    pub fn wrote_only_piece(&mut self, count: usize) -> bool {
        self.written += count as u64;
        self.advance(count);
        if !self.is_empty() {
            self.block();
        }
        self.is_empty()
    }

    /// Writes until nothing is left or the socket is full, or else stops where it would splice
    /// beyond `most` bytes.
    pub fn flush(&mut self, socket: &impl SocketWrite, most: usize) -> io::Result<Flushed> {
        let mut left = most;
        while !self.is_empty() {
            if self.ready.is_empty() {
                self.take_round();
            }
            let front = &self.ready[0];
            let splices = front.pipe.is_some() && front.head.is_empty();
            // Frames from memory have gone first. The rest of a segment is not worth a call.
            if splices && left < most / 2 {
                return Ok(Flushed::Some);
            }
            let (count, all) = self.write_front(socket, left)?;
            self.written += count as u64;
            left = left.saturating_sub(count);
            if !all {
                self.block();
                return Ok(Flushed::UntilFull);
            }
            if splices && left < most / 2 && !self.is_empty() {
                return Ok(Flushed::Some);
            }
        }
        self.blocked = false;
        Ok(Flushed::All)
    }

    fn block(&mut self) {
        if !std::mem::replace(&mut self.blocked, true) {
            // The lanes are empty, so moving the unstarted batches there keeps each lane's order.
            self.ready.split_off(1).into_iter().for_each(|batch| self.join_lane(batch));
            self.ready[0].unpin();
        }
    }

    fn take_round(&mut self) {
        let mut bytes = 0;
        while bytes < ROUND_BYTES
            && let Some(key) = self.turns.pop_front()
        {
            let lane = self.lanes.get_mut(&key).expect("each turn has its lane");
            let batch = lane.pop_front().expect("no lane is empty");
            if lane.is_empty() {
                self.lanes.remove(&key);
            } else {
                self.turns.push_back(key);
            }
            bytes += batch.len();
            self.ready.push_back(batch);
        }
    }

    /// One write. Gives its count, and whether the socket took all that it was offered.
    fn write_front(&mut self, socket: &impl SocketWrite, most: usize) -> io::Result<(usize, bool)> {
        let others = self.ready.len() > 1 || !self.turns.is_empty();
        let front = &mut self.ready[0];
        if let Some(pipe) =
            front.pipe.take_if(|_| !socket.is_unencrypted() && front.head.is_empty())
        {
            front.head = pipe.into_bytes()?;
        }
        let (count, offered) = match &mut front.pipe {
            Some(pipe) if front.head.is_empty() => {
                // A short rest is not worth a call of its own.
                let whole = pipe.len() <= most.saturating_add(most / 16);
                let offered = if whole { pipe.len() } else { most };
                let count =
                    pipe.drain(socket, offered, others || !whole || !front.tail.is_empty())?;
                self.advance(0);
                (count, offered)
            }
            _ => {
                let (count, offered) = self.write_heads(socket)?;
                self.advance(count);
                (count, offered)
            }
        };
        Ok((count, count == offered))
    }

    /// One vectored write of the heads up to the first batch that has more than a head.
    fn write_heads(&self, socket: &impl SocketWrite) -> io::Result<(usize, usize)> {
        let mut pieces = [IoSlice::new(&[]); PIECES_PER_WRITE];
        let (mut used, mut offered, mut more) = (0, 0, false);
        for batch in self.ready.iter().take(PIECES_PER_WRITE) {
            pieces[used] = IoSlice::new(&batch.head);
            used += 1;
            offered += batch.head.len();
            more = batch.len() > batch.head.len();
            if more {
                break;
            }
        }
        more |= used < self.ready.len() || !self.turns.is_empty();
        Ok((socket.write(&pieces[..used], more)?, offered))
    }

    /// Accounts for `count` written bytes of heads, and drops the batches that are finished.
    fn advance(&mut self, mut count: usize) {
        while let Some(front) = self.ready.front_mut() {
            count = front.advance(count);
            if front.len() == 0 {
                self.ready.pop_front();
                continue;
            }
            if front.len() == front.tail.len() {
                front.move_on_to_tail();
            }
            break;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;
    use crate::plane::Transport;
    use crate::plane::relay::Link;
    use crate::plane::runtime::{Executor, Io};
    use crate::plane::socket::{PolledSocket, Socket};

    #[test]
    fn a_frame_pushed_ahead_passes_every_lane() {
        let ([from, to], mut outbox) = (Link::for_tests(0), Outbox::default());
        let batch = |bytes: Vec<u8>| FrameBatch::of_bytes(bytes.into(), &from, &to, None);
        let (near, mut far) = Transport::pair().unwrap();
        let socket = PolledSocket::new(near).unwrap();
        (0..3).for_each(|_| outbox.push(batch(vec![0; 8 << 20])));
        outbox.flush(&socket, usize::MAX).unwrap();
        outbox.push_ahead(batch(vec![1]));
        let mut received = Vec::new();
        while received.len() <= 8 << 20 {
            outbox.flush(&socket, usize::MAX).unwrap();
            let unread = outbox.written() - received.len() as u64;
            (&mut far).take(unread).read_to_end(&mut received).unwrap();
        }
        assert_eq!(received[8 << 20], 1);
    }

    #[test]
    fn a_small_frame_passes_the_backlog_of_another_source() {
        const CHUNK: usize = 256 << 10;
        const CHUNKS: usize = 100;
        let (near, mut far) = Transport::pair().unwrap();
        let (tell, queued) = crossbeam_channel::bounded(1);
        let main = || async move {
            let [bulk, quiet, to] = Link::for_tests(0);
            let batch = |from, bytes: Vec<u8>| FrameBatch::of_bytes(bytes.into(), from, &to, None);
            let (socket, mut outbox) = (Socket::attach(near).unwrap(), Outbox::default());
            (0..CHUNKS).for_each(|index| outbox.push(batch(&bulk, vec![index as u8; CHUNK])));
            outbox.flush(&socket, usize::MAX).unwrap();
            assert!(bulk.must_wait(false));
            outbox.push(batch(&quiet, vec![255]));
            assert!(!quiet.must_wait(false));
            tell.send(outbox.written() as usize).unwrap();
            while !outbox.is_empty() {
                socket.writable().await.unwrap();
                outbox.flush(&socket, usize::MAX).unwrap();
            }
            assert!(to.balance().queued() == 0 && !bulk.must_wait(false));
        };
        let executor = Executor::start("test", Io::Auto, None, main).unwrap();
        let (written, mut received) = (queued.recv().unwrap(), Vec::new());
        far.read_to_end(&mut received).unwrap();
        executor.join();
        let position = received.iter().position(|byte| *byte == 255).unwrap();
        assert!(position <= written + 2 * CHUNK && position % CHUNK == 0, "at {position}");
        received.remove(position);
        assert!(received.len() == CHUNKS * CHUNK && received.is_sorted());
    }
}
