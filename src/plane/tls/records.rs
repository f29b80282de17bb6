//! TLS 1.3's records after the handshake (RFC 8446 sections 4.6, 5 and 6), sealed and opened where
//! they lie. rustls would copy each one several times.
//!
//! - Nothing that a peer sends makes this queue a record, except the one alert that ends the link.
//! - No record follows an alert of ours.

use std::io;

use bytes::{Buf, BufMut, BytesMut};
use rustls::{AlertDescription as Alert, ContentType, Error, PeerMisbehaved, Side};

use super::keys::TrafficKey;
use crate::plane::socket::end_of_stream;

pub const HEADER_BYTES: usize = 5;
/// The most data that one record holds.
pub const FRAGMENT_BYTES: usize = 16 << 10;
const TAG_BYTES: usize = 16;
/// The same as rustls allows.
const MAX_RECORDS_WITHOUT_DATA: u8 = 32;

/// Kinds of handshake message, and the one that we send: it asks for no update in return.
const NEW_SESSION_TICKET: u8 = 4;
const KEY_UPDATE: u8 = 24;
const OUR_KEY_UPDATE: [u8; 5] = [KEY_UPDATE, 0, 0, 1, 0];
const WARNING: u8 = 1;
const FATAL: u8 = 2;

pub struct Records {
    side: Side,
    pub(super) sending: TrafficKey,
    pub(super) receiving: TrafficKey,
    /// The start of a handshake message, which may span records. It never outgrows a key update.
    message: Vec<u8>,
    /// What is still to come of a session ticket. No session is resumed, so tickets are skipped.
    ticket_bytes: usize,
    /// The peer has asked for a key update, which must precede our next data.
    owes_update: bool,
    records_without_data: u8,
    closed: bool,
}

/// Why a record ends the link.
enum End {
    Closed,
    PeersAlert(Alert),
    /// The peer's fault, and the alert that tells it so.
    Refused(Alert, Error),
}

fn unexpected(what: &str) -> End {
    End::Refused(Alert::UnexpectedMessage, Error::General(format!("the peer sent {what}")))
}

fn malformed(what: &str) -> End {
    End::Refused(Alert::DecodeError, Error::General(format!("the peer sent a malformed {what}")))
}

pub fn invalid(fault: impl Into<Error>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, fault.into())
}

impl Records {
    pub fn new(side: Side, (sending, receiving): (TrafficKey, TrafficKey)) -> Self {
        Self {
            side,
            sending,
            receiving,
            message: Vec::new(),
            ticket_bytes: 0,
            owes_update: false,
            records_without_data: 0,
            closed: false,
        }
    }

    /// Appends a record with all of `data`, which is at most [`FRAGMENT_BYTES`].
    pub fn seal(&mut self, data: impl Buf, output: &mut BytesMut) -> io::Result<()> {
        if self.closed {
            return Err(io::ErrorKind::BrokenPipe.into());
        }
        if std::mem::take(&mut self.owes_update) || self.sending.is_at_limit() {
            self.seal_as(ContentType::Handshake, &OUR_KEY_UPDATE[..], output);
            self.sending.update();
        }
        self.seal_as(ContentType::ApplicationData, data, output);
        Ok(())
    }

    pub fn close(&mut self, output: &mut BytesMut) {
        self.alert(WARNING, Alert::CloseNotify, output);
    }

    fn alert(&mut self, level: u8, alert: Alert, output: &mut BytesMut) {
        if !std::mem::replace(&mut self.closed, true) {
            self.seal_as(ContentType::Alert, &[level, alert.into()][..], output);
        }
    }

    pub(super) fn seal_as(&mut self, kind: ContentType, content: impl Buf, output: &mut BytesMut) {
        let [high, low] = ((content.remaining() + 1 + TAG_BYTES) as u16).to_be_bytes();
        let header = [ContentType::ApplicationData.into(), 3, 3, high, low];
        output.put_slice(&header);
        let start = output.len();
        output.put(content);
        output.put_u8(kind.into());
        let tag = self.sending.seal(&header, &mut output[start..]);
        output.put_slice(tag.as_ref());
    }

    /// Opens the record at `bytes[from..]`. Its data goes to the start of `bytes`, and its length is
    /// given. Any error is final, and may leave an alert in `output`.
    pub fn open(
        &mut self,
        bytes: &mut [u8],
        from: usize,
        output: &mut BytesMut,
    ) -> io::Result<usize> {
        self.take_record(bytes, from).map_err(|end| match end {
            End::Closed => end_of_stream(),
            End::PeersAlert(alert) => {
                self.closed = true;
                invalid(Error::AlertReceived(alert))
            }
            End::Refused(alert, fault) => {
                self.alert(FATAL, alert, output);
                invalid(fault)
            }
        })
    }

    fn take_record(&mut self, bytes: &mut [u8], from: usize) -> Result<usize, End> {
        let (kind, content) = self.decrypt(bytes, from)?;
        if kind != ContentType::Handshake && (self.ticket_bytes > 0 || !self.message.is_empty()) {
            return Err(unexpected("another record within a handshake message"));
        }
        match (kind, content) {
            (ContentType::ApplicationData, []) => {}
            (ContentType::ApplicationData, data) => {
                self.records_without_data = 0;
                return Ok(data.len());
            }
            (ContentType::Handshake, [_, ..]) => self.take_messages(content)?,
            (ContentType::Alert, &[_level, alert]) => match alert.into() {
                Alert::CloseNotify => return Err(End::Closed),
                // It only announces a `close_notify`. Every other alert is fatal at any level.
                Alert::UserCanceled => {}
                alert => return Err(End::PeersAlert(alert)),
            },
            (ContentType::Alert, [_, ..]) => return Err(malformed("alert")),
            _ => return Err(unexpected("an empty or unknown record")),
        }
        self.records_without_data += 1;
        if self.records_without_data > MAX_RECORDS_WITHOUT_DATA {
            return Err(unexpected("too many records without data"));
        }
        Ok(0)
    }

    /// Gives a record's real kind, and its content without the padding.
    fn decrypt<'a>(
        &mut self,
        bytes: &'a mut [u8],
        from: usize,
    ) -> Result<(ContentType, &'a [u8]), End> {
        let header: [u8; HEADER_BYTES] = *bytes[from..].first_chunk().expect("it has a header");
        if ContentType::from(header[0]) != ContentType::ApplicationData {
            return Err(unexpected("an unencrypted record"));
        }
        if usize::from(u16::from_be_bytes([header[3], header[4]])) > FRAGMENT_BYTES + 1 + TAG_BYTES
        {
            return Err(End::Refused(Alert::RecordOverflow, Error::PeerSentOversizedRecord));
        }
        let opened = self.receiving.open(&header, bytes, from + HEADER_BYTES);
        let opened = opened.ok_or(End::Refused(Alert::BadRecordMac, Error::DecryptError))?;
        let end = opened.iter().rposition(|byte| *byte != 0);
        let end = end.ok_or_else(|| unexpected("a record of padding alone"))?;
        Ok((opened[end].into(), &opened[..end]))
    }

    fn take_messages(&mut self, mut content: &[u8]) -> Result<(), End> {
        loop {
            let skipped = self.ticket_bytes.min(content.len());
            self.ticket_bytes -= skipped;
            let Some((byte, rest)) = content[skipped..].split_first() else { return Ok(()) };
            content = rest;
            self.message.push(*byte);
            match self.message[..] {
                [_] | [_, _] | [_, _, _] | [KEY_UPDATE, 0, 0, 1] => continue,
                [NEW_SESSION_TICKET, high, middle, low] if self.side == Side::Client => {
                    self.ticket_bytes = u32::from_be_bytes([0, high, middle, low]) as usize;
                }
                [KEY_UPDATE, 0, 0, 1, _] if !content.is_empty() => {
                    let fault = PeerMisbehaved::KeyEpochWithPendingFragment;
                    return Err(End::Refused(Alert::UnexpectedMessage, fault.into()));
                }
                [KEY_UPDATE, 0, 0, 1, requested @ (0 | 1)] => {
                    self.owes_update |= requested == 1;
                    self.receiving.update();
                }
                [KEY_UPDATE, 0, 0, 1, _] => {
                    let fault = rustls::InvalidMessage::InvalidKeyUpdate;
                    return Err(End::Refused(Alert::IllegalParameter, fault.into()));
                }
                [KEY_UPDATE, ..] => return Err(malformed("key update")),
                _ => return Err(unexpected("a handshake message after the handshake")),
            }
            self.message.clear();
        }
    }
}
