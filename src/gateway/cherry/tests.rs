//! The codec and both state machines, in memory and with made-up time; and connecting.

use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use bytes::Bytes;
use proptest::collection::vec;
use proptest::prelude::*;

use super::codec::{
    Chunk, FileComplete, FileStart, Item, MAX_FRAME_BYTES, MAX_LINE_BYTES, Message,
};
use super::invariants::{self, decode, encode};
use super::receiver::{self, Receiver};
use super::sender::{self, Sender};
use super::socket::Socket;
use crate::Assurance;
use crate::wire::file::{Code, Fault};

fn start(id: &str, file_size: u64, chunk_size: u64) -> FileStart {
    FileStart {
        transfer_id: id.into(),
        file_name: "a.zip".into(),
        file_size,
        mime_type: "application/zip".into(),
        checksum: "0".repeat(64),
        total_chunks: file_size.div_ceil(chunk_size),
        chunk_size,
    }
}

fn line(json: &str) -> Item {
    decode(format!("{json}\n").as_bytes(), usize::MAX).0.remove(0)
}

fn handshake() -> Item {
    line(r#"{"type":"handshake","deviceName":"d","version":"1"}"#)
}

fn chunk(id: &str, index: u32, data: &[u8]) -> Item {
    let (transfer_id, data) = (Bytes::copy_from_slice(id.as_bytes()), data.to_vec().into());
    Item::Chunk(Chunk { transfer_id, index, data })
}

/// Few ids and small numbers, so that a sequence of these gets deep into a transfer.
fn item() -> impl Strategy<Value = Item> {
    let message = prop_oneof![
        any::<Option<String>>().prop_map(|payload| Message::Ping { payload }),
        ("[ab]", 0_u64..5, 1_u64..4, "a\\.zip|[a./]{0,3}").prop_map(|(id, size, chunk, name)| {
            Message::FileStart(FileStart { file_name: name, ..start(&id, size, chunk) })
        }),
        "[ab]".prop_map(|transfer_id| Message::FileEnd { transfer_id }),
        "[ab]".prop_map(|transfer_id| Message::FileCancel { transfer_id, reason: None }),
    ];
    let data = vec(proptest::sample::select(&b"CS{\"\n\0"[..]), 0..4);
    prop_oneof![
        1 => Just(handshake()),
        4 => message.prop_map(Item::Message),
        3 => ("[ab]", 0_u32..2, data).prop_map(|(id, index, data)| chunk(&id, index, &data)),
    ]
}

/// Joins the two roles. Gives what was written, and the sender's outcome.
fn transfer(
    body: &[u8],
    chunk_size: u64,
    stored: Assurance,
) -> (Vec<u8>, Result<Assurance, Fault>) {
    let (now, mut written) = (Instant::now(), Vec::new());
    let mut sender = Sender::new("d".into(), start("a", body.len() as u64, chunk_size));
    let mut receiver = Receiver::new(false, now);
    loop {
        match sender.poll(now) {
            sender::Step::Say(message) => receiver.handle(Item::Message(message), now),
            sender::Step::Chunk { index, offset, length } => {
                receiver.handle(chunk("a", index, &body[offset as usize..][..length]), now);
            }
            sender::Step::Wait => panic!("both ends are waiting"),
            sender::Step::Done(outcome) => return (written, outcome),
        }
        while let Some(step) = receiver.poll() {
            match step {
                receiver::Step::Say(message) => sender.handle(Item::Message(message)),
                receiver::Step::Begin { .. } => receiver.handle_begun(Ok(()), now),
                receiver::Step::Write(bytes) => written.extend(bytes),
                receiver::Step::Finish => receiver.handle_finished(Ok(stored), now),
                step => panic!("{step:?}"),
            }
        }
    }
}

proptest! {
    #![proptest_config(crate::seeds::fixed())]

    #[test]
    fn items_survive_any_split_and_stray_bytes(parts in vec(("[xC{}\r\n\0]{0,3}", item()), 0..12), piece in 1_usize..40) {
        let spelt = |(stray, item): &(String, Item)| [stray.as_bytes(), &encode(item).unwrap()].concat();
        let bytes: Vec<u8> = parts.iter().flat_map(spelt).collect();
        prop_assert_eq!(decode(&bytes, piece), (parts.into_iter().map(|part| part.1).collect(), false));
    }

    #[test]
    fn damaged_streams_keep_the_invariants(items in vec(item(), 0..30), damage in vec(any::<(usize, u8)>(), 0..3)) {
        let mut bytes: Vec<u8> = [handshake()].iter().chain(&items).filter_map(encode).flatten().collect();
        for (at, byte) in damage {
            let at = at % bytes.len();
            bytes[at] = byte;
        }
        invariants::stream(&bytes);
    }

    #[test]
    fn a_file_crosses_whole_and_is_verified_only_if_its_destination_was(body in vec(any::<u8>(), 0..40), chunk_size in 1_u64..12, verified: bool) {
        let stored = if verified { Assurance::Verified } else { Assurance::Delivered };
        prop_assert_eq!(transfer(&body, chunk_size, stored), (body, Ok(stored)));
    }
}

#[test]
fn a_frame_is_spelt_as_the_specification_says() {
    assert_eq!(encode(&chunk("id", 2, b"xyz")).unwrap(), b"CS\0\0\0\x0c\x01\0\x02id\0\0\0\x02xyz");
}

#[test]
fn a_line_or_a_frame_above_its_limit_is_an_error_before_it_is_whole() {
    let frame = |length: usize| [&b"CS"[..], &(length as u32).to_be_bytes()].concat();
    let line = |length: usize| [&b"{\""[..], &vec![b'a'; length - 2]].concat();
    assert!(!decode(&frame(MAX_FRAME_BYTES), 1).1 && decode(&frame(MAX_FRAME_BYTES + 1), 1).1);
    assert!(!decode(&line(MAX_LINE_BYTES - 1), 99).1 && decode(&line(MAX_LINE_BYTES), 99).1);
}

#[test]
fn an_http_post_is_refused_at_any_split_but_only_at_the_start() {
    let greeting = encode(&handshake()).unwrap();
    let after = |stray: &[u8], piece| decode(&[stray, &greeting].concat(), piece);
    for piece in 1..9 {
        assert_eq!(after(b"POST / HTTP/1.1\r\n\r\n", piece), (vec![], true));
        assert_eq!(after(b"POS POST ", piece), (vec![handshake()], false));
    }
}

#[test]
fn connecting_to_a_receiver_that_does_not_answer_can_be_cancelled() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    rustix::net::listen(&listener, 0).unwrap();
    let _queued = TcpStream::connect(address).unwrap();
    assert_eq!(
        Socket::connect(&[address], || Err(Fault::cancelled())).err(),
        Some(Fault::cancelled())
    );
}

/// Whether a receiver that has had `items` hangs up after `seconds` of silence.
fn hangs_up(items: &[Item], seconds: u64) -> bool {
    let began = Instant::now();
    let mut receiver = Receiver::new(false, began);
    items.iter().for_each(|item| receiver.handle(item.clone(), began));
    receiver.handle_time(began + Duration::from_secs(seconds));
    std::iter::from_fn(|| receiver.poll()).any(|step| matches!(step, receiver::Step::Close(_)))
}

#[test]
fn a_receiver_waits_for_the_stated_times() {
    let items = [handshake(), Item::Message(Message::FileStart(start("a", 9, 1)))];
    for (had, limit) in [(0, 10), (1, 600), (2, 30)] {
        assert!(!hangs_up(&items[..had], limit - 1) && hangs_up(&items[..had], limit), "{limit}");
    }
}

#[test]
fn a_trickle_of_chunks_is_cut_off_after_ten_minutes() {
    let began = Instant::now();
    let mut receiver = Receiver::new(false, began);
    receiver.handle(handshake(), began);
    receiver.handle(Item::Message(Message::FileStart(start("a", 99, 1))), began);
    let cut_off = (0..99).find(|index| {
        let now = began + Duration::from_secs(20) * *index;
        receiver.handle(chunk("a", *index, b"x"), now);
        receiver.handle_time(now);
        std::iter::from_fn(|| receiver.poll()).any(|it| matches!(it, receiver::Step::Abandon(_)))
    });
    assert_eq!(cut_off, Some(30));
}

/// A sender of one byte that has had `answers`, and is waiting.
fn waiting_sender(answers: &[Item], now: Instant) -> Sender {
    let mut sender = Sender::new("d".into(), start("a", 1, 1));
    for answer in answers.iter().map(Some).chain([None]) {
        while sender.poll(now) != sender::Step::Wait {}
        answer.into_iter().for_each(|answer| sender.handle(answer.clone()));
    }
    sender
}

fn acceptance() -> [Item; 2] {
    [
        line(r#"{"type":"handshake_ack","accepted":true}"#),
        line(r#"{"type":"file_start_ack","transferId":"a","accepted":true}"#),
    ]
}

#[test]
fn a_sender_waits_for_the_stated_times() {
    for (had, limit) in [(0, 10), (1, 30), (2, 60)] {
        let began = Instant::now();
        let mut sender = waiting_sender(&acceptance()[..had], began);
        assert_eq!(sender.poll(began + Duration::from_secs(limit - 1)), sender::Step::Wait);
        let late = sender.poll(began + Duration::from_secs(limit));
        assert!(matches!(late, sender::Step::Done(Err(fault)) if fault.code == Code::TIMED_OUT));
    }
}

#[test]
fn success_counts_only_after_file_end_and_with_every_byte() {
    let now = Instant::now();
    let outcome = |had: usize, id: &str, received_bytes| {
        let word = FileComplete { transfer_id: id.into(), success: true, ..Default::default() };
        let mut sender = waiting_sender(&acceptance()[..had], now);
        sender
            .handle(Item::Message(Message::FileComplete(FileComplete { received_bytes, ..word })));
        sender.poll(now)
    };
    assert_eq!(outcome(2, "a", Some(1)), sender::Step::Done(Ok(Assurance::Delivered)));
    assert!(matches!(outcome(2, "a", Some(0)), sender::Step::Done(Err(_))));
    assert_eq!(outcome(2, "b", None), sender::Step::Wait);
    assert_eq!(outcome(1, "a", None), sender::Step::Wait);
}
