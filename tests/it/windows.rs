//! What slow receivers leave in a hub's queues, and in the way of others.

use std::fs;
use std::io::Write;
use std::net::TcpStream;

use serde_json::{Value, json};

use crate::monitoring::metric;
use crate::rig::{Daemon, Rig, content, wait_for};
use crate::wire::{Key, call, connect, data_of, read_frame};

const MIB: f64 = (1 << 20) as f64;

/// Asks `node` for something as a ringhaul node would, grants all there is, and once it has the
/// answer reads no more.
fn stalled_receiver(hub: &Daemon, node: &Daemon, number: u8, mut pull: Value) -> TcpStream {
    let (mut link, key) = (connect(hub.address()), Key::new(number + 1));
    let device = json!({"device_id": format!("slow-{number}"), "pubkey": key.public()});
    let own = call(&mut link, "register", &device)["node_id"].as_u64().unwrap() as u32;
    pull["target"] = node.hello["node"].clone();
    pull["terms"] = json!({"hash": "blake3"});
    pull["abilities"] = json!({"probe": true, "durable": true, "window": 1 << 30});
    let (payload, mut header) =
        (format!("\x01{}", json!({"action": "read", "data": pull})), [0; 32]);
    header[..5].copy_from_slice(&[0x4d, 0x48, 2, 32, 5 * 4 + 3]);
    header[12..16].copy_from_slice(&own.to_be_bytes());
    header[19] = 1;
    header[28..].copy_from_slice(&(payload.len() as u32).to_be_bytes());
    link.write_all(&[&header, payload.as_bytes()].concat()).unwrap();
    let answer = data_of(&read_frame(&mut link).unwrap()[1..]);
    assert_eq!(answer["code"], 1, "receiver {number}: {answer}");
    link
}

#[test]
fn a_hundred_receivers_that_take_nothing_leave_little_in_the_hub_and_their_node_free() {
    let (rig, bytes) = (Rig::new(), content(8 << 20));
    let hub = rig.hub("hub", &["--http", "127.0.0.1:0"]);
    rig.write("nas/big", &bytes);
    let nas = rig.serve(&hub, "nas", &[]);
    let pull = json!({"op": "pull", "name": "big"});
    let _slow: Vec<_> = (0..100).map(|it| stalled_receiver(&hub, &nas, it, pull.clone())).collect();
    wait_for("the first windows", || metric(&hub, "relayed_bytes_total") >= 16.0 * MIB);

    rig.run(&hub, &["get", "nas:big", "back"]).ok();
    assert!(rig.holds("back/big", &bytes));
    // What they were sent is all queued still, in the hub or in its sockets.
    let queued = metric(&hub, "relayed_bytes_total") - bytes.len() as f64;
    assert!(queued < 24.0 * MIB && metric(&hub, "queued_bytes") < 24.0 * MIB, "{queued}");
}

#[test]
fn bundles_that_are_not_taken_hold_up_no_other_and_each_is_logged() {
    let (rig, bytes) = (Rig::new(), content(300 << 10));
    let hub = rig.hub("hub", &[]);
    ["nas/d/a", "nas/d/b"].iter().for_each(|path| rig.write(path, &bytes));
    let nas = rig.serve(&hub, "nas", &[]);
    let entries = json!([{"path": "a"}, {"path": "b"}]);
    let pull = json!({"op": "pull", "form": "bundle", "dir": "d", "name": "x", "entries": entries, "max_bytes": 1 << 20});
    let _slow: Vec<_> = (0..20).map(|it| stalled_receiver(&hub, &nas, it, pull.clone())).collect();

    rig.run(&hub, &["get", "nas:d", "back"]).ok();
    assert!(rig.holds("back/d/a", &bytes) && rig.holds("back/d/b", &bytes));
    assert_eq!(fs::read_dir(rig.at("back/d")).unwrap().count(), 2);
    nas.wait_for_log("sent d/b to node");
}
