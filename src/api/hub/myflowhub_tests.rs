//! A real hub against scripted peers with the habits of MyFlowHub's hub and desktop client.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use serde::Serialize;
use serde_json::{Value, json};

use crate::identity::DeviceKey;
use crate::wire::envelope::{self, Envelope};
use crate::wire::{Frame, Header, Major, NodeId, SubProto};
use crate::{Hub, Settings};

fn hub(parent: Option<&TcpListener>) -> (Hub, tempfile::TempDir) {
    let (state, mut settings) = (tempfile::tempdir().unwrap(), Settings::default());
    settings.set("auth.stock_hubs", "go").unwrap();
    settings.set("auth.register.require_approval", "false").unwrap();
    let hub = Hub::builder().listen("127.0.0.1:0").name("ours").state(state.path()).cores(1);
    let hub = parent.iter().fold(hub, |hub, parent| hub.parent(parent.local_addr().unwrap()));
    (hub.settings(settings).start().unwrap(), state)
}

fn enrolment(name: &str, key: &DeviceKey) -> Value {
    json!({"device_id": name, "pubkey": key.public().encode()})
}

struct Peer(TcpStream);

impl Peer {
    fn new(link: TcpStream) -> Self {
        link.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
        Self(link)
    }

    fn at(hub: &Hub) -> Self {
        Self::new(TcpStream::connect(hub.address()).unwrap())
    }

    fn write(&mut self, header: Header, payload: Vec<u8>) {
        self.0.write_all(&Frame::new(header, payload).encode()).unwrap();
    }

    fn read(&mut self, action: &str) -> (Header, Value) {
        let Frame { header, payload } = Frame::read_from(&mut self.0);
        let message = Envelope::parse(&payload).unwrap();
        assert_eq!(message.action, action);
        (header, message.data().unwrap())
    }

    fn ask(&mut self, action: &str, data: &impl Serialize) {
        let header = Header::new(Major::Cmd, SubProto::AUTH, NodeId::NONE, NodeId::NONE);
        self.write(header, envelope::encode(action, data));
    }

    fn call(&mut self, action: &str, data: &impl Serialize) -> Value {
        self.ask(action, data);
        self.read(&envelope::response_to(action)).1
    }

    /// Expects `action`, and answers under the request's own header, Major Cmd included.
    fn answer(&mut self, action: &str, reply: Value) -> Value {
        let (header, request) = self.read(action);
        self.write(header, envelope::encode(&envelope::response_to(action), &reply));
        request
    }
}

#[test]
fn register_takes_over_no_device_and_a_login_works_once() {
    let ((hub, _state), key) = (hub(None), DeviceKey::generate());
    assert_eq!(Peer::at(&hub).call("register", &enrolment("pc", &key))["node_id"], 2);
    let others = [enrolment("pc", &DeviceKey::generate()), json!({"device_id": "pc"})];
    for again in others.into_iter().chain([enrolment("pc", &key)]) {
        assert_eq!(Peer::at(&hub).call("register", &again)["code"], 4001);
    }
    let mut login = key.login("pc", NodeId(2), "");
    for code in [1, 4001] {
        assert_eq!(Peer::at(&hub).call("login", &login)["code"], code);
    }
    login.ts -= 86_400;
    login.sig = key.sign(&login.signed_text());
    let refusal = Peer::at(&hub).call("login", &login);
    assert!(refusal["msg"].as_str().unwrap().contains("clock"), "{refusal}");
}

#[test]
fn a_named_myflowhub_hub_registers_twice_without_a_key_and_gets_routes_for_its_devices() {
    let ((hub, _state), key) = (hub(None), DeviceKey::generate());
    assert_eq!(Peer::at(&hub).call("register", &json!({"device_id": "other"}))["code"], 400);
    let [_, mut go] = [(); 2].map(|()| {
        let mut go = Peer::at(&hub);
        assert_eq!(go.call("register", &json!({"device_id": "go"}))["node_id"], 2);
        go
    });
    assert_eq!(go.call("assist_register", &enrolment("pc", &key))["node_id"], 3);

    // The desktop's answer, sent as a Cmd, stays ahead of its DATA.
    let mut desk = Peer::at(&hub);
    assert_eq!(desk.call("register", &enrolment("desk", &DeviceKey::generate()))["node_id"], 4);
    let answer = envelope::encode_after(&[1], "read_resp", &json!({"code": 1}));
    let frames = [(Major::Cmd, answer), (Major::Msg, vec![2; 100_000])];
    for (major, payload) in frames.clone() {
        desk.write(Header::new(major, SubProto::FILE, NodeId(4), NodeId(3)), payload);
    }
    assert!(frames.iter().all(|(_, payload)| Frame::read_from(&mut go.0).payload == payload));

    assert_eq!(go.call("assist_login", &key.login("pc", NodeId::NONE, ""))["device_id"], "pc");
    let login = key.login("pc", NodeId::NONE, "");
    let announcement = json!({"node_id": 3, "device_id": "pc", "hub_id": 1, "device_alg": "ES256",
        "pubkey": key.public().encode(), "device_ts": login.ts, "device_nonce": login.nonce,
        "device_sig": login.sig});
    assert_eq!(go.call("up_login", &announcement)["code"], 1);
}

#[test]
fn beneath_a_myflowhub_hub_it_logs_in_again_after_each_registration_and_withdraws_nothing() {
    let (listener, key) = (TcpListener::bind("127.0.0.1:0").unwrap(), DeviceKey::generate());
    let (hub, _state) = hub(Some(&listener));
    let mut go = Peer::new(listener.accept().unwrap().0);
    let ours = json!({"code": 1, "device_id": "ours", "node_id": 2, "hub_id": 1});
    for reply in [json!({"code": 400}), ours.clone(), ours.clone()] {
        go.answer("login", reply);
    }
    go.answer("assist_query_credential", ours.clone());

    let mut pc = Peer::at(&hub);
    let known = json!({"code": 1, "device_id": "pc", "node_id": 3, "hub_id": 1});
    pc.ask("register", &enrolment("pc", &key));
    go.answer("assist_query_credential", json!({"code": 4001}));
    go.answer("assist_register", known.clone());
    assert_eq!(go.answer("login", ours)["device_id"], "ours");
    assert_eq!(pc.read("register_resp").1["hub_id"], 2);

    for _ in 0..2 {
        pc = Peer::at(&hub);
        pc.ask("login", &key.login("pc", NodeId(3), ""));
        assert_eq!(go.answer("assist_login", known.clone())["device_id"], "pc");
        assert_eq!(pc.read("login_resp").1["code"], 1);
    }
}

#[test]
fn only_the_roots_key_takes_a_snapshot_and_a_role_without_permissions_lists_no_roles() {
    let (hub, state) = hub(None);
    let mut settings = Settings::default();
    settings.set("auth.role_perms", "guest:").unwrap();
    settings.set("auth.node_roles", "2:admin;3:guest").unwrap();
    let [mut admin, mut guest, mut node] = ["admin", "guest", "node"].map(|name| {
        let mut peer = Peer::at(&hub);
        assert_eq!(peer.call("register", &enrolment(name, &DeviceKey::generate()))["code"], 1);
        peer
    });
    hub.reload(&settings).unwrap();
    assert_eq!(guest.call("list_roles", &json!({}))["code"], 4403);
    assert_eq!(node.call("list_roles", &json!({}))["total"], 4);
    assert_eq!(admin.call("snapshot_registry", &json!({"actor": 1}))["code"], 4403);
    assert!(!state.path().join("hubs/ours/snapshot.db").exists());
    assert_eq!(admin.call("revoke", &json!({"device_id": "node", "node_id": 3}))["code"], 409);
    assert_eq!(admin.call("revoke", &json!({"device_id": "guest", "node_id": 3}))["code"], 1);
}
