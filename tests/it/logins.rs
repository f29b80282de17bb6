//! A login is good at one hub of one tree, and only the holder of a key gets in.

use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, ClientConnection, ServerConfig, ServerConnection, StreamOwned};
use serde_json::{Value, json};

use crate::proxy::Proxy;
use crate::rig::{Daemon, Ran, Rig, wait_for};
use crate::tls::{OWN_CERTIFICATE, PLAIN, TLS, certify, host_and_port};
use crate::wire::{Key, call, connect, data_of, frame_of, is_logged_in, list, read_frame};

const TRUST: [&str; 2] = ["--set", "tls.ca_file=ca.pem"];
const CLOSED: [&str; 2] = ["--set", "auth.register.require_approval=true"];

trait Stream: Read + Write {}
impl<T: Read + Write> Stream for T {}

#[allow(deprecated, reason = "it is the provider that the product uses")]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::aws_lc_rs::default_provider().into()
}

fn encrypt(rig: &Rig, link: TcpStream) -> Box<dyn Stream> {
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(rig.at("ca.pem")).unwrap()).unwrap();
    let config = ClientConfig::builder_with_provider(provider());
    let config = config
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots)
        .with_no_client_auth();
    let session = ClientConnection::new(config.into(), "localhost".try_into().unwrap());
    Box::new(StreamOwned::new(session.unwrap(), link))
}

/// A hub of somebody else's, or an operator's proxy.
struct Middle<'a> {
    rig: &'a Rig,
    listener: TcpListener,
}

impl<'a> Middle<'a> {
    fn new(rig: &'a Rig) -> Self {
        Self { rig, listener: TcpListener::bind("127.0.0.1:0").unwrap() }
    }

    fn host(&self) -> String {
        format!("localhost:{}", self.listener.local_addr().unwrap().port())
    }

    /// Runs a command of `client` against it, and lets `talk` have the link.
    fn dialled<T>(&self, tls: bool, talk: impl FnOnce(&mut Box<dyn Stream>) -> T) -> T {
        let address = format!("{}{}", if tls { "tls://" } else { "" }, self.host());
        let words = ["nodes", "--name", "client", "--hub", &address, TRUST[0], TRUST[1]];
        std::thread::scope(|threads| {
            threads.spawn(|| Ran::of(&mut self.rig.command(&words)));
            let link = self.listener.accept().unwrap().0;
            if !tls {
                return talk(&mut (Box::new(link) as _));
            }
            let chain = vec![CertificateDer::from_pem_file(self.rig.at("cert.pem")).unwrap()];
            let key = PrivateKeyDer::from_pem_file(self.rig.at("key.pem")).unwrap();
            let config = ServerConfig::builder_with_provider(provider());
            let config = config
                .with_safe_default_protocol_versions()
                .unwrap()
                .with_no_client_auth()
                .with_single_cert(chain, key);
            let session = ServerConnection::new(Arc::new(config.unwrap())).unwrap();
            talk(&mut (Box::new(StreamOwned::new(session, link)) as _))
        })
    }

    /// Passes the look-up and the login on to `hub`, and gives its verdict.
    fn passes_on(&self, tls: bool, mut hub: Box<dyn Stream>) -> Value {
        self.dialled(tls, |device| {
            let [_, verdict] = [(); 2].map(|()| {
                hub.write_all(&read_frame(device).unwrap()).unwrap();
                let answer = read_frame(&mut hub).unwrap();
                device.write_all(&answer).unwrap();
                data_of(&answer)
            });
            verdict
        })
    }

    /// Answers the look-up as it likes, and gives the login that the device then signs.
    fn obtains_login(&self, answer: &Value) -> Value {
        self.dialled(false, |device| {
            let lookup = read_frame(device).unwrap();
            device.write_all(&frame_of(&lookup, "login_resp", answer)).unwrap();
            data_of(&read_frame(device).unwrap())
        })
    }
}

fn plain_port(hub: &Daemon) -> &str {
    hub.hello["listen"][1].as_str().unwrap()
}

fn enrol_over_tls(rig: &Rig, hub: &Daemon) {
    let address = hub.address().replace("127.0.0.1", "localhost");
    rig.run(hub, &["nodes", "--hub", &address, TRUST[0], TRUST[1]]).ok();
}

fn admin(rig: &Rig, words: &[&str]) -> Value {
    let words = [&["admin"], words, &["--name", "root", "--json"]].concat();
    Ran::of(&mut rig.command(&words)).json().remove(0)
}

fn register(link: &mut TcpStream, name: &str, key: &Key, permit: &Value) -> Value {
    let permit = permit.as_str().unwrap_or_default();
    call(
        link,
        "register",
        &json!({"device_id": name, "pubkey": key.public(), "join_permit": permit}),
    )
}

#[test]
fn a_hub_that_a_device_dials_cannot_log_in_to_the_devices_own_hub() {
    let rig = Rig::new();
    certify(&rig);
    let root = rig.hub("root", &[&TLS[..], &PLAIN, &OWN_CERTIFICATE].concat());
    let edge = rig.hub("edge", &["--parent", plain_port(&root)]);
    edge.wait_for_log("joined the parent");
    enrol_over_tls(&rig, &root);
    let middle = Middle::new(&rig);
    for tls in [true, false] {
        let links: [Box<dyn Stream>; 3] = [
            encrypt(&rig, connect(host_and_port(&root))),
            Box::new(connect(plain_port(&root))),
            Box::new(connect(edge.address())),
        ];
        for link in links {
            assert_eq!(middle.passes_on(tls, link)["code"], 4001);
        }
    }
    // Dialled directly, its unencrypted ports still take the device.
    rig.run(&root, &["nodes", "--hub", plain_port(&root)]).ok();
    rig.run(&edge, &["nodes"]).ok();
}

#[test]
fn posing_as_an_older_hub_or_a_myflowhub_one_gains_nothing() {
    let rig = Rig::new();
    certify(&rig);
    let root = rig.hub("root", &[&TLS[..], &OWN_CERTIFICATE].concat());
    enrol_over_tls(&rig, &root);
    let middle = Middle::new(&rig);
    let mut link = encrypt(&rig, connect(host_and_port(&root)));
    let challenge = call(&mut link, "login", &json!({"lookup": "client"}))["challenge"].take();
    let older = json!({"code": 4001, "app": "ringhaul", "node_id": 2, "challenge": challenge});
    let without_challenge = json!({"code": 4001, "app": "ringhaul", "node_id": 2});
    for answer in [older, without_challenge, json!({"code": 400})] {
        let verdict = call(&mut link, "login", &middle.obtains_login(&answer));
        assert!(verdict["code"] == 4001 && !is_logged_in(&mut link), "{verdict}");
    }
}

#[test]
fn a_child_hub_cannot_announce_a_login_that_was_made_for_another_hub() {
    let rig = Rig::new();
    let root = rig.hub("root", &["--set", "auth.stock_hubs=go"]);
    rig.run(&root, &["nodes"]).ok();
    let mut child = connect(root.address());
    assert_eq!(call(&mut child, "register", &json!({"device_id": "go"}))["code"], 1);
    let middle = Middle::new(&rig);
    let login = middle.dialled(false, |device| {
        let mut root = connect(root.address());
        root.write_all(&read_frame(device).unwrap()).unwrap();
        device.write_all(&read_frame(&mut root).unwrap()).unwrap();
        data_of(&read_frame(device).unwrap())
    });
    let announcement = json!({"node_id": login["node_id"], "device_id": "client", "device_alg": "ES256",
        "device_ts": login["ts"], "device_nonce": login["nonce"], "device_sig": login["sig"]});
    assert_eq!(call(&mut child, "up_login", &announcement)["code"], 4001);
}

#[test]
fn an_operators_proxy_passes_logins_on_and_once_it_is_listed_no_other_does() {
    let rig = Rig::new();
    certify(&rig);
    let (proxy, other) = (Middle::new(&rig), Middle::new(&rig));
    let through = |middle: &Middle, hub: &Daemon| {
        middle.passes_on(true, Box::new(connect(hub.address())))["code"].take()
    };
    let hub = rig.hub("root", &[]);
    rig.run(&hub, &["nodes"]).ok();
    assert_eq!(through(&proxy, &hub), 1);
    drop(hub);

    let hub = rig.hub("root", &["--set", &format!("auth.hub_addresses={}", proxy.host())]);
    assert_eq!([&proxy, &other].map(|middle| through(middle, &hub)), [1, 4001]);
    let nat = Proxy::to(hub.address());
    rig.run(&hub, &["nodes", "--hub", nat.address()]).fails(1, "auth.hub_addresses");
}

#[test]
fn a_login_without_a_challenge_works_at_one_hub_of_the_tree_only() {
    let (rig, key) = (Rig::new(), Key::new(1));
    let root = rig.hub("root", &[]);
    let (left, right) = (rig.child("left", &root, &[]), rig.child("right", &root, &[]));
    let node = register(&mut connect(root.address()), "desk", &key, &Value::Null)["node_id"].take();
    for hubs in [[&left, &right, &root], [&root, &left, &right]] {
        let login = key.login("desk", &node);
        let codes = hubs.map(|hub| {
            wait_for("it to go offline", || !rig.run(&root, &["nodes"]).ok().contains("desk"));
            call(&mut connect(hub.address()), "login", &login)["code"].take()
        });
        assert_eq!(codes, [1, 4001, 4001]);
    }
}

#[test]
fn a_setting_refuses_logins_that_name_no_hub_throughout_the_tree() {
    let (rig, key) = (Rig::new(), Key::new(1));
    let root = rig.hub("root", &["--set", "auth.require_bound_logins=true"]);
    let edge = rig.child("edge", &root, &[]);
    for (hub, name) in [(&root, "near"), (&edge, "far")] {
        let mut link = connect(hub.address());
        let node = register(&mut link, name, &key, &Value::Null)["node_id"].take();
        assert_eq!(call(&mut link, "login", &key.login(name, &node))["code"], 4001);
        assert!(!is_logged_in(&mut link));
        rig.run(hub, &["nodes"]).ok();
    }
}

#[test]
fn an_approval_lets_in_only_the_holder_of_the_key() {
    let rig = Rig::new();
    let root = rig.hub("root", &CLOSED);
    let permit = admin(&rig, &["permit", "edge", "--role", "hub"])["permit"].take();
    let edge = rig.child("edge", &root, &["--permit", permit.as_str().unwrap()]);
    for (hub, name, key) in [(&root, "near", Key::new(1)), (&edge, "far", Key::new(2))] {
        let waiting = register(&mut connect(hub.address()), name, &key, &Value::Null);
        admin(&rig, &["approve", waiting["request_id"].as_str().unwrap(), "--role", "admin"]);
        let mut link = connect(hub.address());
        let enrolled = register(&mut link, name, &key, &Value::Null);
        assert!(enrolled["code"] == 1 && !is_logged_in(&mut link), "{enrolled}");
        assert_eq!(
            call(&mut link, "login", &key.login(name, &enrolled["node_id"]))["role"],
            "admin"
        );
    }
}

#[test]
fn showing_another_devices_public_key_logs_nobody_in() {
    let (rig, key) = (Rig::new(), Key::new(1));
    let hub = rig.hub("root", &[]);
    let join = |name| {
        let mut link = connect(hub.address());
        let node = register(&mut link, name, &key, &Value::Null)["node_id"].take();
        (is_logged_in(&mut link), node)
    };
    let ((owner, node), (twin, _)) = (join("owner"), join("twin"));
    assert!(owner && twin, "a key that has signed nothing gives no rights");
    assert_eq!(call(&mut connect(hub.address()), "login", &key.login("owner", &node))["code"], 1);
    assert!(!join("stranger").0);
}

#[test]
fn nor_does_showing_a_key_that_a_role_names_or_that_a_later_device_has_signed_with() {
    let (rig, [named, shared]) = (Rig::new(), [1, 2].map(Key::new));
    let hub =
        rig.hub("root", &["--set", &format!("auth.node_roles={}:admin", named.fingerprint())]);
    let join = |name, key| {
        let mut link = connect(hub.address());
        let node = register(&mut link, name, key, &Value::Null)["node_id"].take();
        (is_logged_in(&mut link), node)
    };
    assert!(!join("first", &named).0 && !join("second", &named).0);
    let (_, (_, node)) = (join("squatter", &shared), join("owner", &shared));
    assert_eq!(
        call(&mut connect(hub.address()), "login", &shared.login("owner", &node))["code"],
        1
    );
    assert!(!join("stranger", &shared).0);
}

#[test]
fn a_nameless_permit_takes_neither_a_revoked_name_nor_one_that_has_a_permit() {
    let rig = Rig::new();
    let hub = rig.hub("root", &CLOSED);
    let enrol = |name, seed, permit: &Value| {
        register(&mut connect(hub.address()), name, &Key::new(seed), permit)["code"].take()
    };
    let permit = |words: &[&str]| admin(&rig, &[&["permit"], words].concat())["permit"].take();
    assert_eq!(enrol("lost", 1, &permit(&["lost"])), 1);
    admin(&rig, &["revoke", "lost"]);
    let (named, nameless) = (permit(&["nas"]), permit(&[]));
    assert_eq!(["lost", "nas", "other"].map(|name| enrol(name, 2, &nameless)), [4001, 4001, 1]);
    assert_eq!([enrol("nas", 3, &named), enrol("lost", 4, &permit(&["lost"]))], [1, 1]);
}

#[test]
fn a_stock_hubs_loopback_is_the_roots() {
    let rig = Rig::new();
    let root = rig.hub("root", &["--set", "auth.stock_hubs=go,other@127.0.0.1"]);
    let edge = rig.child("edge", &root, &[]);
    for name in ["go", "other"] {
        let join = |hub: &Daemon| {
            call(&mut connect(hub.address()), "register", &json!({"device_id": name}))
        };
        assert_eq!(join(&edge)["code"], 400);
        assert_eq!(join(&root)["role"], "hub");
        assert_eq!(join(&edge)["code"], 4001);
    }
}

#[test]
fn a_device_replaces_its_key_and_keeps_its_number_while_the_old_key_is_cut_off() {
    let rig = Rig::new();
    let root = rig.hub("root", &[]);
    let edge = rig.child("edge", &root, &[]);
    let nas = rig.serve(&edge, "nas", &[]);
    rig.write("thief/keys/nas.v1.pem", fs::read(rig.at("state/keys/nas.v1.pem")).unwrap());
    let as_thief = ["nodes", "--name", "nas", "--state", "thief"];
    rig.run(&root, &as_thief).ok();

    let replaced = rig.run(&edge, &["rekey", "--name", "nas", "--json"]).json().remove(0);
    assert_eq!(replaced["node"], nas.hello["node"]);
    for hub in [&root, &edge] {
        rig.run(hub, &as_thief).fails(1, "another key has this name");
    }
    fs::rename(rig.at("thief/keys/nas.v1.pem"), rig.at("thief/keys/other.v1.pem")).unwrap();
    rig.run(&root, &["nodes", "--name", "other", "--state", "thief"]).fails(1, "has been replaced");
    rig.write("f", "new");
    rig.run(&root, &["send", "f", "nas:", "--retry-for", "20"]).ok();

    rig.run(&root, &["rekey", "--name", "edge"]).ok();
    rig.run(&root, &["get", "nas:f", "back", "--retry-for", "20"]).ok();
    rig.run(&root, &["rekey", "--name", "root"]).fails(1, "not its own");
    rig.run(&root, &["rekey", "--name", "unknown"]).fails(1, "does not know");
}

#[test]
fn a_replacement_that_was_cut_short_or_made_in_another_tree_locks_nobody_out() {
    let rig = Rig::new();
    let (one, other) = (rig.hub("one", &[]), rig.hub("other", &[]));
    let rekey = |hub| rig.run(hub, &["rekey", "--json"]).json()[0]["fingerprint"].take();
    let works = || [&one, &other].map(|hub| rig.run(hub, &["nodes"]).ok());
    works();
    let new = rekey(&one);
    // As if it had been killed once the hub had taken the new key.
    let key = |suffix| rig.at(&format!("state/keys/client.v1.pem{suffix}"));
    fs::rename(key(""), key(".next")).unwrap();
    fs::rename(key(".former-1"), key("")).unwrap();
    works();
    assert_eq!([rekey(&one), rekey(&other)], [new.clone(), new]);
    fs::remove_file(key(".former-1")).unwrap();
    works();
}

#[test]
fn a_public_key_that_was_only_shown_has_none_of_its_holders_rights_on_a_share() {
    let (rig, key) = (Rig::new(), Key::new(1));
    let hub = rig.hub("root", &[]);
    let pin = json!({"device": "desk", "tree": "", "key": key.fingerprint()});
    rig.write("state/pins/nas.v1.json", json!({"version": 1, "pins": [pin]}).to_string());
    let nas = rig.serve(&hub, "nas", &["--allow", "desk"]);
    let mut link = connect(hub.address());
    let node = register(&mut link, "desk", &key, &Value::Null)["node_id"].take();
    assert_eq!(list(&mut link, &node, &nas.hello["node"])["code"], 403);
    assert_eq!(call(&mut link, "login", &key.login("desk", &node))["code"], 1);
    wait_for("its rights", || list(&mut link, &node, &nas.hello["node"])["code"] == 1);
}

#[test]
fn a_login_too_long_to_pass_up_is_refused_and_the_branch_stays_joined() {
    let (rig, key) = (Rig::new(), Key::new(1));
    let root = rig.hub("root", &[]);
    let edge = rig.child("edge", &root, &[]);
    let mut link = connect(edge.address());
    let node = register(&mut link, "desk", &key, &Value::Null)["node_id"].take();
    let login = key.login_with("desk", &node, &"n".repeat((16 << 20) - 300));
    assert_eq!(call(&mut link, "login", &login)["code"], 400);
    assert!(rig.run(&root, &["nodes"]).ok().contains("desk") && !edge.log().contains("lost"));
}
