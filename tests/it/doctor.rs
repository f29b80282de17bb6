//! `ringhaul doctor`, on sound hosts and on ones that give a process little.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::time::UNIX_EPOCH;
use std::{fs, thread};

use serde_json::{Value, json};

use crate::links::{limited, restrict_this_thread};
use crate::rig::{Ran, Rig};

struct Report(Vec<Value>);

impl Report {
    /// Checks what holds for every report: the remedies, and the exit code.
    fn of(mut command: Command) -> Self {
        let ran = Ran::of(command.arg("--json"));
        let all: Vec<Value> = ran.stdout.lines().map(|it| it.parse().unwrap()).collect();
        assert!(all.iter().all(|it| (it["level"] == "ok") == it["remedy"].is_null()), "{ran:?}");
        assert_eq!(ran.code, i32::from(all.iter().any(|it| it["level"] == "fail")), "{ran:?}");
        Self(all)
    }

    #[track_caller]
    fn has(&self, check: &str, level: &str, words: &str) {
        let fits = |it: &Value| it["check"] == check && it["level"] == level;
        let found = self.0.iter().any(|it| fits(it) && it.to_string().contains(words));
        assert!(found, "no {level} {check} with {words:?} in {:#?}", self.0);
    }
}

#[test]
fn it_makes_no_file_and_leaves_no_device_behind() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &["--listen", "tls://127.0.0.1:0"]);
    let admin = |task| Ran::of(&mut rig.command(&["admin", task])).ok();
    let before = [admin("devices"), admin("pending")];
    let words = ["doctor", "--state", "fresh", "--dir", "new/share"];
    let report = Report::of(rig.client(&hub, &words));
    report.has("folder", "ok", "will be made");
    report.has("hub", "ok", hub.address());
    report.has("device", "note", "admin permit");
    report.has("clock", "ok", "");
    assert!(!rig.at("fresh").exists() && !rig.at("new").exists());
    assert_eq!([admin("devices"), admin("pending")], before);

    rig.run(&hub, &["nodes", "--state", "fresh"]).ok();
    Report::of(rig.client(&hub, &words)).has("device", "ok", "client is enrolled as node 2");
    Report::of(rig.command(&["doctor"])).has("device", "ok", "hub is enrolled as node 1");
}

#[test]
fn a_host_that_gives_little_gets_a_remedy_for_each_limit() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &[]);
    let doctor = |limit, io| {
        Report::of(limited(&rig, limit, &["doctor", "--hub", hub.address(), "--io", io]))
    };
    doctor("-n 256", "epoll").has("descriptors", "warn", "LimitNOFILE");
    // Root is exempt from this limit, as is everyone on some kernels; a hub shows which holds.
    let words = ["hub", "--name", "other", "--listen", "127.0.0.1:0"];
    let refused = rig.daemon(limited(&rig, "-l 0", &words)).log().contains("Cannot allocate");
    let rings = doctor("-l 0", "auto").0.remove(1);
    assert_eq!(rings.to_string().contains("ulimit -l"), refused, "{rings}");
    thread::scope(|scope| {
        scope.spawn(|| {
            restrict_this_thread();
            let report = doctor("-l 64", "auto");
            report.has("io_uring", "warn", "the rest use epoll");
            report.has("pipes", "warn", "fs.pipe-max-size");
            doctor("-l 64", "uring").has("io_uring", "fail", "--io epoll");
        });
    });
}

#[test]
fn a_bad_folder_key_or_hub_is_named() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &[]);
    let doctor = |more: &[&str]| Report::of(rig.client(&hub, &[&["doctor"], more].concat()));
    rig.write("plain", "");
    doctor(&["--dir", "plain/below"]).has("folder", "fail", "not a directory");
    doctor(&["--state", "plain"]).has("state", "fail", "--state");
    rig.write("state/keys/client.v1.pem", "half a key");
    for path in ["state/keys", "state/keys/client.v1.pem"] {
        fs::set_permissions(rig.at(path), fs::Permissions::from_mode(0o755)).unwrap();
    }
    let report = doctor(&[]);
    report.has("device", "fail", "client.v1.pem");
    report.has("state", "warn", "chmod");
    let gone = hub.kill();
    // The kernel closes a ring's sockets a moment after its process has died.
    crate::rig::wait_for("the port to close", || std::net::TcpStream::connect(&gone).is_err());
    Report::of(rig.command(&["doctor", "--hub", &gone])).has("hub", "fail", "cannot reach");
}

#[test]
fn a_clock_is_judged_against_the_hubs() {
    let (rig, hub) = (Rig::new(), TcpListener::bind("127.0.0.1:0").unwrap());
    let address = hub.local_addr().unwrap().to_string();
    for (offset, level, words) in [(60, "warn", "behind"), (-3600, "fail", "ahead of")] {
        let now = UNIX_EPOCH.elapsed().unwrap().as_secs() as i64 + offset;
        let data = json!({"code": 4001, "app": "ringhaul", "now": now});
        let reply = json!({"action": "login_resp", "data": data}).to_string();
        let answer = || {
            let (mut link, mut header) = (hub.accept().unwrap().0, [0; 32]);
            link.read_exact(&mut header).unwrap();
            header[28..].copy_from_slice(&(reply.len() as u32).to_be_bytes());
            link.write_all(&[&header, reply.as_bytes()].concat()).unwrap();
            link.read_to_end(&mut Vec::new()).unwrap();
        };
        let report = thread::scope(|scope| {
            scope.spawn(answer);
            Report::of(rig.command(&["doctor", "--hub", &address]))
        });
        report.has("clock", level, words);
    }
}
