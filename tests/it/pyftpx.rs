//! The PyFTPX gateway and `send pyftpx://`: with each other, with datagrams made by hand, and with
//! the reference program.

use std::fs::{self, File};
use std::net::{SocketAddr, UdpSocket};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, UNIX_EPOCH};

use rustix::process::{Pid, Signal, kill_process};
use sha2::{Digest, Sha256};

use crate::proxy::Proxy;
use crate::rig::{Daemon, Ran, Rig, content, wait_for};

const HELLO: u8 = 1;
const OFFER: u8 = 2;
const ACCEPT: u8 = 3;
const DATA: u8 = 4;
const ACK: u8 = 5;
const NACK: u8 = 6;
const FIN: u8 = 7;
const FIN_ACK: u8 = 8;
const ABORT: u8 = 9;
const PING: u8 = 10;
const PONG: u8 = 11;

fn gateway_on(rig: &Rig, listen: &str, more: &[&str]) -> Daemon {
    rig.daemon(rig.command(&[&["gateway", "pyftpx", "--listen", listen], more].concat()))
}

fn gateway(rig: &Rig, more: &[&str]) -> Daemon {
    gateway_on(rig, "127.0.0.1:0", &[&["--dir", "in"], more].concat())
}

fn send(rig: &Rig, address: &str, words: &[&str]) -> Command {
    rig.command(&[&["send"], words, &[&format!("pyftpx://{address}")]].concat())
}

/// The way of one sender's datagrams: to which gateway, and the first chunk that is dropped.
type Detour = Arc<Mutex<(SocketAddr, u32)>>;

/// A send of `f` that stays stuck after its first 300 chunks, until its detour is changed.
fn stuck_send(rig: &Rig, gateway: &Daemon) -> (Child, Detour) {
    let detour = Detour::new(Mutex::new((gateway.address().parse().unwrap(), 300)));
    let (socket, watched) = (UdpSocket::bind("127.0.0.1:0").unwrap(), Arc::downgrade(&detour));
    let mut command = send(rig, &socket.local_addr().unwrap().to_string(), &["f", "--window=32"]);
    socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    std::thread::spawn(move || {
        let (mut buffer, mut sender) = ([0; 2048], None);
        while let Some(detour) = watched.upgrade() {
            let Ok((length, from)) = socket.recv_from(&mut buffer) else { continue };
            let (gateway, dropped_from) = *detour.lock().unwrap();
            let seq = u32::from_be_bytes(buffer[16..20].try_into().unwrap());
            if from == gateway {
                sender.inspect(|sender| drop(socket.send_to(&buffer[..length], sender)));
            } else if buffer[5] != DATA || seq < dropped_from {
                sender = sender.filter(|_| buffer[5] != HELLO).or(Some(from));
                drop(socket.send_to(&buffer[..length], gateway));
            }
        }
    });
    let child = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    wait_for("data", || rig.at("in/f.part").metadata().is_ok_and(|part| part.len() > 0));
    (child, detour)
}

fn fields(fields: &[(u8, &[u8])]) -> Vec<u8> {
    let one =
        |(tag, it): &(u8, &[u8])| [&[*tag][..], &(it.len() as u16).to_be_bytes(), it].concat();
    fields.iter().flat_map(one).collect()
}

fn offer(name: &str, body: &[u8], chunks: u32, more: &[(u8, &[u8])]) -> Vec<u8> {
    let (size, digest) = ((body.len() as u64).to_be_bytes(), Sha256::digest(body));
    let sizes =
        fields(&[(1, name.as_bytes()), (2, &size), (3, &[0, 4]), (4, &chunks.to_be_bytes())]);
    [sizes, fields(&[(5, b"sha256"), (6, &digest)]), fields(more)].concat()
}

/// A sender written from the specification, which checks that it never gets more than it sent.
struct Peer {
    socket: UdpSocket,
    /// The gateway remembers an ended transfer, and a later peer may be given the same port.
    transfer: u64,
    credit: usize,
}

impl Peer {
    fn new(address: &str) -> Self {
        static TRANSFERS: AtomicU64 = AtomicU64::new(1);
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.connect(address).unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        Self { socket, transfer: TRANSFERS.fetch_add(1, Relaxed), credit: 0 }
    }

    fn greeted(gateway: &Daemon) -> Self {
        let mut peer = Self::new(gateway.address());
        assert_eq!(peer.hello(b"sha256", &[]).0, HELLO);
        peer
    }

    fn accepted(gateway: &Daemon, offer: &[u8]) -> Self {
        let mut peer = Self::greeted(gateway);
        assert_eq!(peer.ask(OFFER, 0, offer), (ACCEPT, fields(&[(1, &[1]), (3, &[1])])));
        peer
    }

    fn hello(&mut self, hashes: &[u8], more: &[(u8, &[u8])]) -> (u8, Vec<u8>) {
        let usual = fields(&[(1, b"t"), (2, b"1"), (3, &[4, 176]), (4, hashes)]);
        self.ask(HELLO, 0, &[usual, fields(more)].concat())
    }

    fn say(&mut self, version: u8, kind: u8, seq: u32, payload: &[u8]) {
        let numbers = [seq.to_be_bytes(), (payload.len() as u32).to_be_bytes()].concat();
        let transfer = self.transfer.to_be_bytes();
        let datagram = [&b"PFXP"[..], &[version, kind, 0, 24], &transfer, &numbers, payload];
        self.credit += self.socket.send(&datagram.concat()).unwrap();
    }

    fn hear(&mut self) -> (u8, Vec<u8>) {
        let mut buffer = [0; 2048];
        let length = self.socket.recv(&mut buffer).unwrap();
        self.credit = self.credit.checked_sub(length).expect("no more bytes than we sent");
        (buffer[5], buffer[24..length].to_vec())
    }

    fn ask(&mut self, kind: u8, seq: u32, payload: &[u8]) -> (u8, Vec<u8>) {
        self.say(1, kind, seq, payload);
        self.hear()
    }

    fn data(&mut self, seq: u32, chunk: &[u8]) -> (u8, Vec<u8>) {
        self.ask(DATA, seq, &[&(seq * 4).to_be_bytes(), chunk].concat())
    }

    fn fin(&mut self, last: u32, body: &[u8]) -> (u8, Vec<u8>) {
        self.ask(FIN, 0, &fields(&[(1, &last.to_be_bytes()), (2, &Sha256::digest(body))]))
    }
}

fn abort_code((kind, payload): (u8, Vec<u8>)) -> Option<u16> {
    (kind == ABORT).then(|| u16::from_be_bytes([payload[3], payload[4]]))
}

fn verdict(verified: bool, body: &[u8]) -> (u8, Vec<u8>) {
    (FIN_ACK, fields(&[(1, &[verified.into()]), (2, &Sha256::digest(body))]))
}

#[test]
fn files_arrive_with_their_folder_and_time_over_both_families() {
    let rig = Rig::new();
    let (bytes, time) = (content(3 << 20), UNIX_EPOCH + Duration::from_secs(1_000_000));
    rig.write("f", &bytes);
    rig.write("empty", "");
    File::open(rig.at("f")).unwrap().set_modified(time).unwrap();
    let six = UdpSocket::bind("[::1]:0").is_ok().then_some(("[::1]:0", "six"));
    for (listen, dir) in [("127.0.0.1:0", "four")].into_iter().chain(six) {
        let gateway = gateway_on(&rig, listen, &["--dir", dir]);
        Ran::of(&mut send(&rig, &format!("{}/a/f", gateway.address()), &["f", "empty"])).ok();
        let file = format!("{dir}/a/f/f");
        assert!(rig.holds(&file, &bytes) && rig.holds(&format!("{dir}/a/f/empty"), ""));
        assert_eq!(rig.at(&file).metadata().unwrap().modified().unwrap(), time);
    }
}

#[test]
fn several_senders_finish_at_once_even_beyond_the_limit_on_transfers() {
    let rig = Rig::new();
    let gateway = gateway(&rig, &["--set", "file.max_concurrent=2"]);
    let files = [("a", 2 << 20), ("b", 3 << 20), ("c", 1 << 20), ("d", 1172)];
    std::thread::scope(|threads| {
        for (name, size) in files {
            rig.write(name, content(size));
            let mut command = send(&rig, gateway.address(), &[name, "--window", "32"]);
            threads.spawn(move || Ran::of(&mut command).ok());
        }
    });
    assert!(files.iter().all(|(name, size)| rig.holds(&format!("in/{name}"), content(*size))));
}

#[test]
fn a_refusal_reaches_the_sender_with_its_cause() {
    let rig = Rig::new();
    let (careful, bold) =
        (gateway(&rig, &["--set", "file.max_size_bytes=10"]), gateway(&rig, &["--overwrite"]));
    rig.write("in/f", "old");
    rig.write("f", "new");
    rig.write("big", "eleven long");
    Ran::of(&mut send(&rig, careful.address(), &["f"])).fails(1, "exists");
    Ran::of(&mut send(&rig, careful.address(), &["big"])).fails(1, "max_size_bytes");
    assert!(rig.holds("in/f", "old") && !rig.at("in/big").exists());
    Ran::of(&mut send(&rig, bold.address(), &["f"])).ok();
    assert!(rig.holds("in/f", "new"));
}

#[test]
fn an_address_that_is_not_allowed_gets_no_answer() {
    let rig = Rig::new();
    let gateway = gateway(&rig, &["--allow", "127.0.0.2"]);
    let mut peer = Peer::new(gateway.address());
    peer.say(1, PING, 0, &[0; 100]);
    gateway.wait_for_log("ignoring 127.0.0.1");
    peer.socket.set_nonblocking(true).unwrap();
    assert!(peer.socket.recv(&mut [0; 200]).is_err());
}

#[test]
fn an_interrupted_or_killed_send_is_resumed_by_the_next() {
    for signal in [Signal::INT, Signal::KILL] {
        let (rig, bytes) = (Rig::new(), content(1 << 20));
        let gateway = gateway(&rig, &[]);
        rig.write("f", &bytes);
        let (mut first, _detour) = stuck_send(&rig, &gateway);
        kill_process(Pid::from_child(&first), signal).unwrap();
        assert!(!first.wait().unwrap().success() && !rig.at("in/f").exists());
        let said = Ran::of(&mut send(&rig, gateway.address(), &["f"])).ok();
        assert!(said.contains("resumed") && rig.holds("in/f", &bytes), "{said}");
    }
}

#[test]
fn a_send_outlives_a_restart_of_the_gateway() {
    let (rig, bytes) = (Rig::new(), content(1 << 20));
    let mut first = gateway(&rig, &[]);
    rig.write("f", &bytes);
    let (sending, detour) = stuck_send(&rig, &first);
    assert!(first.terminate().success());
    let second = gateway(&rig, &[]);
    *detour.lock().unwrap() = (second.address().parse().unwrap(), u32::MAX);
    let output = sending.wait_with_output().unwrap();
    assert!(output.status.success() && rig.holds("in/f", &bytes));
    assert!(String::from_utf8_lossy(&output.stdout).contains("resumed"));
}

#[test]
fn a_send_through_a_gateway_outlives_a_far_node_that_is_killed() {
    let (rig, bytes) = (Rig::new(), content(1 << 20));
    let hub = rig.hub("root", &[]);
    let first = rig.serve(&hub, "in", &[]);
    let into = ["--into", "in:", "--hub", hub.address(), "--name", "door"];
    let gateway = gateway_on(&rig, "127.0.0.1:0", &into);
    rig.write("f", &bytes);
    let (mut sending, detour) = stuck_send(&rig, &gateway);
    drop(first);
    let _second = rig.serve(&hub, "in", &[]);
    detour.lock().unwrap().1 = u32::MAX;
    assert!(sending.wait().unwrap().success() && rig.holds("in/f", &bytes));
}

#[test]
fn a_send_that_resumed_from_wrong_bytes_starts_afresh() {
    let (rig, bytes) = (Rig::new(), content(3000));
    let gateway = gateway(&rig, &[]);
    rig.write("f", &bytes);
    let mut liar = Peer::greeted(&gateway);
    liar.ask(OFFER, 0, &offer("f", &bytes, 750, &[(0x81, &[1])]));
    // An ACK is longer than so short a chunk, and must be paid for.
    liar.say(1, PONG, 0, &[0; 1000]);
    (0..400).for_each(|seq| assert_eq!(liar.data(seq, b"lies").0, ACK));
    liar.say(1, ABORT, 0, &fields(&[(1, &1005_u16.to_be_bytes()), (2, b"")]));
    gateway.wait_for_log("failed to receive f");
    assert!(rig.holds("in/f.part", b"lies".repeat(400)));
    Ran::of(&mut send(&rig, gateway.address(), &["f"])).ok();
    assert!(rig.holds("in/f", &bytes));
}

#[test]
fn only_an_offer_within_the_limits_replaces_a_silent_transfer() {
    let rig = Rig::new();
    let gateway = gateway(&rig, &["--set", "file.max_size_bytes=4"]);
    let [mut spared, mut replaced] =
        ["a", "b"].map(|name| Peer::accepted(&gateway, &offer(name, b"true", 1, &[])));
    let is_accepted = |offer: &[u8]| Peer::greeted(&gateway).ask(OFFER, 0, offer).1[3] == 1;
    wait_for("the silence to count", || is_accepted(&offer("b", b"else", 1, &[])));
    assert_eq!(abort_code(replaced.hear()), Some(1003));
    assert!(!is_accepted(&offer("a", b"too large", 3, &[])));
    gateway.wait_for_log("(file.max_size_bytes) audit=\"transfer\" ok=false");
    spared.data(0, b"true");
    assert_eq!(spared.fin(0, b"true"), verdict(true, b"true"));
}

#[test]
fn another_servers_replies_do_not_keep_the_gateway_answering() {
    let rig = Rig::new();
    let gateway = gateway(&rig, &[]);
    let next_answer_is_to_a_new_transfer = |mut peer: Peer| {
        for _ in 0..2 {
            peer.transfer += 1 << 32;
            assert_eq!(peer.hello(b"sha256", &[]).0, HELLO);
        }
    };
    let mut refused = Peer::greeted(&gateway);
    let (kind, refusal) = refused.ask(OFFER, 0, &offer("..", b"x", 1, &[]));
    refused.say(1, kind, 0, &refusal);
    next_answer_is_to_a_new_transfer(refused);

    let mut foreign = Peer::new(gateway.address());
    for letter in [b'a', b'b'] {
        foreign.credit += foreign.socket.send(&[letter; 99]).unwrap();
    }
    assert_eq!(abort_code(foreign.hear()), Some(1001));
    next_answer_is_to_a_new_transfer(foreign);
}

#[test]
fn a_gateway_that_is_stopped_during_a_commit_still_gives_the_verdict() {
    let rig = Rig::new();
    let hub = rig.hub("root", &[]);
    let (_nas, proxy) = (rig.serve(&hub, "nas", &[]), Proxy::to(hub.address()));
    let into = ["--into", "nas:", "--hub", proxy.address(), "--name", "door"];
    let mut gateway = gateway_on(&rig, "127.0.0.1:0", &into);
    let (mut peer, mut idle) = (Peer::greeted(&gateway), Peer::greeted(&gateway));
    peer.ask(OFFER, 0, &offer("f", b"true", 1, &[]));
    peer.data(0, b"true");
    // This pays for the ABORT that shows the gateway to be stopping.
    idle.say(1, PONG, 0, &[0; 99]);
    proxy.freeze();
    peer.say(1, FIN, 0, &fields(&[(1, &[0; 4]), (2, &Sha256::digest(b"true"))]));
    assert_eq!(peer.ask(PING, 0, b"").0, PONG);
    kill_process(Pid::from_child(&gateway.child), Signal::TERM).unwrap();
    assert_eq!(abort_code(idle.hear()), Some(1003));
    proxy.thaw();
    assert_eq!(peer.hear(), verdict(true, b"true"));
    assert!(gateway.child.wait().unwrap().success() && rig.holds("nas/f", "true"));
}

#[test]
fn a_gateway_whose_device_is_revoked_ends_with_the_cause() {
    let rig = Rig::new();
    let hub = rig.hub("root", &[]);
    let into = ["--into", "nas:", "--hub", hub.address(), "--name", "door"];
    let mut gateway = gateway_on(&rig, "127.0.0.1:0", &into);
    Ran::of(&mut rig.command(&["admin", "revoke", "door"])).ok();
    gateway.wait_for_log("revoked");
    wait_for("its end", || gateway.child.try_wait().unwrap().is_some());
    assert_eq!(gateway.child.wait().unwrap().code(), Some(1));
}

#[test]
fn into_streams_across_two_hubs_and_passes_on_a_refusal() {
    let (rig, bytes) = (Rig::new(), content(9 << 20));
    let root = rig.hub("root", &[]);
    let branch = rig.child("branch", &root, &[]);
    let _nas = rig.serve(&root, "nas", &[]);
    let into = ["--into", "nas:inbox", "--hub", branch.address(), "--name", "door"];
    let gateway = gateway_on(&rig, "127.0.0.1:0", &into);
    rig.write("f", &bytes);
    rig.write("empty", "");
    Ran::of(&mut send(&rig, gateway.address(), &["f", "empty"])).ok();
    assert!(rig.holds("nas/inbox/f", &bytes) && rig.holds("nas/inbox/empty", ""));
    rig.write("f", "other");
    Ran::of(&mut send(&rig, gateway.address(), &["f"])).fails(1, "exists");
    let mut liar = Peer::greeted(&gateway);
    assert_eq!(liar.ask(OFFER, 0, &offer("g", b"true", 1, &[])), (ACCEPT, fields(&[(1, &[1])])));
    liar.data(0, b"lies");
    assert_eq!(liar.fin(0, b"true"), verdict(false, b"lies"));
    assert!(rig.holds("nas/inbox/f", &bytes) && !rig.at("nas/inbox/g").exists());
}

#[test]
fn a_refusal_that_must_be_cut_keeps_its_cause() {
    let (rig, dir) = (Rig::new(), "long".repeat(50));
    let hub = rig.hub("hub", &[]);
    let _nas = rig.serve(&hub, "nas", &[]);
    let into = ["--into", &format!("nas:{dir}"), "--hub", hub.address(), "--name", "door"];
    let gateway = gateway_on(&rig, "127.0.0.1:0", &into);
    rig.write(&format!("nas/{dir}/f"), "old");
    // Unlike `send`, it does not pad its requests, which leaves the reply little room.
    let (kind, reply) = Peer::greeted(&gateway).ask(OFFER, 0, &offer("f", b"new", 1, &[]));
    let refusal = fields(&[(1, &[0]), (2, b"exists already, and is not to be replaced")]);
    assert!(kind == ACCEPT && reply.starts_with(&refusal), "{}", reply.escape_ascii());
}

#[test]
fn chunks_out_of_order_get_ranges_and_a_gap_that_lasts_gets_a_nack() {
    let (rig, body) = (Rig::new(), b"aaaabbbbcc");
    let gateway = gateway(&rig, &[]);
    let mut peer = Peer::accepted(&gateway, &offer("f", body, 3, &[(0x20, b"sub"), (0x77, b"?")]));
    let range = |first, last| vec![0, 1, 0, 0, 0, first, 0, 0, 0, last];
    assert_eq!(peer.ask(PING, 5, b"echo"), (PONG, b"echo".to_vec()));
    assert_eq!(peer.data(2, b"cc"), (ACK, range(2, 2)));
    assert_eq!(peer.hear(), (NACK, range(0, 1)));
    peer.say(1, DATA, 0, b"\0\0\0\0aaaa");
    peer.say(1, DATA, 1, b"\0\0\0\x04bbbb");
    while peer.hear() != (ACK, range(0, 2)) {}
    assert_eq!(peer.data(1, b"bbbb"), (ACK, range(0, 2)));
    assert_eq!([peer.fin(2, body), peer.fin(2, body)], [verdict(true, body), verdict(true, body)]);
    assert!(rig.holds("in/sub/f", body));
}

#[test]
fn hello_declines_compression_encryption_and_other_digests() {
    let rig = Rig::new();
    let gateway = gateway(&rig, &[]);
    let peer = || Peer::new(gateway.address());
    let (kind, answer) = peer().hello(b"blake2b,sha256", &[(0x10, b"zstd"), (0x11, b"aes-gcm")]);
    assert!(
        kind == HELLO && answer.ends_with(&fields(&[(4, b"sha256"), (0x10, b""), (0x11, b"")]))
    );
    assert_eq!(abort_code(peer().hello(b"md5", &[])), Some(1002));
}

#[test]
fn bad_input_gets_the_protocols_error_and_harms_nothing_else() {
    let rig = Rig::new();
    let gateway = gateway(&rig, &["--overwrite"]);
    rig.write("in/f", "old");
    let mut bystander = Peer::accepted(&gateway, &offer("good", b"fine", 1, &[]));
    let offered = |payload: &[u8]| Peer::greeted(&gateway).ask(OFFER, 0, payload);
    for bad in [offer("../f", b"x", 1, &[]), offer("f", b"x", 1, &[(0x20, b"../up")])] {
        let (kind, answer) = offered(&bad);
        assert!(kind == ACCEPT && answer.starts_with(&fields(&[(1, &[0])])));
    }
    for bad in [offer("f", b"x", 2, &[]), offer("f", b"x", 1, &[(9, &[0; 1500])]), vec![9; 20]] {
        assert_eq!(abort_code(offered(&bad)), Some(1001));
    }
    let opened = |name| Peer::accepted(&gateway, &offer(name, b"true", 1, &[]));
    assert_eq!(abort_code(opened("a").data(0, b"too long")), Some(1001));
    assert_eq!(abort_code(opened("b").data(1, b"more")), Some(1001));
    assert_eq!(abort_code(opened("c").fin(0, b"true")), Some(1001));
    assert_eq!(abort_code(Peer::new(gateway.address()).data(0, &[0; 50])), Some(1001));
    let mut newer = opened("d");
    newer.say(2, DATA, 0, b"\0\0\0\0true");
    assert_eq!(abort_code(newer.hear()), Some(1001));
    for (sent, claimed) in [(b"lies", b"true"), (b"lies", b"lies"), (b"true", b"lies")] {
        let mut liar = opened("f");
        liar.data(0, sent);
        assert_eq!(liar.fin(0, claimed), verdict(false, sent));
    }
    bystander.data(0, b"fine");
    assert_eq!(bystander.fin(0, b"fine"), verdict(true, b"fine"));
    wait_for("partial files to go", || fs::read_dir(rig.at("in")).unwrap().count() == 2);
    assert!(rig.holds("in/f", "old") && rig.holds("in/good", "fine"));
}

fn reference(rig: &Rig, words: &[&str]) -> Command {
    let checkout = std::env::var("RINGHAUL_TEST_PYFTPX").expect("the path of a PyFTPX checkout");
    let mut command = Command::new("python3");
    command.args(["-B", "-m", "pyftpx.cli"]).args(words).current_dir(rig.at(""));
    command.env("PYTHONPATH", format!("{checkout}/src")).stdout(Stdio::null());
    command
}

/// The reference receiver cannot say which port it got, so the kernel is asked.
fn reference_receiver(rig: &Rig) -> (Child, String) {
    let words =
        ["receive", "--bind", "127.0.0.1", "--port", "0", "--out", "theirs", "--timeout", "20"];
    let child = reference(rig, &words).spawn().unwrap();
    let find = || {
        let links = fs::read_dir(format!("/proc/{}/fd", child.id())).ok()?.flatten();
        let links: Vec<_> = links.filter_map(|it| fs::read_link(it.path()).ok()).collect();
        fs::read_to_string("/proc/net/udp").ok()?.lines().find_map(|row| {
            let row: Vec<_> = row.split_whitespace().collect();
            links.contains(&format!("socket:[{}]", row[9]).into()).then_some(())?;
            u16::from_str_radix(row[1].split_once(':')?.1, 16).ok()
        })
    };
    wait_for("the reference receiver's port", || find().is_some());
    let address = format!("127.0.0.1:{}", find().unwrap());
    (child, address)
}

#[test]
#[ignore = "needs RINGHAUL_TEST_PYFTPX, the path of a checkout of xytex-s/PyFTPX"]
fn the_reference_program_sends_to_us_and_receives_from_us() {
    let rig = Rig::new();
    let gateway = gateway(&rig, &[]);
    let port = gateway.address().rsplit_once(':').unwrap().1;
    for size in [0, 1, 1024, 1172, 3_000_001] {
        let (name, bytes) = (format!("f{size}"), content(size));
        rig.write(&name, &bytes);
        Ran::of(&mut reference(&rig, &["send", &name, "--host", "127.0.0.1", "--port", port])).ok();
        assert!(rig.holds(&format!("in/{name}"), &bytes));
        let (mut receiver, address) = reference_receiver(&rig);
        let sent = Ran::of(&mut send(&rig, &address, &[&name]));
        assert!(receiver.wait().unwrap().success() && sent.code == 0, "{sent:?}");
        assert!(rig.holds(&format!("theirs/{name}"), &bytes));
    }
}
