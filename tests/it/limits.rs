//! Peers that hold connections or memory pay for it themselves, and the others go on.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use ringhaul::fleximq::Client;
use serde_json::json;

use crate::fleximq::{broker, socket_url};
use crate::rig::{Daemon, Rig, content, wait_for};
use crate::wire::{Key, call, connect, data_of, frame_of, read_frame};

/// Less than the 10 seconds after which a server closes an idle connection anyway.
const PATIENCE: Duration = Duration::from_secs(8);

/// Asks for `path` behind more idle and half-spoken connections than the server takes.
fn answers_among_idlers(address: &str, path: &str) {
    let open = |text: &str| {
        let mut socket = TcpStream::connect(address).unwrap();
        socket.write_all(text.as_bytes()).map(|()| socket).unwrap()
    };
    let _idle: Vec<_> = ["", "GET / HT"].repeat(50).into_iter().map(open).collect();
    let mut asker = open(&format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n"));
    let mut start = [0; 12];
    asker.set_read_timeout(Some(PATIENCE)).and_then(|()| asker.read_exact(&mut start)).unwrap();
    assert_eq!(&start, b"HTTP/1.1 200");
}

#[test]
fn idle_connections_starve_no_http_port() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &["--http", "127.0.0.1:0"]);
    let address = hub.hello["http"].as_str().unwrap().split('/').nth(2).unwrap();
    ["/healthz", "/metrics"].into_iter().for_each(|path| answers_among_idlers(address, path));
    let words = ["gateway", "socketpipe", "--listen", "127.0.0.1:0", "--dir", "nas"];
    let gateway = rig.daemon(rig.command(&words));
    answers_among_idlers(gateway.address(), "/");
}

#[test]
fn clients_that_leave_messages_unfinished_are_dropped_while_the_others_go_on() {
    let mut join = [0; 34];
    join[0] = 1;
    // A BCAST that declares 1.5 MiB and brings 1.
    let mut unfinished = [&join[..26], &(3_u64 << 19).to_be_bytes(), &[0; 1 << 20]].concat();
    unfinished[1] = 4;
    // The head of a masked binary WebSocket frame of that length.
    let web_head = [&[0x82, 0xff][..], &(3_u64 << 19).to_be_bytes(), &[0; 4]].concat();
    for scheme in ["tcp", "ws"] {
        let (rig, url) = (Rig::new(), format!("{scheme}://127.0.0.1:0"));
        let limits = ["--set", "broker.buffer_bytes=4M", "--set", "broker.max_message_bytes=2M"];
        let broker = broker(&rig, &[&limits[..], &["--listen", &url]].concat());
        let url = broker.hello["listen"][1].as_str().unwrap();
        let mut quick = Client::connect(&socket_url(&rig), None).unwrap();
        quick.subscribe("t").unwrap();
        let hold = |_| {
            let mut socket = TcpStream::connect(url.split('/').nth(2).unwrap()).unwrap();
            if scheme == "ws" {
                let mut web = tungstenite::client(url, &socket).unwrap().0;
                web.send(join.to_vec().into()).and_then(|()| web.read()).unwrap();
                socket.write_all(&web_head).unwrap();
            } else {
                socket.write_all(&join).and_then(|()| socket.read_exact(&mut [0])).unwrap();
            }
            // It may be dropped before it has written all.
            let _ = socket.write_all(&unfinished);
            socket
        };
        let _holders: Vec<_> = (0..8).map(hold).collect();
        wait_for("drops", || broker.log().matches("broker.buffer_bytes").count() >= 4);
        let payload = content(1 << 20);
        quick.publish("t", &payload).unwrap();
        assert!(quick.receive().unwrap().payload() == payload);
    }
}

/// Devices that speak the protocol by hand, each with the header of its frames for target 0.
fn devices(hub: &Daemon, count: u8, kind: u8) -> Vec<(TcpStream, [u8; 32])> {
    let register = |seed: u8| {
        let (mut link, mut header) = (connect(hub.address()), [0; 32]);
        let request = json!({"device_id": format!("n{seed}"), "pubkey": Key::new(seed).public()});
        let node = call(&mut link, "register", &request)["node_id"].as_u64().unwrap() as u32;
        header[..5].copy_from_slice(&[0x4d, 0x48, 2, 32, kind]);
        header[12..16].copy_from_slice(&node.to_be_bytes());
        (link, header)
    };
    (1..=count).map(register).collect()
}

#[test]
fn the_bytes_of_every_copy_of_a_broadcast_count_against_its_sender() {
    const FILE_MESSAGE: u8 = 5 * 4 + 2;
    let rig = Rig::new();
    let hub = rig.hub("hub", &["--set", "limit.node_bytes_per_sec=64K"]);
    let mut devices = devices(&hub, 9, FILE_MESSAGE);
    let (mut sender, header) = devices.remove(0);
    // Half a second's worth, and four seconds' worth in eight copies. One second may be owed.
    let payload = [2; 32 << 10];
    let frame = [&header[..28], &(payload.len() as u32).to_be_bytes(), &payload].concat();
    let started = Instant::now();
    for _ in 0..2 {
        sender.write_all(&frame).unwrap();
        devices
            .iter_mut()
            .for_each(|(link, _)| assert!(read_frame(link).unwrap()[32..] == payload));
    }
    assert!(started.elapsed() >= Duration::from_millis(2500), "{:?}", started.elapsed());
}

#[test]
fn a_long_listing_counts_as_more_requests_than_a_short_one() {
    const MANAGEMENT_COMMAND: u8 = 4 + 3;
    for (count, second_answer) in [(2, 1), (24, 429)] {
        let rig = Rig::new();
        let hub = rig.hub("hub", &["--set", "limit.requests_per_sec=2"]);
        let mut devices = devices(&hub, count, MANAGEMENT_COMMAND);
        // Each has an allowance of its own. In one write, no time passes between its requests.
        for (link, header) in &mut devices[..2] {
            link.write_all(&frame_of(header, "list_subtree", &json!({})).repeat(2)).unwrap();
            let answers = [(); 2].map(|()| data_of(&read_frame(link).unwrap()));
            assert!(answers[0]["nodes"].as_array().unwrap().len() >= count.into());
            assert_eq!(answers[1]["code"], second_answer, "with {count} devices");
        }
    }
}
