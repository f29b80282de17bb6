//! What must hold for any bytes at all. Property tests and the fuzz target both check these.

use std::time::Instant;

use super::codec::{Chunk, Decoder, Item};
use super::receiver::{Receiver, Step};
use crate::Assurance;
use crate::wire::file::Fault;

/// The items of a stream that arrives `piece` bytes at a time, and whether it broke a limit.
pub(super) fn decode(bytes: &[u8], piece: usize) -> (Vec<Item>, bool) {
    let (mut decoder, mut items) = (Decoder::default(), Vec::new());
    for piece in bytes.chunks(piece) {
        decoder.push(piece);
        loop {
            match decoder.next() {
                Ok(Some(item)) => items.push(item),
                Ok(None) => break,
                Err(_) => return (items, true),
            }
        }
    }
    (items, false)
}

pub(super) fn encode(item: &Item) -> Option<Vec<u8>> {
    match item {
        Item::Message(message) => Some(message.encode()),
        Item::Chunk(Chunk { transfer_id, index, data }) => {
            Some([&Chunk::header(transfer_id, *index, data.len())[..], data].concat())
        }
        Item::Misfit { .. } => None,
    }
}

/// Splitting changes nothing, what decodes survives encoding, and a receiver keeps its order.
pub fn stream(bytes: &[u8]) {
    let whole = decode(bytes, usize::MAX);
    assert_eq!(decode(bytes, 1), whole);
    assert_eq!(decode(bytes, 2 + bytes.len() % 61), whole);
    for item in &whole.0 {
        // Our spelling of a line that only just fitted may be longer.
        if let Some((again, false)) = encode(item).map(|bytes| decode(&bytes, usize::MAX)) {
            assert_eq!(again, std::slice::from_ref(item));
        }
    }
    receive(whole.0);
}

/// One file at a time is open, under a name without folders, and none stays open at the end.
fn receive(items: Vec<Item>) {
    let now = Instant::now();
    let (mut receiver, mut items, mut open) = (Receiver::new(true, now), items.into_iter(), false);
    loop {
        match receiver.poll() {
            Some(Step::Begin { path, .. }) => {
                assert!(!open && path.dir.as_str().is_empty() && !path.joined().contains('/'));
                open = true;
                receiver.handle_begun(Ok(()), now);
            }
            Some(Step::Write(_)) => assert!(open),
            Some(Step::Finish) => {
                assert!(std::mem::take(&mut open));
                receiver.handle_finished(Ok(Assurance::Verified), now);
            }
            Some(Step::Abandon(_)) => assert!(std::mem::take(&mut open)),
            Some(Step::Close(_)) => return assert!(!open),
            Some(Step::Say(_) | Step::Refused { .. }) => {}
            None => match items.next() {
                Some(item) => receiver.handle(item, now),
                None => receiver.close(Fault::cancelled()),
            },
        }
    }
}
