//! A node's large buffers, which are used again: the allocator would hand their pages back to the
//! kernel, and a fresh one costs a page fault for every 4 KiB.

use std::sync::{Mutex, MutexGuard};

use bytes::{Bytes, BytesMut};

use crate::threads::lock;

const POOLED_BYTES: usize = 8 << 20;
/// Smaller buffers are left to the allocator.
const MIN_BYTES: usize = 32 << 10;

/// Oldest first.
static POOL: Mutex<Vec<BytesMut>> = Mutex::new(Vec::new());

fn pool() -> MutexGuard<'static, Vec<BytesMut>> {
    lock(&POOL)
}

/// An empty buffer with room for `bytes`, and for little more, since limits count only `bytes`.
pub(super) fn take(bytes: usize) -> BytesMut {
    let pooled = (bytes >= MIN_BYTES).then(pool).and_then(|mut pool| {
        // The newest is the likeliest to be in the processor's cache.
        let fits = |buffer: &BytesMut| (bytes..bytes + bytes / 4).contains(&buffer.capacity());
        pool.iter().rposition(fits).map(|index| pool.remove(index))
    });
    pooled.unwrap_or_else(|| BytesMut::with_capacity(bytes))
}

/// `bytes` in a buffer that may be changed. They are copied only if something else holds them too.
pub fn unshare(bytes: Bytes) -> BytesMut {
    bytes.try_into_mut().unwrap_or_else(|shared| {
        let mut copy = take(shared.len());
        copy.extend_from_slice(&shared);
        copy
    })
}

/// The buffer goes back to the pool when the last slice of the result is dropped.
pub fn share(buffer: BytesMut) -> Bytes {
    if buffer.capacity() < MIN_BYTES { buffer.freeze() } else { Bytes::from_owner(Pooled(buffer)) }
}

struct Pooled(BytesMut);

impl AsRef<[u8]> for Pooled {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Pooled {
    fn drop(&mut self) {
        self.0.clear();
        // Takes back what has been cut off the buffer's start.
        let _ = self.0.try_reclaim(self.0.capacity() + 1);
        let mut pool = pool();
        pool.push(std::mem::take(&mut self.0));
        let mut held: usize = pool.iter().map(BytesMut::capacity).sum();
        while held > POOLED_BYTES {
            held -= pool.remove(0).capacity();
        }
    }
}
