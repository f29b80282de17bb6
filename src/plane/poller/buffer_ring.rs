//! Provided buffers: memory into which the kernel receives, for whichever socket has bytes.
//!
//! A buffer is the kernel's, except within the one call that copies it out and gives it back.

#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::io;
use std::ptr::NonNull;

use bytes::BytesMut;
use io_uring::IoUring;
use io_uring::types::BufRingEntry;

pub const GROUP: u16 = 0;
pub const BUFFER_BYTES: usize = 8 << 10;
/// A power of two.
const BUFFERS: u16 = 128;
/// The entries must start at a page, whatever its size. The buffers follow them.
const ENTRIES_BYTES: usize = 64 << 10;
const LAYOUT: Layout =
    match Layout::from_size_align(ENTRIES_BYTES + BUFFERS as usize * BUFFER_BYTES, ENTRIES_BYTES) {
        Ok(layout) => layout,
        Err(_) => panic!("the alignment is a power of two"),
    };

/// Dropping this leaks its memory, since the kernel may still write there. See [`Self::free`].
pub struct BufferRing {
    memory: NonNull<u8>,
    tail: u16,
}

impl BufferRing {
    pub fn register(ring: &IoUring) -> io::Result<Self> {
        // SAFETY: the layout is not empty.
        let memory =
            NonNull::new(unsafe { alloc::alloc(LAYOUT) }).ok_or(io::ErrorKind::OutOfMemory)?;
        let mut buffers = Self { memory, tail: 0 };
        // SAFETY: the entries lie within the allocation, and all zeros is a valid entry.
        unsafe { buffers.entries().write_bytes(0, BUFFERS.into()) };
        let (submitter, address) = (ring.submitter(), memory.as_ptr() as u64);
        // SAFETY: the memory stays allocated until `free`, whose caller has unregistered it.
        match unsafe { submitter.register_buf_ring_with_flags(address, BUFFERS, GROUP, 0) } {
            Ok(()) => (0..BUFFERS).for_each(|id| buffers.provide(id)),
            Err(cause) => {
                // SAFETY: the kernel has refused it.
                unsafe { buffers.free() };
                return Err(cause);
            }
        }
        Ok(buffers)
    }

    /// Appends a buffer's first `count` bytes to `to`, and gives the buffer back to the kernel.
    ///
    /// # Safety
    ///
    /// `id` and `count` must come from a completion of this ring, and be taken only once.
    pub unsafe fn take(&mut self, id: u16, count: usize, to: &mut BytesMut) {
        assert!(id < BUFFERS && count <= BUFFER_BYTES);
        // SAFETY: the range is within buffer `id`. The kernel has written it, and does not touch it
        // again before `provide`.
        to.extend_from_slice(unsafe { std::slice::from_raw_parts(self.buffer(id), count) });
        self.provide(id);
    }

    /// # Safety
    ///
    /// It must not be registered, and no receive may be under way.
    pub unsafe fn free(self) {
        // SAFETY: it was allocated with this layout, and the kernel has finished with it.
        unsafe { alloc::dealloc(self.memory.as_ptr(), LAYOUT) };
    }

    fn entries(&self) -> *mut BufRingEntry {
        self.memory.as_ptr().cast()
    }

    fn buffer(&self, id: u16) -> *mut u8 {
        self.memory.as_ptr().wrapping_add(ENTRIES_BYTES + usize::from(id) * BUFFER_BYTES)
    }

    fn provide(&mut self, id: u16) {
        // SAFETY: the index is within the entries. There are as many of them as buffers, and the
        // kernel does not have this buffer, so it does not have the entry at the tail either. The
        // setters leave alone the field that holds the tail, which the kernel only reads.
        let entry = unsafe { &mut *self.entries().add(usize::from(self.tail % BUFFERS)) };
        entry.set_addr(self.buffer(id) as u64);
        entry.set_len(BUFFER_BYTES as u32);
        entry.set_bid(id);
        self.tail = self.tail.wrapping_add(1);
        // SAFETY: these are the registered entries, and all before the new tail are filled in.
        unsafe { BufRingEntry::publish_tail(self.entries(), self.tail) };
    }
}
