//! Peers that hold connections or memory pay for it themselves, and the others go on.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use ringhaul::fleximq::Client;

use crate::fleximq::{broker, socket_url};
use crate::rig::{Rig, content, wait_for};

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
