//! What must hold for any bytes at all. Property tests and the fuzz targets both check these.

use bytes::Bytes;

use super::envelope::{Envelope, skim_action};
use super::file::{Abort, Action, Bundle, Control, Dir, FileMessage, Pending, Request, Response};
use super::{Header, auth, management};

const LIMIT: u32 = 1 << 20;

/// A header that parses is within the limit, and survives being written and read again.
pub fn frame(bytes: &[u8]) {
    let Ok(Some(header)) = Header::parse(bytes, LIMIT) else { return };
    assert!(header.payload_len <= LIMIT && header.frame_len() >= super::HEADER_BYTES);
    let again = Header::parse(&header.encode(header.payload_len as usize), LIMIT);
    assert_eq!(
        again.ok().flatten(),
        Some(Header { header_len: super::HEADER_BYTES as u8, ..header })
    );
    payload(bytes.get(header.header_len.into()..).unwrap_or_default());
}

/// A file payload that decodes means the same when encoded again.
pub fn payload(bytes: &[u8]) {
    let Some(payload) = FileMessage::decode(Bytes::copy_from_slice(bytes)) else { return };
    let again = match &payload {
        FileMessage::Control(json) => return control(json),
        FileMessage::Data(id, chunk) => [chunk.prefix(*id), chunk.body.clone()].concat().into(),
        FileMessage::Compressed(id, chunk) => {
            assert!(super::file::expand(&chunk.body, 1 << 16).unwrap_or_default().len() <= 1 << 16);
            [chunk.compressed_prefix(*id), chunk.body.clone()].concat().into()
        }
        FileMessage::Seal(id, seal) => seal.encode(*id),
        FileMessage::Probe(id, probe) => probe.encode(*id),
        FileMessage::Ack(id, ack) => ack.encode(*id),
    };
    assert_eq!(FileMessage::decode(again), Some(payload));
}

/// A hub's quick look at a message agrees with a node's reading, and no path in it climbs.
pub fn control(json: &[u8]) {
    bundle(json);
    let (skimmed, Ok(envelope)) = (skim_action(json), Envelope::parse(json)) else { return };
    assert!(skimmed.is_none_or(|action| action == envelope.action.as_bytes()));
    drop((envelope.data::<auth::Login>(), envelope.data::<management::Response>()));
    let control = Control::decode(json).expect("it is an envelope");
    drop((control.data::<Response>(), control.data::<Abort>(), control.data::<Pending>()));
    let Ok(request) = control.data::<Request>() else { return };
    let joined = request.entries.iter().map(|entry| Dir::parse(&request.dir)?.join(&entry.path));
    for path in joined.chain([request.path()]).flatten().map(|path| path.joined()) {
        assert!(!path.starts_with('/') && path.split('/').all(|part| part != ".."), "{path}");
    }
    let once = Action::Read.encode(&request);
    let again: Request =
        Control::decode(&once[1..]).and_then(|it| it.data()).expect("our own words");
    assert_eq!(Action::Read.encode(&again), once);
}

fn bundle(bytes: &[u8]) {
    let Ok(bundle) = Bundle::decode(Bytes::copy_from_slice(bytes)) else { return };
    assert_eq!(bundle.bodies().concat(), bundle.data);
    assert_eq!(Bundle::decode(bundle.encode()), Ok(bundle));
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::wire::file::{Ack, Algorithm, Chunk, Digest, Entry, Kind, Seal, SessionId};

    proptest! {
        #![proptest_config(crate::seeds::fixed())]

        #[test]
        fn frames_keep_their_invariants(length in 32_u8..36, fields in any::<[u8; 24]>(), size: u16, rest in vec(any::<u8>(), 0..8)) {
            let bytes = [&b"MH\x02"[..], &[length], &fields, &u32::from(size).to_be_bytes(), &rest].concat();
            let header = Header::parse(&bytes, LIMIT).unwrap().unwrap();
            prop_assert_eq!(header.frame_len(), usize::from(length) + usize::from(size));
            prop_assert_eq!(&header.encode(size.into())[4..], &bytes[4..32]);
            frame(&bytes);
        }

        #[test]
        fn payloads_keep_their_invariants(kind in 0_u8..5, flags in 0_u8..64, rest in vec(0_u8..3, 20..70)) {
            payload(&[&[kind, 1, flags][..], &rest].concat());
        }

        #[test]
        fn file_messages_survive(offset: u64, flags: [bool; 3], grant: Option<u64>, body in vec(any::<u8>(), 0..9), digest: [u8; 32]) {
            let (id, [fin, gap, done]) = (SessionId::EMPTY_FILE, flags);
            let chunk = Chunk { offset, fin, body: body.clone().into() };
            let hole = Chunk { offset, fin: false, body: vec![0; body.len()].into() };
            let seal = Seal { size: offset, digest: Digest::new(Algorithm::Blake3, digest) };
            let ack = Ack { offset, gap, done, grant };
            for (bytes, message) in [
                ([&chunk.prefix(id), &body[..]].concat().into(), FileMessage::Data(id, chunk)),
                (hole.as_hole(id), FileMessage::Data(id, hole)),
                (seal.encode(id), FileMessage::Seal(id, seal)),
                (ack.encode(id), FileMessage::Ack(id, ack)),
            ] {
                prop_assert_eq!(FileMessage::decode(bytes), Some(message));
            }
        }

        #[test]
        fn a_valid_request_is_read_and_its_path_accepted(dir in "[ab]{1,3}(/[ab]{1,3})?", name in "[aé]{1,3}", size in 0..u64::MAX / 2) {
            let json = serde_json::json!({"action": "read", "data": {"dir": dir, "name": name, "size": size}}).to_string();
            prop_assert_eq!(skim_action(json.as_bytes()), Some(&b"read"[..]));
            let request: Request = Control::decode(json.as_bytes()).unwrap().data().unwrap();
            prop_assert_eq!((request.path().unwrap().joined(), request.size), (format!("{dir}/{name}"), size));
            let joined = Dir::parse("").unwrap().join(&format!("{dir}/{name}")).unwrap();
            prop_assert_eq!(joined.joined(), format!("{dir}/{name}"));
        }

        #[test]
        fn requests_keep_their_invariants(key in "action|Action|x", dir in "[a./:]{0,5}", name in ".{0,3}", size: u64) {
            let data = serde_json::json!({"dir": dir, "name": name, "size": size, "entries": [{"path": dir}]});
            control(format!(r#"{{"action":"read","data":{data},"{key}":"write"}}"#).as_bytes());
        }

        #[test]
        fn bundles_survive_and_a_cut_one_is_refused(files in vec((".{1,5}", vec(any::<u8>(), 0..9), any::<[u8; 32]>()), 0..5)) {
            let entry = |(path, body, digest): &(String, Vec<u8>, _)| {
                let digest = Some(Digest::new(Algorithm::Blake3, *digest));
                Entry { path: path.clone(), size: body.len() as u64, digest, ..Entry::default() }
            };
            let data = files.iter().flat_map(|file| file.1.clone()).collect();
            let made = Bundle { entries: files.iter().map(entry).collect(), data };
            let bytes = made.encode();
            prop_assert_eq!(Bundle::decode(bytes.clone()), Ok(made));
            prop_assert!((0..bytes.len()).all(|end| Bundle::decode(bytes.slice(..end)).is_err()));
        }

        #[test]
        fn an_accepted_link_never_climbs_out(depth in 1_usize..4, target in "(\\.\\./|\\./|a/|/){0,5}a?") {
            let link = Entry { path: "d/".repeat(depth) + "l", kind: Kind::Link, target, ..Entry::default() };
            let step = |level: usize, part| match part {
                ".." => Some(level - 1).filter(|level| *level >= 1),
                "" | "." => Some(level),
                _ => Some(level + 1),
            };
            let inside = !link.target.starts_with('/') && link.target.split('/').try_fold(depth, step).is_some();
            prop_assert!(inside || !link.link_stays_inside(1));
            let sibling = Entry { target: "../".repeat(depth - 1) + "a", ..link };
            prop_assert!(sibling.link_stays_inside(1));
        }
    }
}
