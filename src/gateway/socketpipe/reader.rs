//! A file that is open for reading, at any offset.
//!
//! Reads in a row from a node ride one streaming session. The read that reaches the end of a
//! session waits for its digest to be checked, so nobody gets the last byte of a damaged file.
//! Once the file has changed, or a session has failed, no later read gives data.

use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use crossbeam_channel::{Receiver, Sender, bounded};

use super::codec::size_of;
use super::refusal::{Answer, Reason, Refusal};
use super::volume::{Far, Volume, transfer_options};
use crate::Cancel;
use crate::plane::runtime::spawn_thread;
use crate::store::{Source, disk_fault};
use crate::wire::file::{Entry, FilePath};

const QUEUED_PIECES: usize = 4;
const PIECE_BYTES: usize = 256 << 10;

pub struct Reader {
    /// Unknown at a plain peer.
    pub size: Option<u64>,
    origin: Origin,
}

enum Origin {
    Near(Source),
    Far(Box<Pull>),
}

impl Reader {
    pub fn open(volume: &Volume, path: &FilePath) -> Answer<Self> {
        let opened = volume.file(path)?;
        Ok(match volume {
            Volume::Near(store) => {
                let source = store.source(path)?;
                Self { size: Some(source.size()), origin: Origin::Near(source) }
            }
            Volume::Far(far) => {
                let (far, path, size) = (far.clone(), path.clone(), size_of(&opened));
                let pull = Pull { far, path, opened, next: 0, stream: None, failure: None };
                Self { size, origin: Origin::Far(pull.into()) }
            }
        })
    }

    /// Gives `length` bytes unless the file ends first, and whether it has ended.
    pub fn read(&mut self, offset: u64, length: u32) -> Answer<(Vec<u8>, bool)> {
        let size = self.size.unwrap_or(u64::MAX);
        let range = offset.min(size)..offset.saturating_add(length.into()).min(size);
        let data = match &mut self.origin {
            _ if range.is_empty() => Vec::new(),
            Origin::Near(source) => {
                let data = read_range(source.file(), range.clone())?;
                match range.end == size {
                    true => source.confirm_unchanged()?,
                    false => source.check_unchanged()?,
                }
                data
            }
            Origin::Far(pull) => {
                pull.failure.clone().map_or(Ok(()), Err)?;
                pull.read(range.clone(), size).inspect_err(|it| pull.failure = Some(it.clone()))?
            }
        };
        let ended = range.end == size || data.len() < length as usize;
        Ok((data, ended))
    }

    /// Gives all of the file to `take`, piece by piece.
    pub fn pour(&mut self, mut take: impl FnMut(Vec<u8>) -> Answer<()>) -> Answer<()> {
        for offset in (0..u64::MAX).step_by(PIECE_BYTES) {
            let (piece, ended) = self.read(offset, PIECE_BYTES as u32)?;
            take(piece)?;
            if ended {
                break;
            }
        }
        Ok(())
    }

    pub fn is_streaming(&self) -> bool {
        matches!(&self.origin, Origin::Far(pull) if pull.stream.is_some())
    }

    /// Gives back the place that a stream takes among its node's transfers.
    pub fn rest(&mut self) {
        if let Origin::Far(pull) = &mut self.origin {
            pull.stream = None;
        }
    }
}

pub fn read_range(file: &std::fs::File, range: Range<u64>) -> Answer<Vec<u8>> {
    let mut data = vec![0; (range.end - range.start) as usize];
    match file.read_exact_at(&mut data, range.start) {
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(changed()),
        read => Ok(read.map(|()| data).map_err(|error| disk_fault("read the file", error))?),
    }
}

fn changed() -> Refusal {
    Reason::Io.because("the file has changed since it was opened; open it again")
}

struct Pull {
    far: Far,
    path: FilePath,
    opened: Entry,
    /// Where the last read ended.
    next: u64,
    stream: Option<Stream>,
    /// A new session would vouch for the rest, but not for what the failed one has given out.
    failure: Option<Refusal>,
}

impl Pull {
    fn read(&mut self, range: Range<u64>, size: u64) -> Answer<Vec<u8>> {
        let (in_a_row, has_ranges) = (range.start == self.next, self.far.peer.extended);
        // A plain peer sends only whole files, so skipping is the one way forward there.
        let serves = |it: &Stream| it.at == range.start || (!has_ranges && it.at < range.start);
        // A jump fetches no more than it asks for: the next read may jump again.
        let end = if in_a_row || !has_ranges { size } else { range.end };
        let (mut stream, fresh) = match self.stream.take().filter(serves) {
            Some(stream) => (stream, false),
            None => (self.start(has_ranges.then_some(range.start..end))?, true),
        };
        let data = stream.read(&range)?;
        // Each session vouches for one version of the file, but not for the same one as the last.
        if has_ranges
            && (data.len() as u64 != range.end - range.start
                || fresh && Volume::Far(self.far.clone()).file(&self.path)? != self.opened)
        {
            return Err(changed());
        }
        self.next = range.end;
        self.stream = (stream.at < stream.end).then_some(stream);
        Ok(data)
    }

    fn start(&self, range: Option<Range<u64>>) -> Answer<Stream> {
        let ((out, pieces), cancel) = (bounded(QUEUED_PIECES), Cancel::new());
        let (Far { through, peer, .. }, path) = (self.far.clone(), self.path.joined());
        let options = transfer_options().cancel_with(&cancel);
        let Range { start, end } = range.clone().unwrap_or(0..u64::MAX);
        spawn_thread("pull", move || {
            let got = match range {
                Some(range) => through.get_range(peer.node, &path, range, Out(&out), &options),
                None => through.get_stream(peer.node, &path, Out(&out), &options),
            };
            if let Err(error) = got {
                let _ = out.send(Err(error.into()));
            }
        })?;
        Ok(Stream { pieces, piece: Bytes::new(), at: start, end, cancel })
    }
}

struct Out<'a>(&'a Sender<Answer<Bytes>>);

impl Write for Out<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let piece = &bytes[..bytes.len().min(PIECE_BYTES)];
        let sent = self.0.send(Ok(Bytes::copy_from_slice(piece)));
        sent.map(|()| piece.len()).map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// `pieces` closes without an error only once the digest has matched.
struct Stream {
    pieces: Receiver<Answer<Bytes>>,
    piece: Bytes,
    /// The offset of `piece` in the file.
    at: u64,
    end: u64,
    cancel: Cancel,
}

impl Stream {
    fn read(&mut self, range: &Range<u64>) -> Answer<Vec<u8>> {
        let mut data = Vec::with_capacity((range.end - range.start) as usize);
        while self.at < range.end {
            if self.piece.is_empty() {
                let Ok(piece) = self.pieces.recv() else { break };
                self.piece = piece?;
            }
            let skipping = self.at < range.start;
            let wanted = if skipping { range.start } else { range.end } - self.at;
            let part = self.piece.split_to(wanted.min(self.piece.len() as u64) as usize);
            self.at += part.len() as u64;
            if !skipping {
                data.extend_from_slice(&part);
            }
        }
        if self.at == self.end && self.pieces.recv().ok().transpose()?.is_some() {
            return Err(changed());
        }
        Ok(data)
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.cancel.cancel();
    }
}
