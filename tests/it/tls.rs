//! `tls://` links, between nodes and hubs and between hubs.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use ringhaul::{Hub, Node, Settings};

use crate::proxy::{Proxy, Way};
use crate::rig::{Daemon, Ran, Rig, content, wait_for};

pub const TLS: [&str; 2] = ["--listen", "tls://127.0.0.1:0"];
pub const PLAIN: [&str; 2] = ["--listen", "127.0.0.1:0"];
pub const OWN_CERTIFICATE: [&str; 4] =
    ["--set", "tls.cert_file=cert.pem", "--set", "tls.key_file=key.pem"];

pub fn host_and_port(hub: &Daemon) -> &str {
    hub.address().split('/').nth(2).unwrap()
}

/// Writes `ca.pem` for a new authority, and `cert.pem` and `key.pem` for `localhost`.
pub fn certify(rig: &Rig) {
    let mut authority = CertificateParams::default();
    authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    authority.distinguished_name.push(rcgen::DnType::CommonName, "test authority");
    let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate().unwrap()).unwrap();
    let (key, leaf) = (KeyPair::generate().unwrap(), CertificateParams::new(["localhost".into()]));
    rig.write("ca.pem", authority.pem());
    rig.write("cert.pem", leaf.unwrap().signed_by(&key, &authority).unwrap().pem());
    rig.write("key.pem", key.serialize_pem());
}

/// The words of the command that `admin permit` prints, without the program's name.
fn permit_command(rig: &Rig, more: &[&str]) -> Vec<String> {
    let words = [&["admin", "permit", "--name", "root", "--json"], more].concat();
    let issued = Ran::of(&mut rig.command(&words)).json();
    issued[0]["command"].as_str().unwrap().split(' ').skip(1).map(String::from).collect()
}

#[test]
fn large_files_cross_tls_and_plain_links_in_every_mix() {
    let bytes = content((12 << 20) + 17);
    for io in ["auto", "epoll"] {
        let (rig, io) = (Rig::new(), ["--io", io]);
        rig.write("f", &bytes);
        let root = rig.hub("root", &[TLS, PLAIN, io].concat());
        let leaf = rig.child("leaf", &root, &[PLAIN, io].concat());
        let plain = root.hello["listen"][1].as_str().unwrap();
        let _nodes = [rig.serve(&root, "near", &io), rig.serve(&leaf, "far", &io)];
        for (from, node, chunk) in [
            (root.address(), "near", "8M"),
            (root.address(), "far", "3K"),
            (plain, "near", "256K"),
            (plain, "far", "2M"),
        ] {
            let (flags, to) = (["--hub", from, "--chunk-bytes", chunk], format!("{node}:{chunk}"));
            rig.run(&root, &[&["send", "f", &to], &flags[..], &io].concat()).ok();
            rig.run(&root, &[&["get", &format!("{to}/f"), chunk], &flags[..], &io].concat()).ok();
            assert!(rig.holds(&format!("{chunk}/f"), &bytes));
        }
    }
}

#[test]
fn a_tls_link_that_is_slower_than_its_sender_loses_nothing() {
    let (rig, bytes) = (Rig::new(), content(16 << 20));
    let hub = rig.hub("hub", &[PLAIN, TLS].concat());
    let proxy = Proxy::to(hub.hello["listen"][1].as_str().unwrap());
    proxy.limit(Way::Down, 20 << 20);
    let _nas = rig.serve(&hub, "nas", &["--hub", proxy.address()]);
    rig.write("f", &bytes);
    rig.run(&hub, &["send", "f", "nas:", "--set", "link.data_connections=0"]).ok();
    assert!(rig.holds("nas/f", &bytes) && proxy.connections() == 1);
}

#[test]
fn permits_pin_a_generated_certificate_that_is_private_and_outlives_a_restart() {
    let rig = Rig::new();
    let flags = [PLAIN, TLS, ["--set", "auth.register.require_approval=true"]].concat();
    let root = rig.hub("root", &flags);
    let pinned = root.hello["listen"][1].as_str().unwrap().to_owned();
    let file = rig.at("state/hubs/root/tls.v1.pem").metadata().unwrap();
    assert_eq!(file.permissions().mode() & 0o777, 0o600);
    let (node, hub) = (permit_command(&rig, &["nas"]), permit_command(&rig, &["--role", "hub"]));
    assert!(pinned.contains("/sha256=") && node[2] == pinned && hub[2] == pinned);
    let nas = rig.daemon(rig.command(&node));
    let mut child = rig.command(&hub);
    child.args(PLAIN);
    rig.daemon(child).wait_for_log("joined the parent");
    root.kill();
    let _root = rig.hub("root", &["--listen", &pinned]);
    nas.wait_for_log("connected again");
    assert_eq!(permit_command(&rig, &[])[2], pinned);
}

#[test]
fn a_wrong_pin_or_scheme_is_named() {
    let rig = Rig::new();
    let (hub, other) = (rig.hub("hub", &[TLS, PLAIN].concat()), rig.hub("other", &TLS));
    let dial = |address: &str| rig.run(&hub, &["nodes", "--hub", address]);
    let (port, plain) = (host_and_port(&hub), hub.hello["listen"][1].as_str().unwrap());
    dial(port).fails(1, "it listens with TLS");
    hub.wait_for_log("it must dial with tls://");
    dial(&other.address().replace(host_and_port(&other), port)).fails(1, "not the pinned one");
    dial(&format!("tls://{port}")).fails(1, "no trusted authority");
    dial(&hub.address().replace(port, plain)).fails(1, "leave out tls://");
    dial(&hub.address()[..60]).fails(2, "64 hex digits");
    dial(hub.address()).ok();
}

#[test]
fn an_operators_certificate_is_checked_by_authority_and_name() {
    let rig = Rig::new();
    certify(&rig);
    let root = rig.hub("root", &[&TLS[..], &OWN_CERTIFICATE].concat());
    let named = root.address().replace("127.0.0.1", "localhost");
    assert!(!named.contains("sha256") && permit_command(&rig, &[])[2] == named);
    let trusting = ["nodes", "--set", "tls.ca_file=ca.pem", "--hub"];
    rig.run(&root, &[&trusting[..], &[&named]].concat()).ok();
    rig.run(&root, &[&trusting[..], &[root.address()]].concat()).fails(1, "not valid for name");
    let mut by_system = rig.client(&root, &["nodes", "--hub", &named]);
    Ran::of(&mut by_system).fails(1, "tls.ca_file");
    Ran::of(by_system.env("SSL_CERT_FILE", "ca.pem")).ok();
}

#[test]
fn an_operators_self_signed_certificate_is_pinned() {
    let (rig, made) = (Rig::new(), rcgen::generate_simple_self_signed(["a.test".into()]).unwrap());
    rig.write("cert.pem", made.cert.pem());
    rig.write("key.pem", made.signing_key.serialize_pem());
    let root = rig.hub("root", &[&TLS[..], &OWN_CERTIFICATE].concat());
    rig.run(&root, &["nodes", "--hub", &permit_command(&rig, &[])[2]]).ok();
}

#[test]
fn a_bad_pem_file_is_named_with_its_fault() {
    let rig = Rig::new();
    let read = |name| std::fs::read_to_string(rig.at(name)).unwrap();
    let words = [&["hub"], &TLS[..], &OWN_CERTIFICATE].concat();
    let start = || Ran::of(&mut rig.command(&words));
    start().fails(1, "cannot read tls.cert_file cert.pem");
    certify(&rig);
    let older_key = read("key.pem");
    certify(&rig);
    let (cert, key) = (read("cert.pem"), read("key.pem"));
    for (cert, key, fault) in [
        (&*key, &*key, "cert.pem holds no certificate"),
        (&cert, &cert, "key.pem holds no unencrypted private key"),
        (&cert[..200], &key, "cert.pem is cut short"),
        (&cert.replacen("MII", "M!I", 1), &key, "cert.pem is damaged"),
        (&cert, &older_key, "key.pem is not the key of the first certificate"),
    ] {
        rig.write("cert.pem", cert);
        rig.write("key.pem", key);
        start().fails(1, fault);
    }
    rig.write("cert.pem", format!("\u{feff}{key}{cert}").replace('\n', "\r\n"));
    let hub = rig.hub("hub", &[&TLS[..], &OWN_CERTIFICATE[..2]].concat());
    rig.run(&hub, &["nodes", "--set", "tls.ca_file=key.pem"]).fails(1, "holds no certificate");
}

#[test]
fn stalled_handshakes_hold_up_nobody_and_are_closed() {
    let rig = Rig::new();
    let hub =
        rig.hub("hub", &[TLS, ["--cores", "1"], ["--set", "hub.login_timeout_sec=2"]].concat());
    let stalled = [&[][..], &[22], &[22, 3, 1, 1, 0, 1]].map(|start| {
        let mut socket = TcpStream::connect(host_and_port(&hub)).unwrap();
        socket.write_all(start).unwrap();
        socket
    });
    rig.run(&hub, &["nodes"]).ok();
    for mut socket in stalled {
        socket.set_read_timeout(Some(std::time::Duration::from_secs(30))).unwrap();
        assert_eq!(socket.read(&mut [0]).unwrap(), 0);
    }
}

#[test]
fn connections_count_against_the_limit_from_the_accept_and_hold_one_descriptor() {
    const LIMIT: usize = 20;
    const TOLD_WHY: usize = 64;
    let rig = Rig::new();
    let limits = [["--set", "limit.links=20"], ["--set", "hub.login_timeout_sec=1h"]].concat();
    let hub = rig.hub("hub", &[&TLS[..], &limits].concat());
    let descriptors = || {
        let all = std::fs::read_dir(format!("/proc/{}/fd", hub.child.id())).unwrap();
        let targets = all.filter_map(|entry| entry.ok()?.path().read_link().ok());
        targets.filter(|target| target.to_string_lossy().starts_with("socket:")).count()
    };
    let connect = |_| TcpStream::connect(host_and_port(&hub)).unwrap();
    let before = descriptors();
    let mut idle: Vec<_> = (0..LIMIT).map(connect).collect();
    rig.run(&hub, &["nodes"]).fails(1, "limit.links");
    wait_for("one descriptor each", || descriptors() == before + LIMIT);

    idle.extend((LIMIT..300).map(connect));
    for socket in &mut idle[LIMIT + TOLD_WHY..] {
        socket.set_read_timeout(Some(std::time::Duration::from_secs(30))).unwrap();
        assert_eq!(socket.read(&mut [0]).unwrap(), 0);
    }
    wait_for("the rest to be closed", || descriptors() == before + LIMIT + TOLD_WHY);

    // A handshake that fails gives its place back, as one that is given up does.
    idle[0].write_all(b"not a TLS record").unwrap();
    idle.truncate(LIMIT);
    wait_for("room", || rig.run(&hub, &["nodes"]).code == 0);
}

#[test]
fn a_reloaded_certificate_serves_new_links_and_leaves_open_ones() {
    let rig = Rig::new();
    certify(&rig);
    let mut settings = Settings::default();
    for name in ["ca", "cert", "key"] {
        let path = rig.at(&format!("{name}.pem"));
        settings.set(&format!("tls.{name}_file"), path.to_str().unwrap()).unwrap();
    }
    let hub = Hub::builder().name("root").listen(TLS[1]).state(rig.at("state"));
    let hub = hub.settings(settings.clone()).start().unwrap();
    let node = Node::builder().hub(hub.public_url()).state(rig.at("state")).settings(settings);
    let early = node.clone().name("early").share(rig.at("early")).connect().unwrap();
    rig.write("key.pem", "half written");
    assert!(hub.reload(&Settings::default()).is_err() && node.clone().connect().is_ok());
    certify(&rig);
    assert!(node.clone().connect().is_err());
    hub.reload(&Settings::default()).unwrap();
    assert_eq!(node.connect().unwrap().resolve("early").unwrap(), early.resolve("early").unwrap());
    assert_eq!(permit_command(&rig, &[])[2], hub.public_url());
}

#[test]
fn a_public_hub_without_tls_says_what_that_exposes_and_how_to_admit() {
    let rig = Rig::new();
    let (out, log) = (rig.at("out"), rig.at("log"));
    let mut command = rig.command(&["hub", "--name", "root", "--listen", "0.0.0.0:0"]);
    command.args(TLS).stdout(std::fs::File::create(&out).unwrap());
    let child = command.stderr(std::fs::File::create(&log).unwrap()).spawn().unwrap();
    let hub = Daemon { child, hello: serde_json::Value::Null, log };
    let welcome = || std::fs::read_to_string(&out).unwrap();
    wait_for("the welcome", || welcome().contains("ringhaul admin permit --state"));
    assert_eq!(hub.log().matches("has no TLS: anyone on the path can read").count(), 1);
    let address = &permit_command(&rig, &[])[2];
    assert!(!address.starts_with("tls://") && !address.starts_with("0.0.0.0"), "{address}");
    assert!(welcome().contains(&format!("--hub {address}")));
}

#[test]
fn a_device_that_has_been_here_logs_in_with_its_look_up_and_falls_back_if_it_remembers_wrongly() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &["--listen", "tls://127.0.0.1:0", "--http", "127.0.0.1:0"]);
    let messages = || {
        let count = || crate::monitoring::metric(&hub, "control_latency_seconds_count");
        let before = count();
        rig.run(&hub, &["nodes"]).ok();
        count() - before
    };
    messages();
    let (fewest, folder) = (messages(), rig.at("state/cache/lookups"));
    let file = std::fs::read_dir(folder).unwrap().next().unwrap().unwrap().path();
    let remembered = std::fs::read_to_string(&file).unwrap();
    let wrong = [
        ("\"hub\":1", "\"hub\":7"),
        ("\"device\":2", "\"device\":1"),
        ("\"tree\":\"", "\"tree\":\"x"),
        ("{", ""),
    ];
    for (right, wrong) in wrong {
        std::fs::write(&file, remembered.replace(right, wrong)).unwrap();
        assert!(messages() > fewest, "{wrong}");
        assert_eq!(std::fs::read_to_string(&file).unwrap(), remembered);
    }
    assert!(!hub.log().contains("refused"), "{}", hub.log());
}
