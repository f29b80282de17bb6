//! Chunk I/O: positional reads and writes that never block the executor.
//!
//! They go through the ring where there is one, and to the blocking pool under epoll. Each starts
//! when it is asked for and runs to its end, so several can be in flight.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::{Buf, Bytes, BytesMut};
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use monoio::buf::IoBufMut;

use super::buffers;
use super::runtime::{blocking, on_uring, run_to_end};

/// Write-back is started after this much, so that the final sync finds little left to do.
const WRITE_BACK_BYTES: u64 = 4 << 20;
/// On AMD's Zen cores the kernel's copy runs at a third of its speed if the buffer starts a few
/// bytes after a page boundary, which is just where the allocator puts a large one.
const PAGE_BYTES: usize = 4096;

/// A read or a write in flight.
pub type Operation<T> = LocalBoxFuture<'static, io::Result<T>>;

/// An open file, for one executor.
pub struct DiskFile {
    file: Arc<File>,
    ring: Option<Rc<RingFile>>,
    flushed: u64,
    flushing: Arc<AtomicBool>,
}

/// When monoio drops a file it queues a close and cancels it at once. Where closing has to wait,
/// as on overlayfs and FUSE, the cancellation wins and the descriptor leaks. This awaits the close.
struct RingFile(Option<monoio::fs::File>);

impl RingFile {
    fn get(&self) -> &monoio::fs::File {
        self.0.as_ref().expect("it is taken only when dropped")
    }
}

impl Drop for RingFile {
    fn drop(&mut self) {
        drop(self.0.take().map(|file| run_to_end(file.close())));
    }
}

impl DiskFile {
    /// Call on the executor that will use it.
    pub fn new(file: &File) -> io::Result<Self> {
        let ring = on_uring().then(|| monoio::fs::File::from_std(file.try_clone()?));
        let ring = ring.transpose()?.map(|file| Rc::new(RingFile(Some(file))));
        Ok(Self { file: Arc::new(file.try_clone()?), ring, flushed: 0, flushing: Arc::default() })
    }

    /// Reads exactly `length` bytes, or fails. Nothing else holds the buffer.
    pub fn read(&self, offset: u64, length: usize) -> Operation<Bytes> {
        let mut buffer = buffers::take(length + PAGE_BYTES);
        let start = buffer.as_ptr().addr().wrapping_neg() % PAGE_BYTES;
        let freeze = move |mut buffer: BytesMut| {
            buffer.advance(start);
            buffer.freeze()
        };
        let Some(ring) = self.ring.clone() else {
            let file = self.file.clone();
            let read = move || {
                buffer.resize(start + length, 0);
                file.read_exact_at(&mut buffer[start..], offset).map(|()| freeze(buffer))
            };
            return blocking(read).boxed_local();
        };
        buffer.resize(start, 0);
        let read =
            async move { read_on_ring(ring.get(), buffer, (offset, length)).await.map(freeze) };
        run_to_end(read).boxed_local()
    }

    /// Writes all of `body`, or fails.
    pub fn write(&self, offset: u64, body: Bytes) -> Operation<()> {
        let Some(ring) = self.ring.clone() else {
            let file = self.file.clone();
            return blocking(move || file.write_all_at(&body, offset)).boxed_local();
        };
        run_to_end(async move { ring.get().write_all_at(body, offset).await.0 }).boxed_local()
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

/// Appends `length` bytes to `buffer`, which has room for them.
async fn read_on_ring(
    file: &monoio::fs::File,
    mut buffer: BytesMut,
    (offset, length): (u64, usize),
) -> io::Result<BytesMut> {
    let (start, mut filled) = (buffer.len(), 0);
    while filled < length {
        let rest = buffer.slice_mut(start + filled..start + length);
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
pub fn start_write_back(file: &File, offset: u64, length: u64) {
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
