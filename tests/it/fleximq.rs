//! The broker, through the library's client. tests/peers checks the protocol's rules one by one.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use ringhaul::ErrorKind;
use ringhaul::fleximq::{Client, Kind, Login};
use tungstenite::client::IntoClientRequest;
use tungstenite::{HandshakeError, Message, WebSocket};

use crate::links::limited;
use crate::rig::{Daemon, Ran, Rig, content, wait_for};

const PATIENCE: Duration = Duration::from_secs(30);

/// With no header and no payload.
const JOIN: [u8; 34] = {
    let mut bytes = [0; 34];
    bytes[0] = 1;
    bytes
};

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
fn subscribers_that_together_fill_the_budget_are_dropped_while_the_others_get_everything() {
    let rig = Rig::new();
    let mut small = rig.command(&["broker", "--listen", &socket_url(&rig)]);
    Ran::of(small.args(["--set", "broker.buffer_bytes=4M"])).fails(2, "broker.max_message_bytes");
    let limits = ["broker.buffer_bytes=4M", "broker.max_message_bytes=2M", "broker.queue_bytes=1G"];
    let broker = broker(&rig, &limits.map(|it| ["--set", it]).concat());
    let join = |topic: &str| {
        let mut client = Client::connect(&socket_url(&rig), None).unwrap();
        client.subscribe(topic).map(|()| client).unwrap()
    };
    // With large messages, those half written are enough to fill it.
    for (size, topics, rounds) in [(16 << 10, 2, 600), (1 << 20, 8, 12)] {
        let mut slow: Vec<_> = (0..topics).map(|it| join(&format!("t.{it}"))).collect();
        let (mut quick, payload) = (join("t.*"), content(size));
        for at in 0..topics * rounds {
            quick.publish(&format!("t.{}", at % topics), &payload).unwrap();
            assert!(quick.receive().unwrap().payload() == payload);
        }
        slow.iter().for_each(|it| broker.wait_for_log(&format!("dropped client {}", it.id())));
        let error = std::iter::repeat_with(|| slow[0].receive()).find_map(Result::err).unwrap();
        assert!(topics > 2 || error.to_string().contains("broker.buffer_bytes"), "{error}");
    }
}

#[test]
fn a_message_that_is_too_large_is_named_as_the_cause() {
    let rig = Rig::new();
    let _broker = broker(&rig, &["--set", "broker.max_message_bytes=64K"]);
    let mut client = Client::connect(&socket_url(&rig), None).unwrap();
    let long = "x".repeat(64 << 10);
    assert_eq!(client.notify(1000, &long, b"").unwrap_err().kind(), ErrorKind::TooLarge);
    client.flush().and_then(|()| client.publish("t", long.as_bytes())).unwrap();
    assert_eq!(client.flush().unwrap_err().kind(), ErrorKind::TooLarge);
}

#[test]
fn a_client_that_cannot_be_written_to_is_ended() {
    let rig = Rig::new();
    let _broker = broker(&rig, &[]);
    let mut deaf = UnixStream::connect(rig.at("run/mq.sock")).unwrap();
    deaf.write_all(&JOIN).and_then(|()| deaf.read_exact(&mut [0])).unwrap();
    deaf.shutdown(std::net::Shutdown::Read).unwrap();
    let mut other = Client::connect(&socket_url(&rig), None).unwrap();
    wait_for("it to be gone", || other.notify(1000, "/", b"").and(other.flush()).is_err());
}

#[test]
fn a_broker_out_of_descriptors_says_so_and_recovers() {
    let rig = Rig::new();
    let broker = rig.daemon(limited(&rig, "-n 64", &["broker", "--listen", "tcp://127.0.0.1:0"]));
    let place = broker.address().strip_prefix("tcp://").unwrap();
    let crowd: Vec<_> = (0..100).map(|_| TcpStream::connect(place).unwrap()).collect();
    broker.wait_for_log("see `ulimit -n`");
    drop(crowd);
    Client::connect(broker.address(), None).unwrap();
}

/// To the broker's second listener. An error is the status of the refusal.
fn web_socket(broker: &Daemon, path: &str, page: bool) -> Result<WebSocket<TcpStream>, u16> {
    let place = broker.hello["listen"][1].as_str().unwrap().split('/').nth(2).unwrap();
    let mut request = format!("ws://{place}{path}").into_client_request().unwrap();
    if page {
        request.headers_mut().insert("origin", "https://page.example".parse().unwrap());
    }
    let socket = TcpStream::connect(place).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    match tungstenite::client(request, socket) {
        Err(HandshakeError::Failure(tungstenite::Error::Http(it))) => Err(it.status().as_u16()),
        opened => Ok(opened.unwrap().0),
    }
}

fn next_text(socket: &mut WebSocket<TcpStream>) -> String {
    String::from_utf8_lossy(&socket.read().unwrap().into_data()).into()
}

#[test]
fn a_web_socket_needs_the_right_path_and_a_page_needs_a_login() {
    let rig = Rig::new();
    let listen = ["--listen", "ws://127.0.0.1:0/mq"];
    let open = broker(&rig, &listen);
    let tries = [("/mq", false), ("/", false), ("/mq", true)];
    let refusals = tries.map(|(path, page)| web_socket(&open, path, page).err());
    assert_eq!(refusals, [None, Some(404), Some(403)]);
    open.kill();
    let guarded = broker(&rig, &[&listen[..], &["--set", "broker.logins=token:sesame"]].concat());
    let mut page = web_socket(&guarded, "/mq", true).unwrap();
    page.send(Message::binary(JOIN.to_vec())).unwrap();
    assert!(next_text(&mut page).contains("needs a login"));
    guarded.wait_for_log(r#"audit="login" allowed=false peer="127.0.0.1""#);
}

#[test]
fn a_web_socket_may_send_no_text_and_little_before_it_has_joined() {
    let rig = Rig::new();
    let broker = broker(&rig, &["--listen", "ws://127.0.0.1:0"]);
    // A masked binary frame that only declares its length.
    let declared = |length: u64| [&[0x82, 0xff][..], &length.to_be_bytes(), &[0; 4]].concat();
    for (joined, bytes, cause) in [
        (true, vec![0x81, 0x81, 0, 0, 0, 0, b'x'], "must be binary"),
        (true, declared(17 << 20), "may have 16777216 bytes"),
        (false, [declared(15 << 20), vec![0; 280 << 10]].concat(), "before a JOIN is answered"),
    ] {
        let mut socket = web_socket(&broker, "/", false).unwrap();
        if joined {
            socket.send(Message::binary(JOIN.to_vec())).unwrap();
            assert!(next_text(&mut socket).contains("status"));
        }
        socket.get_mut().write_all(&bytes).unwrap();
        assert!(next_text(&mut socket).contains(cause), "{cause}");
    }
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

    let mut displaced = broker(&rig, &[]);
    std::fs::remove_file(rig.at("run/mq.sock")).unwrap();
    let _successor = broker(&rig, &[]);
    assert!(displaced.terminate().success());
    Client::connect(&socket_url(&rig), None).unwrap();
}

#[test]
fn a_spawned_program_joins_on_its_pipes_and_ends_with_the_broker() {
    let rig = Rig::new();
    rig.write("a $join", JOIN);
    let script =
        r#"/bin/sh -c 'echo $$ > pid; cat "$0"; head -c 6 > got; exec sleep 60' 'a $join'"#;
    let mut broker = broker(&rig, &["--spawn", script]);
    wait_for("the answer to the JOIN", || rig.holds("got", [1, 2, 0, 0, 0x03, 0xe8]));
    let pid = std::fs::read_to_string(rig.at("pid")).unwrap();
    assert!(broker.terminate().success());
    let state = || std::fs::read_to_string(format!("/proc/{}/stat", pid.trim()));
    wait_for("the child to end", || !state().is_ok_and(|state| !state.contains(") Z")));
}

/// The broker's child is this test again, in the role of a server of one request.
#[test]
fn the_librarys_client_works_on_stdio() {
    const ROLE: &str = "SPAWNED_BY_THE_BROKER";
    if std::env::var_os(ROLE).is_some() {
        let mut client = Client::connect("stdio://", None).unwrap();
        let request = client.receive().unwrap();
        client.reply(&request, 201, request.payload()).and_then(|()| client.flush()).unwrap();
        std::process::exit(0);
    }
    let rig = Rig::new();
    // The harness prints two lines before a test runs.
    let test = "fleximq::the_librarys_client_works_on_stdio";
    rig.write("child", format!(r#"{ROLE}=1 "$1" -q --exact {test} | (read a; read b; exec cat)"#));
    let child = format!("/bin/sh child '{}'", std::env::current_exe().unwrap().display());
    let broker = broker(&rig, &["--spawn", &child, "--set", "broker.logins=token:sesame"]);
    broker.wait_for_log("client 1000 joined");
    let mut asker = Client::connect(&socket_url(&rig), "token:sesame".parse().ok()).unwrap();
    let large = content(1 << 20);
    let reply = asker.request(1000, "/echo", &large, PATIENCE).unwrap();
    assert!(reply.status() == 201 && reply.payload() == large);
    broker.wait_for_log("has ended, with exit status: 0");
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
