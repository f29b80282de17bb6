//! The broker, through the library's client. tests/peers checks the protocol's rules one by one.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use ringhaul::ErrorKind;
use ringhaul::fleximq::{Client, Kind, Login};

use crate::rig::{Daemon, Ran, Rig, content, wait_for};

const PATIENCE: Duration = Duration::from_secs(30);

pub fn socket_url(rig: &Rig) -> String {
    format!("ipc://{}", rig.at("run/mq.sock").display())
}

pub fn broker(rig: &Rig, more: &[&str]) -> Daemon {
    rig.daemon(rig.command(&[&["broker", "--listen", &socket_url(rig)], more].concat()))
}

#[test]
fn clients_on_every_kind_of_listener_talk_to_each_other() {
    let rig = Rig::new();
    let urls = ["tcp://127.0.0.1:0", "ws://127.0.0.1:0/mq", "wss://127.0.0.1:0"];
    let broker = broker(&rig, &urls.map(|url| ["--listen", url]).concat());
    let join = |at: usize| Client::connect(broker.hello["listen"][at].as_str().unwrap(), None);
    let mut clients = [0, 1, 2, 3].map(|at| join(at).unwrap());
    clients.iter_mut().for_each(|client| client.subscribe("a.*").unwrap());
    let large = content(1 << 20);
    for sender in 0..clients.len() {
        clients[sender].publish("a.b", &large).unwrap();
        for client in &mut clients {
            let got = client.receive().unwrap();
            assert_eq!((got.sender(), got.topic()), (1000 + sender as u32, Some("a.b")));
            assert!(got.payload() == large);
        }
    }
    let (pinned, _) = broker.hello["listen"][3].as_str().unwrap().split_once('#').unwrap();
    assert!(Client::connect(&format!("{pinned}#sha256={}", "0".repeat(64)), None).is_err());
}

#[test]
fn a_request_gets_its_reply_or_the_brokers_refusal() {
    let rig = Rig::new();
    let _broker = broker(&rig, &[]);
    let [mut asker, mut server] =
        [(); 2].map(|()| Client::connect(&socket_url(&rig), None).unwrap());
    let id = server.id();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let request = server.receive().unwrap();
            assert_eq!(request.path_for(id), Some("/echo"));
            server.broadcast(b"\x01").unwrap();
            server.reply(&request, 201, request.payload()).unwrap();
        });
        let reply = asker.request(id, "/echo", b"\x07", PATIENCE).unwrap();
        assert_eq!((reply.status(), reply.payload()), (201, &b"\x07"[..]));
    });
    assert_eq!(asker.receive().unwrap().kind(), Kind::Broadcast);
    assert_eq!(asker.request(5000, "/", b"", PATIENCE).unwrap_err().kind(), ErrorKind::NotFound);
    asker.notify(5000, "/", b"").unwrap();
    assert_eq!(asker.flush().unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(asker.unsubscribe("never").unwrap_err().kind(), ErrorKind::NotFound);
}

#[test]
fn a_slow_subscriber_is_told_and_dropped_while_the_others_get_everything() {
    let rig = Rig::new();
    let broker = broker(&rig, &["--set", "broker.queue_bytes=256K"]);
    let [mut slow, mut quick] = [(); 2].map(|()| Client::connect(&socket_url(&rig), None).unwrap());
    slow.subscribe("t").and_then(|()| quick.subscribe("t")).unwrap();
    let payload = content(16 << 10);
    for _ in 0..1000 {
        quick.publish("t", &payload).unwrap();
        assert!(quick.receive().unwrap().payload() == payload);
    }
    broker.wait_for_log("dropped client 1000");
    let error = std::iter::repeat_with(|| slow.receive()).find_map(Result::err).unwrap();
    assert!(error.to_string().contains("429"), "{error}");
}

#[test]
fn logins_are_needed_beyond_loopback_and_are_never_shown() {
    let rig = Rig::new();
    Ran::of(&mut rig.command(&["broker", "--listen", "tcp://0.0.0.0:0"])).fails(2, "broker.logins");
    rig.write("mq.toml", "[broker]\nlogins = ['token:sesame', 'basic:me:sesame']\n");
    let (broker, url) = (broker(&rig, &["--config", "mq.toml"]), socket_url(&rig));
    for login in [None, Some(Login::ApiKey("sesame".into()))] {
        assert_eq!(Client::connect(&url, login).unwrap_err().kind(), ErrorKind::Denied);
    }
    Client::connect(&url, Some("basic:me:sesame".parse().unwrap())).unwrap();
    Ran::of(&mut rig.command(&["events", &url])).fails(1, "events.login");
    let mut config = rig.command(&["config", "--config", "mq.toml"]);
    let shown = Ran::of(config.env("RINGHAUL_EVENTS_LOGIN", "token:sesame")).ok() + &broker.log();
    assert!(!shown.contains("sesame"), "{shown}");
}

#[test]
fn only_a_dead_socket_file_is_replaced_and_it_is_removed_at_exit() {
    let rig = Rig::new();
    let listen = |url: &str| Ran::of(&mut rig.command(&["broker", "--listen", url]));
    broker(&rig, &[]).kill();
    let mut second = broker(&rig, &[]);
    listen(&socket_url(&rig)).fails(1, "in use");
    rig.write("precious", "data");
    listen(&format!("ipc://{}", rig.at("precious").display())).fails(1, "in use");
    listen(&format!("ipc://{}", rig.at("two/levels/mq").display())).fails(1, "No such file");
    let mut client = Client::connect(&socket_url(&rig), None).unwrap();
    assert!(second.terminate().success());
    assert!(client.receive().unwrap_err().to_string().contains("503"));
    assert!(!rig.at("run/mq.sock").exists() && rig.holds("precious", "data"));
}

#[test]
fn a_spawned_program_joins_on_its_pipes_and_ends_with_the_broker() {
    let rig = Rig::new();
    rig.write("a $join", [&[1][..], &[0; 33]].concat());
    let script =
        r#"/bin/sh -c 'echo $$ > pid; cat "$0"; head -c 6 > got; exec sleep 60' 'a $join'"#;
    let mut broker = broker(&rig, &["--spawn", script]);
    wait_for("the answer to the JOIN", || rig.holds("got", [1, 2, 0, 0, 0x03, 0xe8]));
    let pid = std::fs::read_to_string(rig.at("pid")).unwrap();
    assert!(broker.terminate().success());
    let state = || std::fs::read_to_string(format!("/proc/{}/stat", pid.trim()));
    wait_for("the child to end", || !state().is_ok_and(|state| !state.contains(") Z")));
}

#[test]
fn another_protocol_is_turned_away_at_its_first_byte() {
    let rig = Rig::new();
    let _broker = broker(&rig, &[]);
    let (mut socket, mut answer) =
        (UnixStream::connect(rig.at("run/mq.sock")).unwrap(), Vec::new());
    socket.write_all(b"G").and_then(|()| socket.read_to_end(&mut answer)).unwrap();
    assert!(String::from_utf8_lossy(&answer).contains("version 1"));
}
