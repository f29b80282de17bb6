//! A session against rustls's own record layer, and against records that only a faulty peer sends.

use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use rustls::pki_types::PrivateKeyDer;
use rustls::{
    AlertDescription as Alert, ClientConnection, Connection, ContentType, ServerConnection, Side,
    SupportedCipherSuite,
};

use super::*;
use crate::plane::tls::protocol::State;
use crate::plane::tls::records::Records;
use crate::plane::tls::{Fingerprint, provider};
use crate::settings::TlsSettings;

/// A server that offers only `suite`, and sends tickets as rustls does by default.
fn configs(suite: SupportedCipherSuite) -> (ServerConfig, Trust) {
    let made = rcgen::generate_simple_self_signed(["a.test".to_owned()]).unwrap();
    let mut provider = Arc::unwrap_or_clone(provider());
    provider.cipher_suites = vec![suite];
    let builder = ServerConfig::builder_with_provider(provider.into());
    let builder = builder.with_protocol_versions(&[suite.version()]).unwrap().with_no_client_auth();
    let key = PrivateKeyDer::try_from(made.signing_key.serialize_der()).unwrap();
    let pin = Fingerprint::of(made.cert.der());
    let config = builder.with_single_cert(vec![made.cert.der().clone()], key).unwrap();
    (config, Trust::new("a.test", Some(pin), &TlsSettings::default()).unwrap())
}

/// Each suite that works with an ECDSA key, in either version, with our end on either side.
fn every_kind() -> impl Iterator<Item = (SupportedCipherSuite, Side)> {
    let suites = provider().cipher_suites.clone().into_iter();
    let suites =
        suites.filter(|it| it.usable_for_signature_algorithm(rustls::SignatureAlgorithm::ECDSA));
    suites.flat_map(|suite| [(suite, Side::Client), (suite, Side::Server)])
}

fn content(length: usize) -> Vec<u8> {
    (0..length).map(|at| (at % 251) as u8).collect()
}

/// A session and its socket, whose other end the test holds.
struct Ours {
    session: Box<Session>,
    socket: UnixStream,
    wire: UnixStream,
}

impl Ours {
    fn new(side: Side, (config, trust): &(ServerConfig, Trust)) -> Self {
        let (socket, wire) = UnixStream::pair().unwrap();
        [&socket, &wire].iter().for_each(|end| end.set_nonblocking(true).unwrap());
        let session =
            if side == Side::Client { Session::client(trust) } else { Session::server(config) };
        Self { session: session.unwrap(), socket, wire }
    }

    fn step_handshake(&mut self) {
        if self.session.handshake() != Handshake::Done {
            self.session.step_handshake(self.socket.as_fd()).unwrap();
        }
    }

    /// Reads `most` at a time, until a read is short and nothing is unread, as a caller that waits
    /// for edges does. The socket must then be empty.
    fn read(&mut self, most: usize, data: &mut Vec<u8>) -> io::Result<()> {
        loop {
            let mut buffer = BytesMut::from(&b"before"[..]);
            let (count, _) = self.session.read_into(self.socket.as_fd(), &mut buffer, most)?;
            assert!(count <= most && buffer.len() == 6 + count && buffer.starts_with(b"before"));
            data.extend_from_slice(&buffer[6..]);
            if count < most && !self.session.has_unread() {
                assert_eq!(rustix::io::ioctl_fionread(&self.socket), Ok(0));
                return Ok(());
            }
        }
    }

    fn receive(&mut self, records: &[u8], most: usize) -> (Vec<u8>, io::Result<()>) {
        let mut data = Vec::new();
        self.wire.write_all(records).unwrap();
        let outcome = self.read(most, &mut data);
        (data, outcome)
    }

    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.session.write(self.socket.as_fd(), &[IoSlice::new(data)])
    }

    fn sent(&mut self) -> Vec<u8> {
        let mut records = Vec::new();
        assert_eq!(self.wire.read_to_end(&mut records).unwrap_err().kind(), ErrorKind::WouldBlock);
        records
    }

    fn records(&mut self) -> &mut Records {
        let State::Records(records) = &mut self.session.protocol.state else { panic!("TLS 1.2") };
        records
    }

    fn holds_no_buffer(&self) -> bool {
        let Session { partial, surplus, unsent, .. } = &*self.session;
        partial.capacity() + surplus.capacity() + unsent.capacity() == 0
    }
}

/// The other end, wholly on rustls.
struct Peer(Connection);

impl Peer {
    fn facing(side: Side, (config, trust): &(ServerConfig, Trust)) -> Self {
        let (client, name) = trust.clone().into_parts();
        let mut connection: Connection = match side {
            Side::Client => ServerConnection::new(config.clone().into()).unwrap().into(),
            Side::Server => ClientConnection::new(client, name).unwrap().into(),
        };
        connection.set_buffer_limit(None);
        Self(connection)
    }

    fn seal(&mut self, data: &[u8]) -> Vec<u8> {
        self.0.writer().write_all(data).unwrap();
        let mut records = Vec::new();
        while self.0.wants_write() {
            self.0.write_tls(&mut records).unwrap();
        }
        records
    }

    fn open(&mut self, mut records: &[u8]) -> Result<Vec<u8>, rustls::Error> {
        let mut data = Vec::new();
        while !records.is_empty() {
            self.0.read_tls(&mut records).unwrap();
            self.0.process_new_packets()?;
            let _ = self.0.reader().read_to_end(&mut data);
        }
        Ok(data)
    }
}

/// Our end gets the handshake in pieces of `piece` bytes.
fn shake_hands(ours: &mut Ours, peer: &mut Peer, piece: usize) {
    while ours.session.handshake() != Handshake::Done || peer.0.is_handshaking() {
        for bytes in peer.seal(&[]).chunks(piece) {
            ours.wire.write_all(bytes).unwrap();
            ours.step_handshake();
        }
        ours.step_handshake();
        peer.open(&ours.sent()).unwrap();
    }
}

fn connected((suite, side): (SupportedCipherSuite, Side)) -> (Ours, Peer) {
    let configs = configs(suite);
    let (mut ours, mut peer) = (Ours::new(side, &configs), Peer::facing(side, &configs));
    shake_hands(&mut ours, &mut peer, 1);
    (ours, peer)
}

/// A client and a server of our own, so that one can seal what rustls would not.
fn both_ours() -> [Ours; 2] {
    let configs = configs(provider().cipher_suites[0]);
    let [mut client, mut server] = [Side::Client, Side::Server].map(|it| Ours::new(it, &configs));
    while server.session.handshake() != Handshake::Done {
        client.step_handshake();
        server.wire.write_all(&client.sent()).unwrap();
        server.step_handshake();
        client.wire.write_all(&server.sent()).unwrap();
    }
    client.read(1, &mut Vec::new()).unwrap();
    [client, server]
}

type Record<'a> = (ContentType, &'a [u8]);

fn forge(sender: &mut Ours, records: &[Record]) -> BytesMut {
    let mut output = BytesMut::new();
    records
        .iter()
        .for_each(|(kind, content)| sender.records().seal_as(*kind, *content, &mut output));
    output
}

fn tls_error(outcome: io::Result<()>) -> rustls::Error {
    outcome.unwrap_err().downcast().unwrap()
}

#[test]
fn both_ends_export_the_same_value_and_data_that_comes_with_the_handshake_is_kept() {
    for (suite, side) in every_kind() {
        let configs = configs(suite);
        let (mut ours, mut peer) = (Ours::new(side, &configs), Peer::facing(side, &configs));
        peer.0.writer().write_all(b"early").unwrap();
        shake_hands(&mut ours, &mut peer, usize::MAX);
        let exported = peer.0.export_keying_material([0; 32], b"EXPORTER-ringhaul-login", None);
        assert_eq!(ours.session.exported(), hex::encode(exported.unwrap()));
        assert!(ours.session.has_unread() || (side == Side::Client) == suite.tls13().is_some());
        assert_eq!(ours.receive(&peer.seal(&[]), 100).0, b"early", "{suite:?} {side:?}");
    }
}

#[test]
fn records_may_be_split_at_every_byte() {
    for kind in every_kind() {
        let (mut ours, mut peer) = connected(kind);
        for cut in 0.. {
            let mut records = peer.seal(b"one");
            if kind.0.tls13().is_some() {
                peer.0.refresh_traffic_keys().unwrap();
            }
            records.extend(peer.seal(b"two"));
            let Some((first, second)) = records.split_at_checked(cut) else {
                ours.receive(&records, 1).1.unwrap();
                break;
            };
            let most = [1, 4, RECORD_BYTES, 1 << 20][cut % 4];
            assert_eq!([first, second].map(|it| ours.receive(it, most).0).concat(), b"onetwo");
            assert_eq!(ours.write(b"reply").unwrap(), 5);
            assert_eq!(peer.open(&ours.sent()).unwrap(), b"reply");
            assert!(ours.holds_no_buffer());
        }
    }
}

#[test]
fn reads_of_any_size_give_the_data_of_records_of_any_size() {
    let (mut random, data) = (fastrand::Rng::with_seed(1), content(1 << 20));
    for kind in every_kind() {
        let ((mut ours, mut peer), mut received) = (connected(kind), Vec::new());
        let (mut records, mut rest) = (Vec::new(), &data[..]);
        while !rest.is_empty() {
            let length = random.choice([1, 900, FRAGMENT_BYTES - 1, 5 * FRAGMENT_BYTES]).unwrap();
            records.extend(peer.seal(rest.split_off(..length.min(rest.len())).unwrap()));
        }
        let mut rest = &records[..];
        while !rest.is_empty() {
            let piece = rest.split_off(..random.usize(..60_000).min(rest.len())).unwrap();
            let most =
                random.choice([32, RECORD_BYTES - 1, RECORD_BYTES, 40_000, 1 << 20]).unwrap();
            received.extend(ours.receive(piece, most).0);
        }
        assert!(received == data && ours.holds_no_buffer());
    }
}

#[test]
fn a_read_that_stops_among_padded_records_says_that_more_is_unread() {
    let [mut client, mut server] = both_ours();
    // The real kind is the last byte that is not zero.
    let padded =
        [&[b'x', ContentType::ApplicationData.into()][..], &[0; FRAGMENT_BYTES - 2]].concat();
    let records = forge(&mut client, &[(ContentType::from(0), &padded[..]); 20]);
    rustix::net::sockopt::set_socket_send_buffer_size(&server.wire, 1 << 20).unwrap();
    assert_eq!(server.receive(&records, 100).0, [b'x'; 20]);
}

#[test]
fn a_write_is_short_only_on_a_full_socket_and_loses_nothing() {
    let (mut random, data) = (fastrand::Rng::with_seed(2), content(1 << 20));
    for kind in every_kind() {
        let (mut ours, mut peer) = connected(kind);
        let room = random.choice([4 << 10, 40 << 10, 200 << 10]).unwrap();
        rustix::net::sockopt::set_socket_send_buffer_size(&ours.socket, room).unwrap();
        let (mut rest, mut received, mut short) = (&data[..], Vec::new(), 0);
        while !rest.is_empty() {
            let offered = &rest[..random.usize(1..600_000).min(rest.len())];
            let pieces = offered.chunks(random.usize(100..50_000));
            let pieces: Vec<_> = pieces.flat_map(|it| [&[][..], it]).map(IoSlice::new).collect();
            let count = ours.session.write(ours.socket.as_fd(), &pieces).unwrap();
            rest = &rest[count..];
            if count < offered.len() {
                assert_eq!((&ours.socket).write(&[0]).unwrap_err().kind(), ErrorKind::WouldBlock);
                assert!(ours.session.unsent.len() <= WRITE_MAX_BYTES + 2 * RECORD_BYTES);
                received.extend(peer.open(&ours.sent()).unwrap());
                short += 1;
            }
        }
        received.extend(peer.open(&ours.sent()).unwrap());
        assert!(short > 0 && received == data && ours.holds_no_buffer());
    }
}

#[test]
fn a_requested_key_update_is_answered_once_ahead_of_the_next_data() {
    let [mut client, mut server] = both_ours();
    for _ in 0..3 {
        let request = forge(&mut client, &[(ContentType::Handshake, &[24, 0, 0, 1, 1])]);
        client.records().sending.update();
        server.receive(&request, 1).1.unwrap();
    }
    assert!(server.sent().is_empty() && server.write(b"x").is_ok());
    let records = server.sent();
    assert_eq!(records.len(), (22 + 5) + (22 + 1));
    assert_eq!(client.receive(&records, 9).0, b"x");
}

#[test]
fn keys_change_before_the_ciphers_limit() {
    let ([mut client, mut server], data) = (both_ours(), content(5 * FRAGMENT_BYTES));
    client.records().sending.skip_to_last(3);
    server.records().receiving.skip_to_last(3);
    assert_eq!(client.write(&data).unwrap(), data.len());
    let records = client.sent();
    let third = records[2 * (FRAGMENT_BYTES + 22)..].first_chunk().unwrap();
    assert_eq!(record_length(third), Some(22 + 5));
    assert!(server.receive(&records, 1 << 20).0 == data && !client.records().sending.is_at_limit());
}

#[test]
fn closing_is_seen_after_the_data_and_nothing_follows_it() {
    for kind in every_kind() {
        let (mut ours, mut peer) = connected(kind);
        let mut records = peer.seal(b"last");
        peer.0.send_close_notify();
        records.extend(peer.seal(b"too late"));
        let (data, end) = ours.receive(&records, 3);
        assert_eq!((&data[..], end.unwrap_err().kind()), (&b"last"[..], ErrorKind::UnexpectedEof));
        ours.session.close(ours.socket.as_fd());
        peer.open(&ours.sent()).unwrap();
        assert!(peer.0.process_new_packets().unwrap().peer_has_closed());
    }
}

#[test]
fn a_record_with_any_byte_changed_or_missing_gives_no_data() {
    for kind in every_kind().take(1).chain(every_kind().last()) {
        for (at, cut) in (0..21 + 7).flat_map(|at| [(at, false), (at, true)]) {
            let (mut ours, mut peer) = connected(kind);
            let (good, mut bad) = (peer.seal(b"good"), peer.seal(b"damaged"));
            if cut {
                bad.truncate(at);
            } else {
                bad[at] ^= 0x10;
            }
            ours.wire.write_all(&[good, bad].concat()).unwrap();
            ours.wire.shutdown(std::net::Shutdown::Write).unwrap();
            let mut data = Vec::new();
            let most = [2, 1 << 20][at % 2];
            let end = ours.read(most, &mut data).and_then(|()| ours.read(most, &mut data));
            assert!(end.is_err() && data == b"good", "{at} {cut} {data:?}");
        }
    }
}

#[test]
fn a_replayed_record_ends_the_link_for_good_and_the_peer_is_told() {
    for kind in every_kind() {
        let (mut ours, mut peer) = connected(kind);
        let (first, second) = (peer.seal(b"once"), peer.seal(b"more"));
        let (data, end) = ours.receive(&first.repeat(2), 1 << 20);
        assert_eq!((&data[..], tls_error(end)), (&b"once"[..], rustls::Error::DecryptError));
        assert_eq!(peer.open(&ours.sent()), Err(rustls::Error::AlertReceived(Alert::BadRecordMac)));
        let (data, end) = ours.receive(&second, 1 << 20);
        assert!(data.is_empty() && end.is_err());
    }
}

#[test]
fn tickets_and_key_updates_may_span_and_share_records() {
    use ContentType::{Alert, ApplicationData, Handshake};
    let messages = [4, 0, 0, 3, 24, 0, 0, 4, 0, 0, 1, 9, 24, 0, 0, 1, 0];
    for cut in 1..messages.len() {
        let [mut client, mut server] = both_ours();
        let (first, second) = messages.split_at(cut);
        let mut records = forge(&mut server, &[(Handshake, first), (Handshake, second)]);
        server.records().sending.update();
        let user_canceled = (Alert, &[1, 90][..]);
        records.extend(forge(
            &mut server,
            &[(ApplicationData, b""), user_canceled, (ApplicationData, b"x")],
        ));
        assert_eq!(client.receive(&records, 9).0, b"x");
    }
}

#[test]
fn each_breach_of_the_protocol_gets_its_alert() {
    use ContentType::{ApplicationData, ChangeCipherSpec, Handshake};
    let too_long = vec![1; FRAGMENT_BYTES + 1];
    let breaches: [(&[Record], Alert); 12] = [
        (&[(ApplicationData, &too_long)], Alert::RecordOverflow),
        (&[(ApplicationData, &[][..]); 33], Alert::UnexpectedMessage),
        (&[(ContentType::from(0), &[0; 9])], Alert::UnexpectedMessage),
        (&[(ChangeCipherSpec, &[1])], Alert::UnexpectedMessage),
        (&[(ContentType::Alert, &[1, 0, 0])], Alert::DecodeError),
        (&[(Handshake, &[])], Alert::UnexpectedMessage),
        (&[(Handshake, &[1, 0, 0, 0])], Alert::UnexpectedMessage),
        (&[(Handshake, &[4, 0, 0, 0])], Alert::UnexpectedMessage),
        (&[(Handshake, &[24, 0, 0, 2])], Alert::DecodeError),
        (&[(Handshake, &[24, 0, 0, 1, 2])], Alert::IllegalParameter),
        (&[(Handshake, &[24, 0, 0, 1, 0, 24])], Alert::UnexpectedMessage),
        (&[(Handshake, &[24, 0]), (ApplicationData, b"x")], Alert::UnexpectedMessage),
    ];
    let unencrypted: [&[u8]; 2] = [&[21, 3, 3, 0, 2, 1, 0], b"GET / HTTP/1.1"];
    let check = |records: &dyn Fn(&mut Ours) -> BytesMut, alert| {
        let [mut client, mut server] = both_ours();
        let (data, end) = server.receive(&records(&mut client), 9);
        assert!(data.is_empty() && end.unwrap_err().kind() == ErrorKind::InvalidData);
        let told = client.receive(&server.sent(), 9).1;
        assert_eq!(tls_error(told), rustls::Error::AlertReceived(alert));
        assert!(server.write(b"x").is_err() && client.write(b"x").is_err());
    };
    breaches.iter().for_each(|(records, alert)| check(&|it| forge(it, records), *alert));
    unencrypted.iter().for_each(|bytes| check(&|_| (*bytes).into(), Alert::UnexpectedMessage));
}
