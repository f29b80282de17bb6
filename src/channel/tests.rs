use proptest::collection::vec;
use proptest::prelude::*;

use super::invariants::{self, new_credentials, pair};
use super::*;
use crate::wire::file::{Ack, Chunk, SessionId};

fn take(channel: &mut Channel, packet: &[u8]) -> Result<Vec<u8>, Rejected> {
    let mut packet = BytesMut::from(packet);
    channel.decrypt(&mut packet).map(|_| packet.to_vec())
}

fn ack(offset: u64) -> Vec<u8> {
    Ack { grant: Some(9), ..Ack::without_flags(offset) }.encode(SessionId::EMPTY_FILE).into()
}

#[test]
fn each_end_learns_the_others_key_and_parameters() {
    let (ours, theirs) = (new_credentials(), new_credentials());
    let shake = |near: &Credentials, far: &Credentials| {
        let (connecting, hello) = near.connect(b"near".into()).unwrap();
        let (accepting, reply) = far.accept(&hello, ChannelId(8), b"far").unwrap();
        let (near, finish) = connecting.finish(&reply).unwrap();
        (near, accepting.finish(&finish).unwrap())
    };
    let ((near, far), (reverse, _)) = (shake(&ours, &theirs), shake(&theirs, &ours));
    assert_eq!((&near.parameters[..], &far.parameters[..]), (&b"far"[..], &b"near"[..]));
    assert!(far.public_key == reverse.public_key && far.public_key != near.public_key);
    assert_eq!((near.channel.id(), far.channel.id()), (ChannelId(9), ChannelId(8)));
}

#[test]
fn a_chunk_keeps_its_prefix_in_the_clear_and_differs_when_sent_again() {
    let (mut near, mut far) = pair();
    let chunk = Chunk { offset: 5, fin: true, body: "a secret".into() };
    let prefix = chunk.prefix(SessionId::random());
    let bodies = [(); 2].map(|()| {
        let mut body = chunk.body.to_vec();
        let (head, tag) = near.encrypt_chunk(&prefix, &mut body);
        assert_eq!((&head[..2], head[2], &head[3..29]), (&prefix[..2], 65, &prefix[3..]));
        let payload = take(&mut far, &[&head[..], &body, &tag].concat());
        assert_eq!(payload, Ok([&prefix[..], &chunk.body].concat()));
        body
    });
    assert!(bodies[0] != bodies[1] && bodies[0] != chunk.body);
}

#[test]
fn a_packet_is_taken_once_and_only_by_the_other_end_of_its_own_channel() {
    let ((mut near, mut far), (_, mut stranger)) = (pair(), pair());
    let packet = near.encrypt(&ack(1), 0).0;
    assert_eq!(take(&mut near, &packet), Err(Rejected::Damaged));
    assert_eq!(take(&mut stranger, &packet), Err(Rejected::Damaged));
    for at in 0..packet.len() {
        let mut altered = packet.clone();
        altered[at] ^= 1;
        assert_eq!(take(&mut far, &altered), Err(Rejected::Damaged));
        assert_eq!(take(&mut far, &packet[..at]), Err(Rejected::Damaged));
    }
    assert_eq!(take(&mut far, &packet), Ok(ack(1)));
    assert_eq!(take(&mut far, &packet), Err(Rejected::Replayed));
}

#[test]
fn keys_change_by_the_bytes_sent_and_a_packet_may_be_one_key_late() {
    let (mut near, mut far) = pair();
    near.change_keys_after(4);
    let large = [ack(0), vec![0; 3 * LIMIT_UNIT_BYTES]].concat();
    let payloads = [&ack(0), &ack(0), &large, &large, &ack(0)];
    let packets = payloads.map(|payload| near.encrypt(payload, 0).0);
    let generations = packets.each_ref().map(|it| PacketHeader::parse(it).unwrap().generation);
    assert_eq!(generations, [0, 0, 0, 1, 2]);
    let taken = [3, 0, 4, 1].map(|index| take(&mut far, &packets[index]).is_ok());
    assert_eq!(taken, [true, true, true, false]);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, ..crate::seeds::fixed() })]

    #[test]
    fn nothing_forged_is_taken(bytes in vec(any::<u8>(), 0..90)) {
        invariants::channel(&bytes);
    }
}
