//! Further connections for large transfers: when there are any, where they lead, and what they may do.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::{Arc, Mutex};

use serde_json::{Value, json};

use crate::meddler::Meddler;
use crate::monitoring::{get, metric};
use crate::proxy::{Proxy, Way};
use crate::rig::{Daemon, Ran, Rig, content, wait_for};
use crate::wire::{Device, call, connect, data_of, frame_of, read_frame};

const LARGE: usize = 24 << 20;
const HTTP: [&str; 2] = ["--http", "127.0.0.1:0"];
const SESSION: &str = "01010101-0101-0101-0101-010101010101";

fn rig() -> Rig {
    let rig = Rig::new();
    ["f", "nas/theirs"].iter().for_each(|path| rig.write(path, content(LARGE)));
    rig
}

fn there_and_back(rig: &Rig, hub: &Daemon, flags: &[&str]) {
    rig.run(hub, &[&["send", "f", "nas:"], flags].concat()).ok();
    rig.run(hub, &[&["get", "nas:theirs"], flags].concat()).ok();
    assert!(rig.holds("nas/f", content(LARGE)) && rig.holds("theirs", content(LARGE)));
    ["nas/f", "theirs"].iter().for_each(|path| fs::remove_file(rig.at(path)).unwrap());
}

/// A hub beneath `root` that advertises the port of a proxy, which is then given its address.
fn advertising(rig: &Rig, name: &str, root: &Daemon, listen: &str) -> (Daemon, Proxy) {
    let first = rig.child(name, root, &["--listen", listen]);
    let proxy = Proxy::to(first.address());
    let port = proxy.address().trim_start_matches("tls://").split('/').next().unwrap();
    let advertise = format!("hub.advertise={port}");
    let edge = rig.child(name, root, &["--listen", &first.kill(), "--set", &advertise]);
    (edge, proxy)
}

#[test]
fn a_tls_hub_splices_large_transfers_unless_any_party_turns_that_off() {
    let off = ["--set", "link.data_connections=0"];
    let none = &[][..];
    for [at_hub, at_node, at_command] in
        [[none; 3], [&off, none, none], [none, &off, none], [none, none, &off]]
    {
        let rig = rig();
        let hub = rig.hub("hub", &[&["--listen", "tls://127.0.0.1:0"], &HTTP[..], at_hub].concat());
        let _nas = rig.serve(&hub, "nas", at_node);
        there_and_back(&rig, &hub, at_command);
        let spliced = metric(&hub, "spliced_bytes_total") as usize;
        match [at_hub, at_node, at_command] == [none; 3] {
            true => assert!(spliced > LARGE, "{spliced}"),
            false => assert_eq!(spliced, 0),
        }
    }
}

#[test]
fn a_small_job_opens_none_and_a_stream_and_a_hubs_own_folder_get_some() {
    let rig = rig();
    let hub = rig.hub("hub", &["--dir", "share"]);
    let proxy = Proxy::to(hub.address());
    let run = |words: &[&str]| {
        let (before, mut command) = (proxy.connections(), rig.client(&hub, words));
        Ran::of(
            command.args(["--hub", proxy.address()]).stdin(fs::File::open(rig.at("long")).unwrap()),
        )
        .ok();
        proxy.connections() - before
    };
    rig.write("small", content(8 << 20));
    rig.write("long", content(2 * LARGE));
    assert_eq!(run(&["send", "small", "hub:"]), 1);
    for words in
        [&["send", "f", "hub:"][..], &["get", "hub:f", "back"], &["send", "-", "--as", "s", "hub:"]]
    {
        assert!(run(words) > 1, "{words:?}");
    }
    assert!(rig.holds("back/f", content(LARGE)) && rig.holds("share/s", content(2 * LARGE)));
}

#[test]
fn between_edges_the_data_goes_straight_to_the_one_that_advertises() {
    let rig = rig();
    let root = rig.hub("root", &HTTP);
    let (near, (far, proxy)) =
        (rig.child("near", &root, &[]), advertising(&rig, "far", &root, "tls://127.0.0.1:0"));
    let _nas = rig.serve(&far, "nas", &[]);
    there_and_back(&rig, &near, &[]);
    let (direct, by_root) = (
        proxy.bytes(Way::Up) + proxy.bytes(Way::Down),
        metric(&root, "relayed_bytes_total") as u64,
    );
    assert!(direct > LARGE as u64 && by_root < LARGE as u64, "{direct} {by_root}");

    // Nothing answers at that address now.
    drop(proxy);
    there_and_back(&rig, &near, &[]);
    assert!(metric(&root, "relayed_bytes_total") as u64 > by_root + 2 * LARGE as u64);
}

#[test]
fn where_only_tls_gets_through_they_use_it() {
    let rig = rig();
    let hub = rig.hub("hub", &["--listen", "tls://127.0.0.1:0"]);
    let (_nas, proxy) = (rig.serve(&hub, "nas", &[]), Proxy::to(hub.address()));
    proxy.pass_only_tls();
    proxy.limit(Way::Up, 12 << 20);
    rig.run(&hub, &["send", "f", "nas:", "--hub", proxy.address()]).ok();
    assert!(rig.holds("nas/f", content(LARGE)) && proxy.connections() > 1);
}

/// Starts a slow `send`, and waits until the hub has paired a connection.
fn begin(rig: &Rig, hub: &Daemon, proxy: &Proxy, words: &[&str]) -> std::thread::JoinHandle<Ran> {
    let mut command = rig.client(hub, words);
    command.args(["--hub", proxy.address(), "--json"]);
    [Way::Up, Way::Down].into_iter().for_each(|way| proxy.limit(way, 2 << 20));
    let before = proxy.bytes(Way::Up) + proxy.bytes(Way::Down);
    let running = std::thread::spawn(move || Ran::of(&mut command));
    wait_for("data", || proxy.bytes(Way::Up) + proxy.bytes(Way::Down) > before + (2 << 20));
    wait_for("data connections", || metric(hub, "data_connections") >= 2.0);
    running
}

#[test]
fn losing_connections_loses_nothing_and_starts_nothing_again() {
    for (words, copy) in [(["send", "f", "nas:"], "nas/f"), (["get", "nas:theirs", "."], "theirs")]
    {
        let rig = rig();
        let hub = rig.hub("hub", &HTTP);
        let (_nas, proxy) = (rig.serve(&hub, "nas", &[]), Proxy::to(hub.address()));
        let running = begin(&rig, &hub, &proxy, &words);
        let status: Value = serde_json::from_str(&get(&hub, "/status.json").1).unwrap();
        let names =
            status["branch"]["data_connections"].as_array().unwrap().iter().map(|it| &it[1]);
        assert_eq!(Vec::from_iter(names), ["nas", "client"]);
        let before = proxy.connections();
        proxy.cut_all_but_first();
        wait_for("new ones", || proxy.connections() > before);
        [Way::Up, Way::Down].into_iter().for_each(|way| proxy.limit(way, 0));
        let lines = running.join().unwrap().json();
        assert!(lines[0]["event"] == "file" && lines[0]["resumed_from"] == 0, "{lines:?}");
        assert!(rig.holds(copy, content(LARGE)));
        wait_for("them to end", || metric(&hub, "data_connections") == 0.0);
    }
}

#[test]
fn a_connection_that_alters_data_is_given_up_for_the_link() {
    let rig = rig();
    let hub = rig.hub("hub", &[]);
    let (_nas, meddler) = (rig.serve(&hub, "nas", &[]), Meddler::before(hub.address()));
    // Only on a data connection does a frame come with no hop to spare.
    let altered = Arc::new(Mutex::new(0));
    let count = altered.clone();
    meddler.alter(move |frame| {
        if frame.is_kind(2) && frame.header[6] == 1 && frame.payload.len() > 1000 {
            frame.payload[1000] ^= 1;
            *count.lock().unwrap() += 1;
        }
    });
    rig.run(&hub, &["get", "nas:theirs", "--retry-for", "0", "--hub", meddler.address()]).ok();
    assert!(rig.holds("theirs", content(LARGE)) && *altered.lock().unwrap() > 0);
}

#[test]
fn a_share_whose_role_has_no_permission_gets_them_too() {
    let rig = rig();
    let roles = ["--set", "auth.role_perms=node:file.read,file.write;share:"];
    let hub = rig.hub("hub", &[&HTTP[..], &["--listen", "tls://127.0.0.1:0"], &roles].concat());
    let permit =
        Ran::of(&mut rig.command(&["admin", "permit", "nas", "--role", "share", "--json"]));
    let _nas = rig.serve(&hub, "nas", &["--permit", permit.json()[0]["permit"].as_str().unwrap()]);
    rig.run(&hub, &["get", "nas:theirs"]).ok();
    assert!(metric(&hub, "spliced_bytes_total") > 0.0 && rig.holds("theirs", content(LARGE)));
}

#[test]
fn they_count_against_their_devices_bandwidth() {
    let rig = rig();
    let hub = rig.hub("hub", &[&HTTP[..], &["--set", "limit.node_bytes_per_sec=8M"]].concat());
    let (_nas, started) = (rig.serve(&hub, "nas", &[]), std::time::Instant::now());
    rig.run(&hub, &["send", "f", "nas:"]).ok();
    assert!(started.elapsed().as_secs_f64() > 1.5);
}

impl Device {
    /// Sends a request of sub-protocol `sub`.
    fn tell(&mut self, (sub, target): (u8, u32), action: &str, data: &Value) {
        let mut header = self.data(target, 0, 9);
        header[4] = sub * 4 + 3;
        let mut frame = frame_of(&header, action, data);
        if sub == 5 {
            frame.insert(32, 1);
            frame[31] += 1;
        }
        self.link.write_all(&frame).unwrap();
    }

    fn ask_for_tickets(&mut self, hub: u32, consumer: u32) -> Value {
        let wanted = json!({"wanted": {"consumer": consumer, "session_id": SESSION, "count": 1}});
        self.tell((1, hub), "data_tickets", &wanted);
        data_of(&read_frame(&mut self.link).unwrap())
    }
}

fn join(hub: &Daemon, tickets: &Value) -> (TcpStream, Value) {
    let mut link = connect(hub.address());
    let code =
        call(&mut link, "join_data", &json!({"ticket": tickets["tickets"]["tickets"][0]}))["code"]
            .take();
    (link, code)
}

#[test]
fn a_ticket_is_good_once_for_one_sessions_data_and_until_a_revocation() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &[]);
    let [mut caller, mut server, third] = [(); 3].map(|()| Device::join(hub.address()));
    assert_eq!(caller.ask_for_tickets(1, server.id)["code"], 403);
    caller.tell((5, 1), "read", &json!({"op": "list", "target": server.id}));
    read_frame(&mut server.link).unwrap();
    // A node cannot pass for a hub, which could send others to any address.
    assert_eq!(caller.ask_for_tickets(third.id, server.id)["code"], 400);
    caller.tell((1, server.id), "data_offer", &json!({}));
    assert_eq!(data_of(&read_frame(&mut caller.link).unwrap())["code"], 400);

    let (ours, theirs) =
        (caller.ask_for_tickets(1, server.id), data_of(&read_frame(&mut server.link).unwrap()));
    let ((mut sending, _), (mut receiving, _)) = (join(&hub, &ours), join(&hub, &theirs));
    assert_eq!(data_of(&read_frame(&mut sending).unwrap())["code"], 1);
    assert_eq!(join(&hub, &ours).1, 4001);
    for size in [100, 100_000] {
        let mut good = caller.data(server.id, 0, size);
        good[32..53].copy_from_slice(&[&[2, 1, 64, 0, 0][..], &[1; 16]].concat());
        // Another sub-protocol, a request, another source, target, kind and session, and no encryption.
        for (at, byte) in [
            (4, 2 * 4 + 2),
            (4, 5 * 4 + 3),
            (15, 99),
            (19, third.id as u8),
            (32, 1),
            (40, 2),
            (34, 0),
        ] {
            let mut bad = good.clone();
            bad[at] = byte;
            sending.write_all(&bad).unwrap();
        }
        *good.last_mut().unwrap() = 7;
        receiving.write_all(&good).and_then(|()| sending.write_all(&good)).unwrap();
        assert_eq!(read_frame(&mut receiving).unwrap()[32..], good[32..]);
    }
    Ran::of(&mut rig.command(&["admin", "revoke", &caller.id.to_string()])).ok();
    assert_eq!([sending, receiving].map(|mut it| it.read(&mut [0]).unwrap()), [0, 0]);
}

#[test]
fn a_tls_port_takes_no_login_without_tls() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &["--listen", "tls://127.0.0.1:0"]);
    let mut link = connect(hub.address().trim_start_matches("tls://").split('/').next().unwrap());
    let mut header = [0; 32];
    header[..6].copy_from_slice(&[0x4d, 0x48, 2, 32, 2 * 4 + 3, 0x80]);
    link.write_all(&frame_of(&header, "login", &json!({"lookup": "client"}))).unwrap();
    assert_eq!(link.read(&mut [0]).unwrap(), 0);
}
