//! Real hubs against scripted peers that fail to log in, ask too much, or broadcast.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::identity::DeviceKey;
use crate::plane::Transport;
use crate::wire::envelope::{self, Envelope};
use crate::wire::{Frame, Header, Major, NodeId, SubProto};
use crate::{Hub, Node, Settings};

fn settings(more: &[(&str, &str)]) -> Settings {
    let mut settings = Settings::default();
    more.iter().for_each(|(key, value)| settings.set(key, value).unwrap());
    settings
}

fn hub(state: &TempDir, name: &str, parent: Option<&Hub>, more: &[(&str, &str)]) -> Hub {
    let hub = Hub::builder().listen("127.0.0.1:0").name(name).state(state.path()).cores(1);
    let hub = parent.iter().fold(hub, |hub, parent| hub.parent(parent.address()));
    let hub = hub.settings(settings(more)).start().unwrap();
    while !hub.handle().control.is_attached() {
        std::thread::sleep(Duration::from_millis(10));
    }
    hub
}

struct Peer {
    link: TcpStream,
    node: NodeId,
}

impl Peer {
    fn over(link: TcpStream) -> Self {
        link.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
        Self { link, node: NodeId::NONE }
    }

    /// On loopback, but the hub takes it for a link from one address elsewhere.
    fn behind_nat(hub: &Hub) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let link = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let transport = Transport::tcp(listener.accept().unwrap().0).unwrap();
        hub.handle().relay.admit(transport, "192.0.2.1:1".parse().unwrap());
        Self::over(link)
    }

    fn registered(hub: &Hub, name: &str) -> Self {
        Self::over(TcpStream::connect(hub.address()).unwrap())
            .register(name, &DeviceKey::generate())
    }

    fn register(mut self, name: &str, key: &DeviceKey) -> Self {
        let reply =
            self.auth("register", json!({"device_id": name, "pubkey": key.public().encode()}));
        assert_eq!(reply["code"], 1, "{reply}");
        Self { node: serde_json::from_value(reply["node_id"].clone()).unwrap(), ..self }
    }

    fn send(&mut self, (major, sub): (Major, SubProto), target: NodeId, payload: Vec<u8>) {
        let header = Header { msg_id: 1, ..Header::new(major, sub, self.node, target) };
        self.link.write_all(&Frame::new(header, payload).encode()).unwrap();
    }

    fn read(&mut self) -> Frame {
        Frame::read_from(&mut self.link)
    }

    fn call(&mut self, sub: SubProto, target: NodeId, action: &str, data: Value) -> Value {
        self.send((Major::Cmd, sub), target, envelope::encode(action, &data));
        Envelope::parse(&self.read().payload).unwrap().data().unwrap()
    }

    fn auth(&mut self, action: &str, data: Value) -> Value {
        self.call(SubProto::AUTH, NodeId::NONE, action, data)
    }

    fn manage(&mut self, target: NodeId, action: &str) -> Value {
        self.call(SubProto::MANAGEMENT, target, action, json!({"name": "root"}))["code"].take()
    }

    /// Sends file data, which hubs do not read.
    fn tell(&mut self, target: NodeId, mark: u8) {
        self.send((Major::Msg, SubProto::FILE), target, vec![2, mark]);
    }
}

#[test]
fn an_address_that_keeps_failing_is_slowed_and_its_valid_devices_get_in() {
    let (state, key, false_key) =
        (TempDir::new().unwrap(), DeviceKey::generate(), DeviceKey::generate());
    let root = hub(&state, "root", None, &[]);
    let edge = hub(&state, "edge", Some(&root), &[]);
    for (hub, name) in [(&root, "a"), (&edge, "b")] {
        let node = Peer::behind_nat(hub).register(name, &key).node;
        let log_in = |key: &DeviceKey| {
            let started = Instant::now();
            let reply = Peer::behind_nat(hub).auth("login", json!(key.login(name, node, "")));
            (reply["code"].clone(), started.elapsed() >= Duration::from_secs(1))
        };
        std::thread::scope(|threads| {
            let fail = |_| threads.spawn(|| [(); 2].map(|()| log_in(&false_key)));
            let failing: Vec<_> = (0..45).map(fail).collect();
            while hub.handle().control.refused_logins.get() < 45 {
                std::thread::sleep(Duration::from_millis(10));
            }
            assert_eq!(log_in(&key).0, 1);
            Peer::behind_nat(hub).register(&format!("new-{name}"), &DeviceKey::generate());
            let failures: Vec<_> = failing.into_iter().flat_map(|it| it.join().unwrap()).collect();
            assert!(failures.iter().all(|(code, _)| *code == 4001), "{failures:?}");
            assert!(failures.iter().filter(|(_, delayed)| *delayed).count() >= 30);
        });
    }
}

#[test]
fn a_role_with_no_permissions_neither_lists_nor_broadcasts() {
    let state = TempDir::new().unwrap();
    let root = hub(&state, "root", None, &[]);
    let edge = hub(&state, "edge", Some(&root), &[]);
    for (hub, name) in [(&root, "a"), (&edge, "b")] {
        let [mut guest, mut other] =
            ["guest", "other"].map(|it| Peer::registered(hub, &format!("{it}-{name}")));
        assert_eq!(guest.manage(NodeId::NONE, "list_nodes"), 1);
        guest.tell(NodeId::NONE, 1);
        assert_eq!(other.read().payload[1], 1);

        root.reload(&settings(&[("auth.node_roles", &format!("{}:none", guest.node))])).unwrap();
        while guest.auth("get_perms", json!({"node_id": guest.node}))["role"] != "none" {}
        for action in ["list_nodes", "list_subtree", "find_node", "node_info", "config_get"] {
            for target in [NodeId::NONE, NodeId::ROOT, other.node] {
                assert_eq!(guest.manage(target, action), 403, "{action} to {target}");
            }
        }
        for query in
            [json!({"node_id": other.node}), json!({"device_id": "root"}), json!({"node_id": 99})]
        {
            assert_eq!(guest.auth("get_perms", query)["code"], 4403);
        }
        guest.tell(NodeId::NONE, 2);
        guest.tell(other.node, 3);
        assert_eq!(other.read().payload[1], 3);
    }
}

#[test]
fn a_role_with_no_permissions_still_serves_those_that_it_allows_by_name() {
    let (state, folder) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let root = hub(&state, "root", None, &[("auth.node_roles", "3:none")]);
    let edge = hub(&state, "edge", Some(&root), &[]);
    let node = |hub: &Hub, name| Node::builder().hub(hub.address()).name(name).state(state.path());
    let nas = node(&edge, "nas").share(folder.path()).allow("friend").connect().unwrap();
    assert!(nas.id() == NodeId(3) && nas.nodes().is_err());
    std::fs::write(folder.path().join("f"), "text").unwrap();
    let may_read = |name| node(&root, name).connect().unwrap().stat(nas.id(), "f").is_ok();
    assert_eq!(["friend", "other"].map(may_read), [true, false]);
}

#[test]
fn each_copy_of_a_broadcast_counts_against_its_sender_alone() {
    let state = TempDir::new().unwrap();
    let root = hub(&state, "root", None, &[("limit.requests_per_sec", "4")]);
    let mut peers: Vec<_> = (0..9).map(|it| Peer::registered(&root, &format!("n{it}"))).collect();
    let started = Instant::now();
    (0..2).for_each(|mark| peers[0].tell(NodeId::NONE, mark));
    for peer in &mut peers[1..] {
        assert_eq!([peer.read().payload[1], peer.read().payload[1]], [0, 1]);
        assert_eq!(peer.manage(NodeId::NONE, "node_echo"), 1);
    }
    assert!(started.elapsed() >= Duration::from_secs(1));
    assert_eq!(peers[0].manage(NodeId::NONE, "node_echo"), 429);
}

#[test]
fn a_listing_counts_at_the_hub_that_answers_it() {
    let state = TempDir::new().unwrap();
    let root = hub(&state, "root", None, &[("limit.requests_per_sec", "2")]);
    let edge = hub(&state, "edge", Some(&root), &[]);
    // Registering alone makes no route above the edge, and the answers need one.
    let [mut greedy, mut other] = ["greedy", "other"].map(|name| {
        let key = DeviceKey::generate();
        let mut peer = Peer::over(TcpStream::connect(edge.address()).unwrap()).register(name, &key);
        assert_eq!(peer.auth("login", json!(key.login(name, peer.node, "")))["code"], 1);
        peer
    });
    assert!((0..100).any(|_| greedy.manage(NodeId::ROOT, "list_subtree") == 429));
    assert_eq!(other.manage(NodeId::ROOT, "list_subtree"), 1);
}
