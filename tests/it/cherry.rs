//! Cherry Studio's protocol, against peers that spell it by hand.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use socket2::{Domain, Socket, Type};

use crate::rig::{Daemon, Ran, Rig, content, wait_for};

const CHUNK: usize = 64 << 10;
const GATEWAY: [&str; 4] = ["gateway", "cherry", "--listen", "127.0.0.1:0"];

fn gateway(rig: &Rig, more: &[&str]) -> Daemon {
    rig.daemon(rig.command(&[&GATEWAY[..], &["--dir", "in"], more].concat()))
}

fn send(rig: &Rig, address: &str, words: &[&str]) -> Ran {
    Ran::of(rig.command(&[&["send"], words].concat()).arg(format!("cherry://{address}")))
}

fn names(rig: &Rig, folder: &str) -> Vec<String> {
    let entries = rig.at(folder).read_dir().unwrap();
    let mut names: Vec<_> =
        entries.map(|it| it.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

fn offer(name: &str, body: &[u8]) -> Value {
    json!({
        "type": "file_start", "transferId": "t", "fileName": name, "fileSize": body.len(),
        "mimeType": "application/zip", "checksum": hex::encode(Sha256::digest(body)),
        "totalChunks": body.len().div_ceil(CHUNK), "chunkSize": CHUNK,
    })
}

struct Peer(BufReader<TcpStream>);

impl Peer {
    fn new(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        Self(BufReader::new(stream))
    }

    fn desktop(gateway: &Daemon) -> Self {
        let mut peer = Self::new(TcpStream::connect(gateway.address()).unwrap());
        let answer = peer.ask(json!({"type": "handshake", "deviceName": "d", "version": "1"}));
        assert_eq!(answer, json!({"type": "handshake_ack", "accepted": true}));
        peer
    }

    fn write(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
    }

    /// `null` once the connection has ended.
    fn hear(&mut self) -> Value {
        let mut line = String::new();
        self.0.read_line(&mut line).unwrap();
        serde_json::from_str(&line).unwrap_or_default()
    }

    fn ask(&mut self, message: Value) -> Value {
        self.write(format!("{message}\n"));
        self.hear()
    }

    fn begin(&mut self, offer: Value) {
        let accepted = json!({"type": "file_start_ack", "transferId": "t", "accepted": true});
        assert_eq!(self.ask(offer), accepted);
    }

    #[track_caller]
    fn is_refused(&mut self, offer: Value, subject: &str) {
        let answer = self.ask(offer);
        assert!(answer["accepted"] == false && answer.to_string().contains(subject), "{answer}");
    }

    fn chunks(&mut self, first: u32, body: &[u8]) {
        for (index, data) in (first..).zip(body.chunks(CHUNK)) {
            let length = (8 + data.len() as u32).to_be_bytes();
            self.write([b"CS", &length[..], b"\x01\0\x01t", &index.to_be_bytes(), data].concat());
        }
    }

    fn end(&mut self) -> Value {
        self.ask(json!({"type": "file_end", "transferId": "t"}))
    }

    #[track_caller]
    fn fails(&mut self, subject: &str) {
        let answer = self.end();
        assert!(answer["success"] == false && answer.to_string().contains(subject), "{answer}");
    }
}

#[test]
fn a_desktop_sends_zips_among_pings_and_stray_bytes() {
    let rig = Rig::new();
    let gateway = gateway(&rig, &[]);
    let (mut desktop, body) = (Peer::desktop(&gateway), content(5 * CHUNK + 7));
    desktop.begin(offer("备份.zip", &body));
    desktop.chunks(0, &body[..CHUNK]);
    desktop.write("\0Cx{\r\n{\"broken\n{\"type\":\"news\"}\n");
    let pong = desktop.ask(json!({"type": "ping", "payload": "p"}));
    assert_eq!(pong, json!({"type": "pong", "received": true, "payload": "p"}));
    desktop.chunks(1, &body[CHUNK..]);
    let done = json!({"type": "file_complete", "transferId": "t", "success": true, "filePath": "备份.zip"});
    assert_eq!(desktop.end(), done);
    desktop.begin(offer("empty.ZIP", b""));
    assert_eq!(desktop.end()["success"], true);
    assert!(rig.holds("in/备份.zip", &body) && rig.holds("in/empty.ZIP", ""));
    gateway.wait_for_log("audit=\"transfer\" ok=true peer=127.0.0.1");
}

#[test]
fn a_web_pages_request_writes_no_file() {
    let rig = Rig::new();
    let gateway = gateway(&rig, &[]);
    let handshake = json!({"type": "handshake", "version": "1"});
    let end = json!({"type": "file_end", "transferId": "t"});
    let body = format!("{handshake}\n{}\n{end}\n", offer("a.zip", b""));
    let mut browser = Peer::new(TcpStream::connect(gateway.address()).unwrap());
    browser.write(format!("POST / HTTP/1.1\r\nContent-Length: {}\r\n\r\n{body}", body.len()));
    assert_eq!((browser.hear()["accepted"].take(), browser.hear()), (false.into(), Value::Null));
    assert!(names(&rig, "in").is_empty());
}

#[test]
fn a_bad_offer_is_refused_and_the_connection_goes_on() {
    let rig = Rig::new();
    rig.write("in/old.zip", "old");
    let gateway = gateway(&rig, &[]);
    let mut desktop = Peer::desktop(&gateway);
    for (changes, subject) in [
        (json!({"fileName": "../a.zip"}), "slash"),
        (json!({"fileName": "a.txt"}), "only zip"),
        (json!({"mimeType": "text/plain"}), "only zip"),
        (json!({"fileName": "old.zip"}), "exists"),
        (json!({"totalChunks": 2}), "totalChunks"),
        (json!({"chunkSize": 0}), "chunkSize"),
        (json!({"checksum": "abc"}), "checksum"),
        (json!({"fileSize": -1}), "malformed"),
        (json!({"fileSize": 1_u64 << 62, "totalChunks": 1_u64 << 46}), "storage space"),
    ] {
        let mut offer = offer("a.zip", b"x");
        offer.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        desktop.is_refused(offer, subject);
    }
    assert!(names(&rig, "in") == ["old.zip"] && rig.holds("in/old.zip", "old"));
    let mut stranger = Peer::new(TcpStream::connect(gateway.address()).unwrap());
    stranger.is_refused(offer("a.zip", b"x"), "handshake");
    stranger.is_refused(json!({"type": "handshake", "version": "2"}), "version 1");
}

#[test]
fn bad_data_fails_at_file_end_and_spares_the_old_file_and_other_transfers() {
    let rig = Rig::new();
    rig.write("in/a.zip", "old");
    let gateway = gateway(&rig, &["--overwrite"]);
    let (mut desktop, mut other) = (Peer::desktop(&gateway), Peer::desktop(&gateway));
    let body = content(2 * CHUNK - 9);
    other.begin(offer("b.zip", &body));
    for (first, sent, subject) in [
        (0, vec![0; body.len()], "checksum"),
        (0, content(CHUNK), "1 of 2 chunks"),
        (0, content(CHUNK + 1), "bytes arrived"),
        (0, content(2 * CHUNK), "more than the announced"),
        (1, body.clone(), "chunk 0 was due"),
    ] {
        desktop.begin(offer("a.zip", &body));
        desktop.chunks(first, &sent);
        assert_eq!(desktop.ask(json!({"type": "ping"}))["type"], "pong");
        desktop.fails(subject);
    }
    for oversized in [b"CS\xff\xff\xff\xff".to_vec(), [&b"{\""[..], &[b'a'; 99_999]].concat()] {
        let mut desktop = Peer::desktop(&gateway);
        desktop.begin(offer("a.zip", &body));
        desktop.write(oversized);
        desktop.fails("longer than the limit");
        assert_eq!(desktop.hear(), Value::Null);
    }
    other.chunks(0, &body);
    assert_eq!(other.end()["success"], true);
    assert!(names(&rig, "in") == ["a.zip", "b.zip"] && rig.holds("in/a.zip", "old"));
}

#[test]
fn cancelling_disconnecting_and_stopping_leave_nothing_behind() {
    let rig = Rig::new();
    let mut gateway = gateway(&rig, &[]);
    let body = content(9 * CHUNK);
    let halfway = |desktop: &mut Peer| {
        desktop.begin(offer("a.zip", &body));
        desktop.chunks(0, &body[..6 * CHUNK]);
        assert!(rig.at("in/a.zip.part").exists());
    };
    let mut desktop = Peer::desktop(&gateway);
    halfway(&mut desktop);
    desktop.write("{\"type\":\"file_cancel\",\"transferId\":\"t\",\"reason\":\"no\"}\n");
    desktop.chunks(6, &body[6 * CHUNK..]);
    desktop.fails("no such transfer");
    assert!(names(&rig, "in").is_empty());
    halfway(&mut desktop);
    drop(desktop);
    wait_for("the partial file to go", || names(&rig, "in").is_empty());
    let mut desktop = Peer::desktop(&gateway);
    halfway(&mut desktop);
    assert!(gateway.terminate().success() && names(&rig, "in").is_empty());
}

#[test]
fn addresses_sizes_and_concurrent_transfers_are_limited() {
    let rig = Rig::new();
    rig.write("a.zip", "x");
    let closed = gateway(&rig, &["--allow", "192.0.2.0/24,::1"]);
    let turned_away = send(&rig, closed.address(), &["a.zip"]);
    turned_away.fails(1, "connection was lost");
    turned_away.fails(1, "does not allow");
    closed.wait_for_log("turned 127.0.0.1 away");
    let limits = ["--set", "file.max_size_bytes=9", "--set", "file.max_concurrent=1"];
    let open = gateway(&rig, &[&limits[..], &["--allow", "127.0.0.1"]].concat());
    let (mut first, mut second) = (Peer::desktop(&open), Peer::desktop(&open));
    first.is_refused(offer("a.zip", &[0; 10]), "above the limit");
    first.begin(offer("a.zip", b""));
    second.is_refused(offer("b.zip", b""), "too many");
    assert_eq!(first.end()["success"], true);
    second.begin(offer("b.zip", b""));
}

#[test]
fn send_to_a_gateway_is_verified_and_names_what_failed() {
    let rig = Rig::new();
    let body = content((1 << 20) + 1);
    rig.write("notes.txt", &body);
    rig.write("folder/x", "x");
    let gateway = gateway(&rig, &["--any-file"]);
    assert!(send(&rig, gateway.address(), &["--dry-run", "notes.txt"]).ok().contains("would move"));
    assert!(names(&rig, "in").is_empty());
    let ran = send(&rig, gateway.address(), &["folder", "notes.txt"]);
    ran.fails(3, "it is a folder");
    assert!(ran.stdout.contains(", verified") && rig.holds("in/notes.txt", &body), "{ran:?}");
    send(&rig, gateway.address(), &["notes.txt"]).fails(1, "refused it: exists already");
    send(&rig, gateway.address(), &["-", "--as", "x"]).fails(2, "send a file");
    let deaf = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    deaf.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    let address = deaf.local_addr().unwrap().as_socket().unwrap().to_string();
    let unanswered = send(&rig, &address, &["notes.txt"]);
    unanswered.fails(1, "cannot connect");
    unanswered.fails(1, "refused");
}

/// Takes one file as the phone does, and gives its bytes and the connection, still open.
fn phone(listener: &TcpListener) -> (Vec<u8>, Peer) {
    let mut peer = Peer::new(listener.accept().unwrap().0);
    assert!(peer.hear()["platform"].is_string());
    assert_eq!(peer.ask(json!({"type": "handshake_ack", "accepted": true}))["type"], "ping");
    let start = peer.ask(json!({"type": "pong", "received": true}));
    let (id, mut body) = (start["transferId"].as_str().unwrap(), Vec::new());
    assert_eq!(
        (&start["chunkSize"], &start["mimeType"]),
        (&json!(524288), &json!("application/zip"))
    );
    peer.write(format!(
        "{}\n",
        json!({"type": "file_start_ack", "transferId": id, "accepted": true})
    ));
    for _ in 0..start["totalChunks"].as_u64().unwrap() {
        let mut header = vec![0; 13 + id.len()];
        peer.0.read_exact(&mut header).unwrap();
        let length = u32::from_be_bytes(header[2..6].try_into().unwrap()) as usize - 7 - id.len();
        (&mut peer.0).take(length as u64).read_to_end(&mut body).unwrap();
    }
    assert_eq!(peer.hear(), json!({"type": "file_end", "transferId": id}));
    peer.ask(
        json!({"type": "file_complete", "transferId": id, "success": true, "receivedChunks": 3}),
    );
    (body, peer)
}

#[test]
fn send_to_a_phone_is_delivered_but_not_verified() {
    let (rig, body) = (Rig::new(), content((1 << 20) + 1));
    rig.write("a.zip", &body);
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let phone = std::thread::spawn(move || phone(&listener).0);
    let events = send(&rig, &address, &["--json", "--chunk-bytes", "1M", "a.zip"]).json();
    assert_eq!(events[0]["assurance"], "delivered");
    assert!(phone.join().unwrap() == body);
}

#[test]
fn the_next_file_waits_until_the_phone_has_closed_and_a_stopped_phone_is_explained() {
    let rig = Rig::new();
    rig.write("a.zip", "a");
    rig.write("b.zip", "b");
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let phone = std::thread::spawn(move || {
        // It returns once the sender's half of the connection has ended.
        let (_, peer) = phone(&listener);
        std::thread::sleep(std::time::Duration::from_millis(200));
        listener.set_nonblocking(true).unwrap();
        let dialled_early = listener.accept().is_ok();
        drop(listener);
        drop(peer);
        dialled_early
    });
    send(&rig, &address, &["a.zip", "b.zip"]).fails(3, "a phone stops listening after one file");
    assert!(!phone.join().unwrap());
}

#[test]
fn into_crosses_two_hubs_and_succeeds_only_when_the_far_node_has_the_file() {
    let rig = Rig::new();
    let root = rig.hub("root", &[]);
    let branch = rig.child("branch", &root, &[]);
    let mut nas = rig.serve(&root, "nas", &[]);
    let gateway = rig.daemon(rig.client(&branch, &[&GATEWAY[..], &["--into", "nas:up"]].concat()));
    let (body, large) = (content(9 * CHUNK), content(20 << 20));
    rig.write("a.zip", &large);
    rig.write("empty.zip", "");
    assert!(send(&rig, gateway.address(), &["a.zip", "empty.zip"]).ok().contains(", verified"));
    assert!(rig.holds("nas/up/a.zip", &large) && rig.holds("nas/up/empty.zip", ""));

    let mut desktop = Peer::desktop(&gateway);
    desktop.is_refused(offer("a.zip", &body), "exists");
    desktop.begin(offer("b.zip", &body));
    desktop.chunks(0, &vec![0; body.len()]);
    desktop.fails("checksum");
    nas.wait_for_log("failed to receive up/b.zip");
    assert!(!rig.at("nas/up/b.zip").exists());

    desktop.begin(offer("c.zip", &body));
    rig.write("nas/up/c.zip", "came first");
    desktop.chunks(0, &body);
    desktop.fails("exists");
    assert!(rig.holds("nas/up/c.zip", "came first"));

    nas.terminate();
    wait_for("the node to go", || !rig.run(&root, &["nodes"]).ok().contains("nas"));
    desktop.is_refused(offer("d.zip", &body), "online");
}
