//! One flow against the others, at a hub and between hubs.

use std::io::Write;
use std::net::Shutdown;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Instant;

use serde_json::json;

use crate::monitoring::metric;
use crate::rig::{Daemon, Rig, content, wait_for};
use crate::wire::{Device, Key, call, connect, frame_of, read_frame};

const HTTP: [&str; 2] = ["--http", "127.0.0.1:0"];

/// Sends 96 MiB to `target`, which reads none until `meanwhile` is over, and then gets all of it.
fn flood(from: &Daemon, to: &Daemon, (size, broadcast): (usize, bool), meanwhile: impl FnOnce()) {
    let (mut sender, mut sink) = (Device::join(from.address()), Device::join(to.address()));
    let (target, frames) = (if broadcast { 0 } else { sink.id }, (96 << 20) / size as u64);
    let sent = AtomicU64::new(0);
    thread::scope(|scope| {
        scope.spawn(|| {
            for number in 0..frames {
                sender.link.write_all(&sender.data(target, number, size)).unwrap();
                sent.store(number, Relaxed);
            }
        });
        wait_for("both hubs to hold it up", || {
            [from, to].iter().all(|hub| metric(hub, "queued_bytes") > 0.0)
        });
        meanwhile();
        assert!(sent.load(Relaxed) < frames - 1 && metric(to, "queued_bytes") < 24e6);
        assert!((0..frames).all(|number| sink.receive().1 == number));
    });
}

#[test]
fn a_sender_without_a_window_holds_up_only_itself_across_hubs() {
    let (rig, bytes) = (Rig::new(), content(8 << 20));
    let flags = [&HTTP[..], &["--set", "hub.reserve_bytes=0"]].concat();
    let root = rig.hub("root", &[&flags[..], &["--dir", "root"]].concat());
    let middle = rig.child("middle", &root, &flags);
    let edge = rig.child("edge", &middle, &flags);
    rig.write("f", &bytes);
    for (from, to, size) in
        [(&edge, &root, 256 << 10), (&root, &edge, 4000), (&middle, &root, 4000)]
    {
        flood(from, to, (size, false), || {
            Device::join(edge.address());
            rig.run(&edge, &["send", "f", "root:"]).ok();
            rig.run(&edge, &["get", "root:f", "back"]).ok();
            assert!(rig.holds("back/f", &bytes));
            ["root/f", "back/f"].iter().for_each(|it| std::fs::remove_file(rig.at(it)).unwrap());
        });
    }
    assert!([&root, &middle, &edge].iter().all(|hub| metric(hub, "cut_links_total") == 0.0));
}

#[test]
fn nor_do_its_broadcasts_hold_up_the_link() {
    let rig = Rig::new();
    let root = rig.hub("root", &HTTP);
    let edge = rig.child("edge", &root, &[HTTP, ["--set", "hub.reserve_bytes=0"]].concat());
    // A new device's number comes down the link that the broadcasts take.
    flood(&root, &edge, (256 << 10, true), || drop(Device::join(edge.address())));
}

#[test]
fn what_a_node_sent_before_it_left_is_not_left_waiting_for_credit() {
    const FRAMES: u64 = 9;
    let rig = Rig::new();
    let root = rig.hub("root", &[]);
    let edge = rig.child("edge", &root, &[]);
    let mut sink = Device::join(root.address());
    for _ in 0..10 {
        let mut sender = Device::join(edge.address());
        let frames = (0..FRAMES).flat_map(|number| sender.data(sink.id, number, 70_000));
        sender.link.write_all(&Vec::from_iter(frames)).unwrap();
        sender.link.shutdown(Shutdown::Write).unwrap();
        assert!((0..FRAMES).all(|number| sink.receive() == (sender.id, number)));
    }
}

#[test]
fn a_large_broadcast_counts_once_against_the_hubs_memory() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &[HTTP, ["--set", "limit.buffer_bytes=64M"]].concat());
    let mut recipients: Vec<_> = (0..20).map(|_| Device::join(hub.address())).collect();
    let mut sender = Device::join(hub.address());
    sender.link.write_all(&sender.data(0, 5, 16 << 20)).unwrap();
    wait_for("the copies to be counted", || metric(&hub, "queued_bytes") > 16e6);
    assert!(metric(&hub, "queued_bytes") < 34e6);
    assert!(recipients.iter_mut().all(|it| it.receive() == (sender.id, 5)));
    assert_eq!(metric(&hub, "cut_links_total"), 0.0);
}

const RATE: [&str; 2] = ["--set", "limit.node_bytes_per_sec=1M"];

/// A slow machine only takes longer. The limit allows for a tenth of a second unused, and one read.
fn assert_within_rate(bytes: usize, started: Instant) {
    let allowed = (started.elapsed().as_secs_f64() + 0.5) * f64::from(1 << 20);
    assert!(bytes as f64 <= allowed, "{bytes} bytes in {:?}", started.elapsed());
}

#[test]
fn the_limit_on_bandwidth_holds_with_requests_among_the_data() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &RATE);
    let [mut sender, mut sink] = [(); 2].map(|()| Device::join(hub.address()));
    let data = sender.data(sink.id, 0, 16 << 10);
    let mut header = data[..32].to_vec();
    header[4] = 4 + 3;
    header[16..20].copy_from_slice(&1_u32.to_be_bytes());
    let both = [data, frame_of(&header, "node_echo", &json!({"message": "a"}))].concat();
    let started = Instant::now();
    thread::scope(|scope| {
        scope.spawn(|| sender.link.write_all(&both.repeat(128)).unwrap());
        (0..128).for_each(|_| _ = sink.receive());
    });
    assert_within_rate(2 << 20, started);
}

#[test]
fn the_limit_on_bandwidth_holds_over_new_links() {
    let (rig, key) = (Rig::new(), Key::new(1));
    let hub = rig.hub("hub", &RATE);
    let mut sink = Device::join(hub.address());
    let request = json!({"device_id": "sender", "pubkey": key.public()});
    let node = call(&mut connect(hub.address()), "register", &request)["node_id"].take();
    let (started, mut bytes) = (Instant::now(), 0);
    for size in [[60 << 10; 24].as_slice(), &[500 << 10; 3]].concat() {
        let mut sender = Device { link: connect(hub.address()), id: node.as_u64().unwrap() as u32 };
        assert_eq!(call(&mut sender.link, "login", &key.login("sender", &node))["code"], 1);
        sender.link.write_all(&sender.data(sink.id, 0, size)).unwrap();
        bytes += read_frame(&mut sink.link).unwrap().len();
        assert_within_rate(bytes, started);
    }
}
