//! A node's end of its link: whole frames in, pieces of frames out.

use std::cell::RefCell;
use std::io::{self, IoSlice};

use bytes::{Buf, Bytes, BytesMut};

use super::runtime::yield_now;
use super::socket::{Socket, Transport};
use crate::wire::{Frame, HEADER_BYTES, Header};

/// Smaller payloads are copied out of the read buffer, so that holding one pins no more than
/// itself. Larger ones are read straight into a buffer of their own.
const READ_BYTES: usize = 32 << 10;
/// Bytes read between two chances for the executor's other tasks.
const TURN_BYTES: usize = 1 << 20;
const PIECES_PER_WRITE: usize = 256;

/// One task may `recv` while one other may `send`.
pub struct Connection {
    socket: Socket,
    max_frame_bytes: u32,
    incoming: RefCell<Incoming>,
}

#[derive(Default)]
struct Incoming {
    buffer: BytesMut,
    /// A frame whose payload is still arriving. `buffer` is empty meanwhile.
    partial: Option<(Header, BytesMut)>,
    /// The last payload was large, so the next one likely is: read no further than its header.
    in_bulk: bool,
    turn_bytes: usize,
}

impl Connection {
    /// Call on the executor that will use it.
    pub fn open(transport: Transport, max_frame_bytes: u32) -> io::Result<Self> {
        Ok(Self {
            socket: Socket::attach(transport)?,
            max_frame_bytes,
            incoming: RefCell::default(),
        })
    }

    /// The next frame. Cancel-safe. Any error, the end of the stream included, is final.
    pub async fn recv(&self) -> io::Result<Frame> {
        loop {
            if self.incoming.borrow().turn_bytes >= TURN_BYTES {
                self.incoming.borrow_mut().turn_bytes = 0;
                yield_now().await;
            }
            if let Some(frame) = self.try_recv()? {
                return Ok(frame);
            }
            self.socket.readable().await?;
        }
    }

    /// The next frame, if all of it has arrived.
    pub fn try_recv(&self) -> io::Result<Option<Frame>> {
        let incoming = &mut *self.incoming.borrow_mut();
        loop {
            if let Some(frame) = incoming.take_frame(self.max_frame_bytes)? {
                return Ok(Some(frame));
            }
            let (buffer, most) = match &mut incoming.partial {
                Some((header, payload)) => {
                    let missing = header.payload_len as usize - payload.len();
                    (payload, missing)
                }
                None if incoming.in_bulk => (&mut incoming.buffer, HEADER_BYTES),
                None => (&mut incoming.buffer, READ_BYTES),
            };
            let count = self.socket.read_into(buffer, most)?;
            if count == 0 {
                return Ok(None);
            }
            incoming.turn_bytes += count;
        }
    }

    /// Writes `pieces`, which together are whole frames. If this is dropped early, close the link.
    pub async fn send(&self, pieces: &[Bytes]) -> io::Result<()> {
        let pieces = pieces.iter().filter(|piece| !piece.is_empty());
        let mut slices: Vec<_> = pieces.map(|piece| IoSlice::new(piece)).collect();
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            match self.socket.write(&rest[..rest.len().min(PIECES_PER_WRITE)], false)? {
                0 => self.socket.writable().await?,
                count => IoSlice::advance_slices(&mut rest, count),
            }
        }
        Ok(())
    }

    /// Ends the link. A waiting `recv` or `send` returns an error.
    pub fn close(&self) {
        self.socket.shut_down();
    }
}

impl Incoming {
    fn take_frame(&mut self, limit: u32) -> io::Result<Option<Frame>> {
        if self.partial.is_none() {
            let header = Header::parse(&self.buffer, limit)
                .map_err(|fault| io::Error::new(io::ErrorKind::InvalidData, fault))?;
            let Some(header) = header.filter(|h| self.buffer.len() >= h.header_len.into()) else {
                return Ok(None);
            };
            let length = header.payload_len as usize;
            self.in_bulk = length >= READ_BYTES;
            if !self.in_bulk && self.buffer.len() < header.frame_len() {
                return Ok(None);
            }
            self.buffer.advance(header.header_len.into());
            let arrived = length.min(self.buffer.len());
            let mut payload = BytesMut::with_capacity(length);
            payload.extend_from_slice(&self.buffer[..arrived]);
            self.buffer.advance(arrived);
            self.partial = Some((header, payload));
        }
        let whole =
            self.partial.take_if(|(header, body)| body.len() == header.payload_len as usize);
        Ok(whole.map(|(header, payload)| Frame::new(header, payload)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::plane::runtime::{Executor, Io, spawn};
    use crate::wire::{Major, NodeId, SubProto};

    #[test]
    fn frames_of_every_size_arrive_whole_and_in_order() {
        let sizes = [0, 1, 900, READ_BYTES - 1, READ_BYTES, 5, 3 << 20, 3 << 20, 0];
        let payloads = sizes.map(|size| (0..size).map(|at| (at % 251) as u8).collect::<Bytes>());
        for io in [Io::Auto, Io::Epoll] {
            let (results, result) = crossbeam_channel::unbounded();
            let sent = payloads.clone();
            let main = || async move {
                let (a, b) = Transport::pair().unwrap();
                let [a, b] = [a, b].map(|end| Connection::open(end, 4 << 20).unwrap());
                let header = Header::new(Major::Msg, SubProto::FILE, NodeId(2), NodeId(3));
                let pieces = sent.map(|body| [header.encode(body.len()).to_vec().into(), body]);
                spawn(async move { a.send(pieces.as_flattened()).await.unwrap() });
                while let Ok(frame) = b.recv().await {
                    results.send(frame.payload).unwrap();
                }
            };
            Executor::start("test", io, None, main).unwrap().join();
            assert!(result.iter().eq(payloads.clone()));
        }
    }
}
