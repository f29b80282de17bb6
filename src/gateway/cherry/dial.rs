//! Sending one file: joins a socket, a sender and the file, on the caller's thread.

use std::time::{Duration, Instant};

use super::codec::{Chunk, FileStart};
use super::sender::{Sender, Step};
use super::socket::{Socket, TICK};
use super::{PORT, ZIP_TYPES, is_zip};
use crate::dial::index_zone;
use crate::gateway::OutgoingFile;
use crate::wire::file::{Code, Fault};
use crate::{Assurance, Phase, Transferred};

/// The usual size, and the most that the phone takes.
const CHUNK_BYTES: usize = 512 << 10;

/// Sends `file` to `HOST[:PORT]`, as the device called `device_name`.
pub fn send(file: &OutgoingFile, authority: &str, device_name: &str) -> Result<Transferred, Fault> {
    let start = describe(file)?;
    let (id, sender) = (start.transfer_id.clone(), Sender::new(device_name.into(), start));
    let mut call =
        Connection { socket: connect(file, authority)?, sender, file, id, frame: Vec::new() };
    let outcome = call.run().unwrap_or_else(|fault| call.abort(fault));
    // When the phone sees this connection close, it destroys any that has been made since.
    if !outcome.as_ref().is_err_and(|fault| fault.code == Code::CANCELLED) {
        call.socket.linger();
    }
    outcome.map(|assurance| file.transferred(0, assurance))
}

fn describe(file: &OutgoingFile) -> Result<FileStart, Fault> {
    let (name, file_size) = (file.name.as_str(), file.source.size());
    let chunk_size = file.chunk_bytes(CHUNK_BYTES).min(CHUNK_BYTES) as u64;
    let total_chunks = file_size.div_ceil(chunk_size);
    if total_chunks > u32::MAX.into() {
        return Err(Fault::new(Code::TOO_LARGE, "it has too many chunks")
            .with_advice("raise --chunk-bytes"));
    }
    Ok(FileStart {
        transfer_id: uuid::Uuid::new_v4().to_string(),
        file_name: name.into(),
        file_size,
        mime_type: if is_zip(name) { ZIP_TYPES[0] } else { "application/octet-stream" }.into(),
        checksum: file.digest.to_string(),
        total_chunks,
        chunk_size,
    })
}

fn connect(file: &OutgoingFile, authority: &str) -> Result<Socket, Fault> {
    let authority =
        index_zone(authority).map_err(|it| Fault::new(Code::NOT_FOUND, it.to_string()))?;
    Socket::connect(&file.resolve(&authority, PORT)?, || file.progress(Phase::Waiting, 0))
}

struct Connection<'a> {
    socket: Socket,
    sender: Sender,
    file: &'a OutgoingFile<'a>,
    id: String,
    frame: Vec<u8>,
}

impl Connection<'_> {
    /// The outer error is ours or the connection's, and the inner one the sender's outcome.
    fn run(&mut self) -> Result<Result<Assurance, Fault>, Fault> {
        loop {
            let (file, (phase, done)) = (self.file, self.sender.progress());
            let check = || file.progress(phase, done);
            check()?;
            match self.sender.poll(Instant::now()) {
                Step::Say(message) => self.socket.send(&message.encode(), check)?,
                Step::Chunk { index, offset, length } => {
                    while let Some(pause) = file.pause(Instant::now()) {
                        check().map(|()| std::thread::sleep(pause.min(TICK)))?;
                    }
                    let header = Chunk::header(self.id.as_bytes(), index, length);
                    self.frame.resize(header.len() + length, 0);
                    self.frame[..header.len()].copy_from_slice(&header);
                    file.read(offset, &mut self.frame[header.len()..])?;
                    self.socket.send(&self.frame, check)?;
                    self.receive_replies(Duration::ZERO)?;
                }
                Step::Wait => self.receive_replies(TICK)?,
                Step::Done(outcome) => return Ok(outcome),
            }
        }
    }

    fn receive_replies(&mut self, limit: Duration) -> Result<(), Fault> {
        self.socket.receive(limit)?;
        while let Some(item) = self.socket.decoder.next()? {
            self.sender.handle(item);
        }
        Ok(())
    }

    /// A receiver that hung up may have said why, and one that is still there is told.
    fn abort(&mut self, mut fault: Fault) -> Result<Assurance, Fault> {
        if self.receive_replies(Duration::ZERO).is_ok()
            && let Step::Done(outcome) = self.sender.poll(Instant::now())
        {
            return outcome;
        }
        if let Some(message) = self.sender.cancellation(&fault) {
            // Closing the connection says as much, should this fail.
            let _ = self.socket.send(&message.encode(), || Err(Fault::cancelled()));
        } else if fault.is_outage() {
            fault.cause += " at once, as happens to an address that the receiver does not allow";
        }
        Err(fault)
    }
}
