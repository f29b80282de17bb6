//! What must hold for any bytes at all. Property tests and the fuzz target both check these.

use bytes::BytesMut;

use super::frame::{self, Frame};
use super::header::{Header, request_id};
use super::message::{Kind, Message};

const LIMIT: usize = 1 << 17;

/// Takes `bytes` as a stream, and as the header of each type. Cutting in runs gives the same
/// bytes as cutting singly, and whatever is accepted survives being written and read again.
pub fn stream(bytes: &[u8]) {
    let (singly, in_runs) = (take_all(bytes, false), take_all(bytes, true));
    let joined =
        |frames: &[Frame]| frames.iter().flat_map(|it| it.bytes.to_vec()).collect::<Vec<_>>();
    assert_eq!(joined(&singly), joined(&in_runs));
    assert_eq!(singly.len(), in_runs.iter().map(|frame| frame.count).sum::<usize>());
    assert!(singly.iter().all(|frame| frame.bytes.len() <= LIMIT));
    for message in singly.iter().filter_map(|frame| frame.message().ok()) {
        let again = frame::encode(message.kind, message.sender, &message.header, &message.payload);
        let again = take_all(&again, false)[0].message();
        let again = again.map(|it| Message { header_bytes: message.header_bytes, ..it });
        assert_eq!(again.as_ref(), Ok(&message));
        super::json_line(&message);
    }
    request_id(bytes);
    for kind in Kind::ALL {
        if let Ok(header) = Header::decode(kind, bytes) {
            assert_eq!(Header::decode(kind, &header.encode()), Ok(header));
        }
    }
}

fn take_all(bytes: &[u8], runs: bool) -> Vec<Frame> {
    let mut buffer = BytesMut::from(bytes);
    std::iter::from_fn(|| Frame::take_from(&mut buffer, LIMIT, runs).ok()?).collect()
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::sample::Index;

    use super::*;
    use crate::fleximq::Login;
    use crate::fleximq::header::ReqRep;

    fn messages() -> impl Strategy<Value = Vec<Message>> {
        let parts =
            (0..20_usize, "[aé]{0,2}", any::<(u32, u64, Option<u16>)>(), vec(any::<u8>(), 0..40));
        let message = parts.prop_map(|(kind, word, (client, time, status), payload)| {
            let kind = Kind::ALL.get(kind).copied().unwrap_or(Kind::Publication);
            let routed = Header { status, ..Header::to(client, &word) };
            let header = match kind {
                Kind::Join => {
                    Header { auth: Some(Login::Basic(word.clone(), word)), ..Header::default() }
                }
                Kind::Request => Header { reqrep: Some(ReqRep::Request(word)), ..routed },
                Kind::Reply => Header { reqrep: Some(ReqRep::Correlation(word)), ..routed },
                Kind::Notification => routed,
                Kind::Broadcast => Header { routing: None, ..routed },
                Kind::Ping | Kind::Pong => {
                    Header::alive(time, (kind == Kind::Ping).then_some(client))
                }
                _ => Header::on(&word),
            };
            let header_bytes = header.encode().len();
            Message { kind, sender: 1000, header, header_bytes, payload: payload.into() }
        });
        vec(message, 1..8)
    }

    fn written(messages: &[Message]) -> Vec<u8> {
        messages
            .iter()
            .flat_map(|it| frame::encode(it.kind, it.sender, &it.header, &it.payload))
            .collect()
    }

    proptest! {
        #![proptest_config(crate::seeds::fixed())]

        #[test]
        fn messages_survive_however_the_stream_is_split(sent in messages(), step in 1_usize..90) {
            let (mut buffer, mut got) = (BytesMut::new(), Vec::new());
            for piece in written(&sent).chunks(step) {
                buffer.extend_from_slice(piece);
                while let Some(frame) = Frame::take_from(&mut buffer, LIMIT, false).unwrap() {
                    got.push(frame.message().unwrap());
                }
            }
            prop_assert_eq!(got, sent);
        }

        #[test]
        fn damaged_streams_keep_the_invariants(sent in messages(), damage in vec(any::<(Index, u8)>(), 0..4)) {
            let mut bytes = written(&sent);
            damage.iter().for_each(|(at, byte)| *at.get_mut(&mut bytes) = *byte);
            stream(&bytes);
            stream(&sent[0].header.encode());
        }

        #[test]
        fn a_length_above_the_limit_is_refused_from_its_field_alone(length in LIMIT as u64..) {
            let mut bytes = frame::encode(Kind::Broadcast, 1000, &Header::default(), &[]).to_vec();
            bytes.splice(bytes.len() - 8.., length.to_be_bytes());
            prop_assert_eq!(frame::measure(&bytes, LIMIT).unwrap_err().status, 413);
        }
    }

    #[test]
    fn a_header_may_nest_32_deep() {
        let nested = |arrays| [&b"\x81\xa1x"[..], &vec![0x91; arrays], b"\xa1y"].concat();
        assert!(Header::decode(Kind::Broadcast, &nested(31)).is_ok());
        for arrays in [32, 60_000] {
            assert_eq!(Header::decode(Kind::Broadcast, &nested(arrays)).unwrap_err().status, 400);
        }
    }
}
