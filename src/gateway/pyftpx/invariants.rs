//! What must hold for any bytes at all. Property tests and the fuzz target both check these.

use std::time::{Duration, Instant};

use super::frame::{DATA_OVERHEAD, Frame, SAFE_DATAGRAM};
use super::messages::{Accept, Hello, Offer, SHA256};
use super::receiver::{Receiver, Step};
use super::sender::Sender;
use crate::Assurance;

const TRANSFER: u64 = 7;

/// The input is one datagram, and also a script of frames for both ends: each is a type, a
/// sequence number and a payload length of one byte apiece, and then the payload.
pub fn pyftpx(bytes: &[u8]) {
    codec(bytes);
    let (mut script, mut rest) = (Vec::new(), bytes);
    while let Some((&[kind, seq, length], tail)) = rest.split_first_chunk() {
        let payload;
        (payload, rest) = tail.split_at(tail.len().min(length.into()));
        let numbers = [0, 0, 0, seq, 0, 0, 0, payload.len() as u8];
        let start = [&b"PFXP"[..], &[1, kind, 0, 24], &TRANSFER.to_be_bytes()].concat();
        script.push([&start, &numbers[..], payload].concat());
    }
    script.iter().for_each(|datagram| codec(datagram));
    let hello = Frame::Hello(Hello::ours(1200, Some(8))).datagram(TRANSFER);
    let accept = Frame::Accept(Accept { accepted: true, ..Accept::default() }).datagram(TRANSFER);
    let offer = Frame::Offer(offer()).datagram(TRANSFER);
    for steps in 0..=2 {
        receiver([&hello, &offer].into_iter().take(steps).chain(&script));
        sender([&hello, &accept].into_iter().take(steps).chain(&script));
    }
}

fn offer() -> Offer {
    let (name, algorithm, digest) = ("f".into(), SHA256.into(), vec![0; 32]);
    Offer { name, size: 19, chunk_bytes: 2, chunks: 10, algorithm, digest, ..Offer::default() }
}

/// A frame that decodes means the same when encoded again, and still decodes when shortened.
fn codec(datagram: &[u8]) {
    let Ok(frame) = Frame::decode(datagram) else { return };
    assert_eq!(Frame::decode(&frame.datagram(TRANSFER)).as_ref(), Ok(&frame));
    if let Some(short) = frame.within(TRANSFER, datagram.len() - 1) {
        assert!(short.len() < datagram.len() && Frame::decode(&short).is_ok());
    }
}

/// A receiver sends no more than it got, writes no more than was offered, and commits only all of it.
fn receiver<'a>(datagrams: impl Iterator<Item = &'a Vec<u8>>) {
    let mut now = Instant::now();
    let (mut receiver, mut credit, mut left) = (Receiver::new(now, TRANSFER, 64), 0_usize, 0_u64);
    for datagram in datagrams {
        receiver.handle_datagram(now, datagram);
        credit += datagram.len();
        now += Duration::from_millis(200);
        while let Some(step) = receiver.poll_step() {
            match step {
                Step::Open(offer) => {
                    left = offer.size;
                    receiver.handle_opened(0, true);
                }
                Step::Write(block) => {
                    left = left.checked_sub(block.len() as u64).expect("within the size");
                    receiver.handle_written(now, block.len());
                }
                Step::Commit(_) => {
                    assert_eq!(left, 0);
                    receiver.handle_checked(Some(Assurance::Verified), [0; 32]);
                }
                Step::Abandon(_) => {}
            }
        }
        while let Some(reply) = receiver.poll_transmit(now) {
            credit = credit.checked_sub(reply.len()).expect("no more than it got");
            assert!(Frame::decode(&reply).is_ok());
        }
    }
}

/// A sender sends only well-formed frames of a safe size, and only chunks of its file.
fn sender<'a>(datagrams: impl Iterator<Item = &'a Vec<u8>>) {
    let mut now = Instant::now();
    let mut sender = Sender::new(now, TRANSFER, offer(), None);
    for datagram in datagrams {
        sender.handle_datagram(now, datagram);
        now += Duration::from_millis(200);
        while let Some(sent) = sender.poll_control(now) {
            assert!(sent.len() <= SAFE_DATAGRAM && Frame::decode(&sent).is_ok());
        }
        while let Some(seq) = sender.poll_chunk(now) {
            assert!((1..=SAFE_DATAGRAM - DATA_OVERHEAD).contains(&sender.offer().extent(seq).1));
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::option::of;
    use proptest::prelude::*;

    use super::super::messages::Abort;
    use super::*;

    fn frames() -> impl Strategy<Value = Frame<'static>> {
        let (text, bytes) = (|| ".{0,6}", || vec(any::<u8>(), 0..33));
        let spans = || vec((0..12_u32, 0..4_u32).prop_map(|(at, more)| at..=at + more), 0..4);
        let hello = (any::<u16>(), of(any::<u32>()), of(text()), of(text()));
        let wishes = (text(), of(text()), of(any::<u64>()), any::<bool>());
        let accept = (any::<[bool; 2]>(), of(text()), of(spans()), of(any::<u16>()));
        prop_oneof![
            1 => hello.prop_map(|(size, window, compression, encryption)| {
                Frame::Hello(Hello { compression, encryption, ..Hello::ours(size, window) })
            }),
            1 => wishes.prop_map(|(name, path, mtime, resume)| {
                Frame::Offer(Offer { name, path, mtime, resume, ..offer() })
            }),
            1 => accept.prop_map(|([accepted, resumable], reason, held, status)| {
                Frame::Accept(Accept { accepted, reason, resumable, held, status })
            }),
            9 => (0..9_u32).prop_map(|seq| Frame::Data { seq, offset_low: seq * 2, chunk: b"ab" }),
            3 => spans().prop_map(Frame::Ack),
            3 => spans().prop_map(Frame::Nack),
            1 => (0..12_u32, bytes()).prop_map(|(last, digest)| Frame::Fin { last, digest }),
            1 => (any::<[bool; 2]>(), bytes())
                .prop_map(|([verified, unchecked], digest)| Frame::FinAck { verified, unchecked, digest }),
            1 => (1000..1007_u16, text(), of(any::<u16>()))
                .prop_map(|(code, message, status)| Frame::Abort(Abort { code, message, status })),
            1 => (any::<u32>(), bytes()).prop_map(|(seq, echo)| Frame::Ping { seq, echo }),
            1 => (any::<u32>(), bytes()).prop_map(|(seq, echo)| Frame::Pong { seq, echo }),
        ]
    }

    proptest! {
        #![proptest_config(crate::seeds::fixed())]

        #[test]
        fn every_frame_survives_and_a_cut_one_is_refused(frame in frames(), transfer: u64) {
            let bytes = frame.datagram(transfer);
            prop_assert_eq!(super::super::frame::transfer_of(&bytes), Some(transfer));
            prop_assert_eq!(Frame::decode(&bytes), Ok(frame));
            prop_assert!((0..bytes.len()).all(|end| Frame::decode(&bytes[..end]).is_err()));
        }

        #[test]
        fn a_longer_header_is_skipped(frame in frames(), extra in 1_u8..200) {
            let mut bytes = frame.datagram(TRANSFER);
            bytes[7] += extra;
            bytes.splice(24..24, vec![0xEE; extra.into()]);
            prop_assert_eq!(Frame::decode(&bytes), Ok(frame));
        }

        #[test]
        fn both_ends_keep_their_invariants_whatever_arrives(frames in vec(frames(), 1..12), flip: (usize, u8)) {
            let line = |bytes: Vec<u8>| [&[bytes[5], bytes[19], bytes[23]], &bytes[24..]].concat();
            let mut script: Vec<u8> = frames.iter().flat_map(|it| line(it.datagram(0))).collect();
            pyftpx(&script);
            let at = flip.0 % script.len();
            script[at] ^= flip.1;
            pyftpx(&script);
        }
    }
}
