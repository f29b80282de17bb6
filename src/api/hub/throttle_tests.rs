//! A real hub with closed registration, and an address that guesses permits.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::identity::DeviceKey;
use crate::plane::Transport;
use crate::wire::envelope::{self, Envelope};
use crate::wire::{Frame, Header, Major, NodeId, SubProto, admin};
use crate::{Hub, Settings};

/// On loopback, but the hub takes it for a link from an address elsewhere.
fn link_behind_nat(hub: &Hub, host: u8) -> TcpStream {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let link = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let transport = Transport::tcp(listener.accept().unwrap().0).unwrap();
    hub.handle().relay.admit(transport, ([192, 0, 2, host], 1).into());
    link
}

fn call(link: &mut TcpStream, action: &str, data: Value) -> Value {
    let header = Header::new(Major::Cmd, SubProto::AUTH, NodeId::NONE, NodeId::NONE);
    link.set_read_timeout(Some(Duration::from_secs(20))).unwrap();
    link.write_all(&Frame::new(header, envelope::encode(action, &data)).encode()).unwrap();
    Envelope::parse(&Frame::read_from(link).payload).unwrap().data().unwrap()
}

fn register(link: &mut TcpStream, name: &str, permit: &Value) -> Value {
    let key = DeviceKey::generate().public().encode();
    let request = json!({"device_id": name, "pubkey": key, "join_permit": permit});
    call(link, "register", request)["code"].take()
}

#[test]
fn a_permit_admits_one_device_from_an_address_that_is_throttled() {
    let (state, mut settings) = (TempDir::new().unwrap(), Settings::default());
    settings.set("auth.default_role", "admin").unwrap();
    let hub = Hub::builder().listen("127.0.0.1:0").name("root").state(state.path()).cores(1);
    let hub = hub.settings(settings.clone()).start().unwrap();
    let mut issuer = TcpStream::connect(hub.address()).unwrap();
    assert_eq!(register(&mut issuer, "issuer", &json!("")), 1);
    settings.set("auth.register.require_approval", "true").unwrap();
    hub.reload(&settings).unwrap();

    // A failure is forgiven each second, so on a slow machine a round may miss the throttle.
    let admitted_while_throttled = (1..20).any(|round| {
        let permit = call(&mut issuer, admin::ISSUE_PERMIT, json!({}))["permit"].take();
        let join = |name: &str, permit| register(&mut link_behind_nat(&hub, round), name, permit);
        let guess = json!("0".repeat(32));
        (0..31).for_each(|_| assert_eq!(join("guesser", &guess), 4001));
        assert_eq!(join(&format!("newcomer-{round}"), &permit), 1);
        // Nothing has failed since, so if this refusal is delayed, the address was throttled then.
        let started = Instant::now();
        assert_eq!(join("second", &permit), 4001);
        started.elapsed() >= Duration::from_secs(1)
    });
    assert!(admitted_while_throttled);
}
