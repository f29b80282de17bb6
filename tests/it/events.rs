//! What nodes and hubs publish, and `ringhaul events`.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command};

use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use serde_json::{Value, json};

use crate::fleximq::{broker, socket_url};
use crate::rig::{Daemon, Rig, content, wait_for};

/// `ringhaul events`, printing into the file `events`.
fn subscriber(rig: &Rig, topics: &[&str]) -> Daemon {
    let (mut command, log) = (rig.command(&["events", &socket_url(rig)]), rig.at("events.log"));
    command.args(topics).stdout(File::create(rig.at("events")).unwrap());
    let child = command.stderr(File::create(&log).unwrap()).spawn().unwrap();
    let daemon = Daemon { child, hello: Value::Null, log };
    daemon.wait_for_log("subscribed");
    daemon
}

fn printed(rig: &Rig) -> Vec<Value> {
    let text = fs::read_to_string(rig.at("events")).unwrap();
    text.lines().filter_map(|line| serde_json::from_str(line).ok()).collect()
}

/// Waits for an event that has all these fields.
fn event(rig: &Rig, fields: Value) -> Value {
    let fits =
        |it: &Value| fields.as_object().unwrap().iter().all(|(key, value)| it[key] == *value);
    wait_for(&fields.to_string(), || printed(rig).iter().any(fits));
    printed(rig).into_iter().find(fits).unwrap()
}

#[test]
fn every_file_and_every_refusal_gets_its_event() {
    let rig = Rig::new();
    let (_broker, url) = (broker(&rig, &[]), socket_url(&rig));
    let (_events, hub) = (subscriber(&rig, &["file.*"]), rig.hub("hub", &[]));
    let _inbox = rig.serve(&hub, "inbox", &["--events", &url, "--set", "file.max_size_bytes=4M"]);
    let large = content(3 << 20);
    rig.write("tree/large", &large);
    (0..20).for_each(|it| rig.write(&format!("tree/{it}"), "small"));
    rig.run(&hub, &["send", "tree", "inbox:"]).ok();
    event(&rig, json!({"topic": "file.received", "seq": 21, "source": "inbox"}));
    let digest = format!("blake3:{}", blake3::hash(&large));
    event(&rig, json!({"path": "tree/large", "size": large.len(), "digest": digest}));
    (0..20).for_each(|it| _ = event(&rig, json!({"path": format!("tree/{it}"), "size": 5})));
    rig.run(&hub, &["get", "inbox:tree/large", "back"]).ok();
    event(&rig, json!({"topic": "file.sent", "seq": 1, "path": "tree/large", "digest": digest}));
    rig.write("huge", content(5 << 20));
    assert_eq!(rig.run(&hub, &["send", "huge", "inbox:"]).code, 1);
    let failed = event(&rig, json!({"topic": "file.failed", "path": "huge", "direction": "in"}));
    assert!(failed["cause"].is_string());
    assert_eq!(printed(&rig).len(), 23);
}

#[test]
fn a_hub_tells_of_its_own_folder_and_of_devices_but_not_of_commands() {
    let rig = Rig::new();
    let (_broker, url) = (broker(&rig, &[]), socket_url(&rig));
    let (_events, hub) =
        (subscriber(&rig, &[]), rig.hub("hub", &["--dir", "own", "--events", &url]));
    rig.write("note", "hello");
    rig.run(&hub, &["send", "note", "hub:"]).ok();
    event(&rig, json!({"topic": "file.received", "source": "hub", "path": "note"}));
    let edge = rig.child("edge", &hub, &[]);
    let inbox = rig.serve(&edge, "inbox", &[]);
    event(&rig, json!({"topic": "node.joined", "name": "inbox", "node": inbox.hello["node"]}));
    edge.kill();
    event(&rig, json!({"topic": "node.left", "name": "edge", "cause": "its link closed"}));
    event(&rig, json!({"topic": "node.left", "name": "inbox"}));
    assert_eq!(printed(&rig).len(), 5, "{:#?}", printed(&rig));
}

#[test]
fn transfers_go_on_without_the_broker_and_what_was_dropped_shows_as_a_gap() {
    let rig = Rig::new();
    let (hub, url) = (rig.hub("hub", &[]), socket_url(&rig));
    let inbox = rig.serve(&hub, "inbox", &["--events", &url, "--set", "events.buffer_bytes=2K"]);
    (0..40).for_each(|it| rig.write(&format!("tree/{it}"), "small"));
    rig.run(&hub, &["send", "tree", "inbox:"]).ok();
    inbox.wait_for_log("more files");
    // Held still, so that it cannot reach the broker before the subscriber does.
    kill_process(Pid::from_child(&inbox.child), Signal::STOP).unwrap();
    let (first, events) = (broker(&rig, &[]), subscriber(&rig, &[]));
    kill_process(Pid::from_child(&inbox.child), Signal::CONT).unwrap();
    event(&rig, json!({"seq": 40}));
    assert!(printed(&rig)[0]["seq"].as_u64().unwrap() > 1);

    first.kill();
    let _second = broker(&rig, &[]);
    wait_for("both to reconnect", || {
        events.log().matches("subscribed").count() == 2
            && inbox.log().matches("publishing events").count() == 2
    });
    rig.run(&hub, &["send", "tree/0", "inbox:"]).ok();
    event(&rig, json!({"seq": 41, "path": "0"}));
}

#[test]
fn a_node_that_stops_tries_the_broker_once_more_or_says_what_is_lost() {
    let rig = Rig::new();
    let (hub, url) = (rig.hub("hub", &[]), socket_url(&rig));
    rig.write("note", "hello");
    let [mut early, mut late] = ["early", "late"].map(|name| {
        let node = rig.serve(&hub, name, &["--events", &url]);
        rig.run(&hub, &["send", "note", &format!("{name}:")]).ok();
        node.wait_for_log("received note");
        node
    });
    assert!(early.terminate().success());
    let log = early.log();
    assert!(log.contains("events not published (1)") || log.contains("stopping before"), "{log}");
    kill_process(Pid::from_child(&late.child), Signal::STOP).unwrap();
    let (_broker, _events) = (broker(&rig, &[]), subscriber(&rig, &[]));
    kill_process(Pid::from_child(&late.child), Signal::CONT).unwrap();
    // On a busy machine its one second may run out, and then it must say so.
    assert!(late.terminate().success());
    if !late.log().contains("stopping before") {
        event(&rig, json!({"source": "late", "path": "note"}));
    }
}

/// A shell and all that it has started.
struct Terminal(Child);

impl Drop for Terminal {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.0), Signal::KILL);
        let _ = self.0.wait();
    }
}

/// Only the socket's folder and the hub's port differ, so that tests can run side by side.
#[test]
fn the_manuals_example_runs() {
    let rig = Rig::new();
    let manual =
        include_str!("../../docs/events.md").replace("ipc://ringhaul.sock", &socket_url(&rig));
    let blocks = manual.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap());
    let folder = Path::new(env!("CARGO_BIN_EXE_ringhaul")).parent().unwrap();
    let (mut terminals, mut hub) = (Vec::new(), String::from("127.0.0.1:0"));
    let signs = ["broker is listening", "See who is on", "List it", "subscribed", "note.txt"];
    for (block, sign) in blocks.zip(signs) {
        let (screen, mut shell) = (rig.at(sign), Command::new("/bin/sh"));
        shell.args(["-c", &format!("exec 2>&1\n{block}")]).current_dir(rig.at("")).process_group(0);
        shell.env_clear().env("PATH", format!("{}:/usr/bin:/bin", folder.display()));
        shell.env("RINGHAUL_STATE", rig.at("state")).env("RINGHAUL_HUB", &hub);
        shell.env("RINGHAUL_HUB_LISTEN", &hub).stdout(File::create(&screen).unwrap());
        terminals.push(Terminal(shell.spawn().unwrap()));
        let shown = || fs::read_to_string(&screen).unwrap();
        wait_for(sign, || shown().contains(sign));
        if let Some((_, rest)) = shown().split_once("nodes --hub ") {
            hub = rest.split_whitespace().next().unwrap().into();
        }
    }
    wait_for("the copy", || rig.holds("backup/note.txt", "hello\n"));
    assert!(fs::read_to_string(rig.at("arrivals.jsonl")).unwrap().contains(r#""path":"note.txt""#));
}
