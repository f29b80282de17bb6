//! Chunk I/O: positional reads and writes that never block the executor.
//!
//! They go through the ring where there is one, and to the blocking pool under epoll. Each starts
//! when it is asked for and runs to its end, so several can be in flight.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use monoio::buf::IoBufMut;

use super::runtime::{blocking, on_uring, run_to_end};

/// Write-back is started after this much, so that the final sync finds little left to do.
const WRITE_BACK_BYTES: u64 = 4 << 20;
/// Read buffers are used again: a fresh one costs a page fault for every 4 KiB.
const POOLED_BYTES: usize = 8 << 20;
/// On AMD's Zen cores the kernel's copy runs at a third of its speed if the buffer starts a few
/// bytes after a page boundary, which is just where the allocator puts a large one.
const PAGE_BYTES: usize = 4096;

/// The last in is the first out, since it is the likeliest to be in the processor's cache.
static POOL: Mutex<Vec<Box<[u8]>>> = Mutex::new(Vec::new());

/// Goes back to the pool when the last slice of it has been sent.
struct Pooled(Box<[u8]>);

impl AsRef<[u8]> for Pooled {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Pooled {
    fn drop(&mut self) {
        let mut pool = POOL.lock().unwrap_or_else(PoisonError::into_inner);
        if pool.iter().map(|buffer| buffer.len()).sum::<usize>() < POOLED_BYTES {
            pool.push(std::mem::take(&mut self.0));
        }
    }
}

/// A buffer, and the part of it that has `length` bytes and starts a page.
fn take_buffer(length: usize) -> (Box<[u8]>, Range<usize>) {
    let mut buffer = POOL.lock().unwrap_or_else(PoisonError::into_inner).pop().unwrap_or_default();
    if buffer.len() < length + PAGE_BYTES {
        buffer = vec![0; length + PAGE_BYTES].into();
    }
    let start = buffer.as_ptr().addr().wrapping_neg() % PAGE_BYTES;
    (buffer, start..start + length)
}

/// A read or a write in flight.
pub type Operation<T> = LocalBoxFuture<'static, io::Result<T>>;

/// An open file, for one executor.
pub struct DiskFile {
    file: Arc<File>,
    ring: Option<Rc<monoio::fs::File>>,
    flushed: u64,
    flushing: Arc<AtomicBool>,
}

impl DiskFile {
    /// Call on the executor that will use it.
    pub fn new(file: &File) -> io::Result<Self> {
        let ring = on_uring().then(|| monoio::fs::File::from_std(file.try_clone()?));
        let ring = ring.transpose()?.map(Rc::new);
        Ok(Self { file: Arc::new(file.try_clone()?), ring, flushed: 0, flushing: Arc::default() })
    }

    /// Reads exactly `length` bytes, or fails.
    pub fn read(&self, offset: u64, length: usize) -> Operation<Bytes> {
        let (mut buffer, part) = take_buffer(length);
        let filled = part.clone();
        let share = move |buffer| Bytes::from_owner(Pooled(buffer)).slice(filled);
        let Some(ring) = self.ring.clone() else {
            let file = self.file.clone();
            let read =
                move || file.read_exact_at(&mut buffer[part], offset).map(|()| share(buffer));
            return blocking(read).boxed_local();
        };
        let read = async move { read_on_ring(&ring, (buffer, part), offset).await.map(share) };
        run_to_end(read).boxed_local()
    }

    /// Writes all of `body`, or fails.
    pub fn write(&self, offset: u64, body: Bytes) -> Operation<()> {
        let Some(ring) = self.ring.clone() else {
            let file = self.file.clone();
            return blocking(move || file.write_all_at(&body, offset)).boxed_local();
        };
        run_to_end(async move { ring.write_all_at(body, offset).await.0 }).boxed_local()
    }

    /// Lets the kernel start putting everything before `written` on the disk. Promises nothing.
    pub fn write_back(&mut self, written: u64) {
        // Whole steps only: a page that is still being filled would be written twice.
        let (from, to) = (self.flushed, written - written % WRITE_BACK_BYTES);
        if to <= from || self.flushing.swap(true, Relaxed) {
            return;
        }
        self.flushed = to;
        let (file, flushing) = (self.file.clone(), self.flushing.clone());
        drop(blocking(move || {
            start_write_back(&file, from, to - from);
            flushing.store(false, Relaxed);
        }));
    }
}

async fn read_on_ring(
    file: &monoio::fs::File,
    (mut buffer, part): (Box<[u8]>, Range<usize>),
    offset: u64,
) -> io::Result<Box<[u8]>> {
    let mut filled = 0;
    while filled < part.len() {
        let rest = buffer.slice_mut(part.start + filled..part.end);
        let (result, rest) = file.read_at(rest, offset + filled as u64).await;
        buffer = rest.into_inner();
        match result {
            Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Ok(count) => filled += count,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(buffer)
}

/// Waits for nothing, so it consumes no write error: the next sync still reports any.
#[allow(unsafe_code)]
fn start_write_back(file: &File, offset: u64, length: u64) {
    let (offset, length) = (offset.cast_signed(), length.cast_signed());
    // SAFETY: the call takes no pointer, and `file` keeps the descriptor open.
    unsafe { libc::sync_file_range(file.as_raw_fd(), offset, length, libc::SYNC_FILE_RANGE_WRITE) };
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plane::runtime::{Executor, Io};

    #[test]
    fn chunks_beyond_four_gibibytes_are_written_and_read_back_but_not_past_the_end() {
        const FAR: u64 = 5 << 30;
        for io in [Io::Auto, Io::Epoll] {
            let (results, result) = crossbeam_channel::unbounded();
            let main = || async move {
                let file = DiskFile::new(&tempfile::tempfile().unwrap()).unwrap();
                let (second, first) =
                    (file.write(FAR + 2, "cd".into()), file.write(FAR, "ab".into()));
                first.await.and(second.await).unwrap();
                for length in [3, 5] {
                    results.send(file.read(FAR, length).await.map_err(|e| e.kind())).unwrap();
                }
            };
            Executor::start("test", io, None, main).unwrap().join();
            assert!(result.iter().eq([Ok("abc".into()), Err(io::ErrorKind::UnexpectedEof)]));
        }
    }
}
