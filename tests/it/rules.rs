//! Who may do what with a shared folder.

use std::fs;
use std::os::unix::fs::symlink;
use std::process::Stdio;

use ringhaul::{Error, ErrorKind, Event, Node, NodeId, TransferOptions};
use rustix::process::{Pid, Signal, kill_process};

use crate::rig::{Daemon, Ran, Rig, content, wait_for};

/// A device, its rules, and the rights that these give it in `top/in` and in `top/out`.
const DEVICES: [(&str, &[&str], [&str; 2]); 10] = [
    ("stranger", &[], ["", ""]),
    ("reader", &["read"], ["r", "r"]),
    ("writer", &["write"], ["w", "w"]),
    ("editor", &["read,write"], ["rw", "rw"]),
    ("owner", &["read,write,delete"], ["rwd", "rwd"]),
    ("path-reader", &["read:top/in"], ["r", ""]),
    ("path-writer", &["write:top/in"], ["w", ""]),
    ("path-deleter", &["delete:top/in"], ["d", ""]),
    ("path-owner", &["read,write,delete:top/in"], ["rwd", ""]),
    ("mixed", &["write", "read:top/out", "read,delete:top/in"], ["rwd", "rw"]),
];

/// One request of a device, about `dir`, which holds `f` and `d/g`.
struct Try<'a> {
    rig: &'a Rig,
    node: &'a Node,
    nas: NodeId,
    dir: &'a str,
}

type Form = (&'static str, &'static str, fn(&Try) -> Result<(), Error>);

/// Each form of request, and the rights that it takes. Everyone has every right in `free`.
const FORMS: [Form; 19] = [
    ("list", "r", |it| it.node.list(it.nas, it.dir, false).map(drop)),
    ("recursive list", "r", |it| it.node.list(it.nas, it.dir, true).map(drop)),
    ("page", "r", |it| it.node.entries(it.nas, it.dir, true, drop)),
    ("stat", "r", |it| it.node.stat(it.nas, &it.at("f")).map(drop)),
    ("read_text", "r", |it| it.node.read_text(it.nas, &it.at("f"), 0).map(drop)),
    ("pull", "r", |it| it.node.get_stream(it.nas, &it.at("f"), Vec::new(), &plain()).map(drop)),
    ("pull a bundle", "r", |it| {
        all(|how| it.node.get_all([(it.nas, it.dir)], it.rig.at("got"), how))
    }),
    ("offer", "w", |it| it.offer("new")),
    ("offer to replace", "wd", |it| it.offer("f")),
    ("offer a bundle", "w", |it| it.send("local/new", it.dir)),
    ("offer a bundle to replace", "wd", |it| it.send("local/f", it.dir)),
    ("offer a bundle from above", "w", |it| it.send(&format!("local/{}", it.dir), "top")),
    ("mkdir", "w", |it| it.node.mkdir(it.nas, &it.at("x/y"))),
    ("remove", "d", |it| it.node.remove(it.nas, &it.at("f"), false)),
    ("recursive remove", "d", |it| it.node.remove(it.nas, &it.at("d"), true)),
    ("rename from", "rd", |it| it.node.rename(it.nas, &it.at("d"), "free/new", false)),
    ("rename to", "w", |it| it.node.rename(it.nas, "free/f", &it.at("new"), false)),
    ("forced rename to", "w", |it| it.node.rename(it.nas, "free/f", &it.at("new"), true)),
    ("rename over", "wd", |it| it.node.rename(it.nas, "free/f", &it.at("f"), true)),
];

fn plain() -> TransferOptions {
    TransferOptions::new()
}

/// Fails as the first entry that fails does.
fn all<T>(transfer: impl FnOnce(&TransferOptions) -> Result<T, Error>) -> Result<(), Error> {
    let (tell, failures) = std::sync::mpsc::channel();
    let outcome = transfer(&plain().events(move |event| {
        if let Event::Failed { error, .. } = event {
            tell.send(error.clone()).unwrap();
        }
    }));
    failures.try_recv().map_or(outcome.map(drop), Err)
}

impl Try<'_> {
    fn at(&self, name: &str) -> String {
        format!("{}/{name}", self.dir)
    }

    fn offer(&self, name: &str) -> Result<(), Error> {
        self.node.send_stream(&b"sent"[..], self.nas, &self.at(name), &plain()).map(drop)
    }

    fn send(&self, local: &str, dir: &str) -> Result<(), Error> {
        all(|how| self.node.send_all(&[self.rig.at(local)], self.nas, dir, how))
    }
}

/// Every path beneath `folder`, with what it holds.
fn snapshot(folder: &std::path::Path) -> Vec<(std::path::PathBuf, Vec<u8>)> {
    let mut found = Vec::new();
    for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        found.extend(if path.is_dir() { snapshot(&path) } else { Vec::new() });
        found.push((path.clone(), fs::read(&path).unwrap_or_default()));
    }
    found.sort();
    found
}

fn device(rig: &Rig, hub: &Daemon, name: &str) -> Node {
    Node::builder().hub(hub.address()).name(name).state(rig.at("state")).connect().unwrap()
}

fn write_rules(rig: &Rig, rules: &[impl AsRef<str>]) {
    let rules: Vec<_> = rules.iter().map(AsRef::as_ref).collect();
    rig.write("rules.toml", format!("share.rules = {rules:?}"));
}

const CONFIG: [&str; 2] = ["--config", "rules.toml"];

fn write_table(rig: &Rig) {
    let rules = DEVICES.iter().flat_map(|(name, rules, _)| rules.iter().map(move |it| (name, it)));
    let rules = rules.map(|(name, rule)| format!("{name}:{rule}"));
    write_rules(rig, &rules.chain(["*:read,write,delete:free".into()]).collect::<Vec<_>>());
}

fn try_table(rig: &Rig, hub: &Daemon) {
    for path in ["new", "f", "top/in/new", "top/out/new"] {
        rig.write(&format!("local/{path}"), "sent");
    }
    let reset = || {
        for folder in ["nas/top", "nas/free", "got"] {
            let _ = fs::remove_dir_all(rig.at(folder));
        }
        for path in ["top/in/f", "top/in/d/g", "top/out/f", "top/out/d/g", "free/f"] {
            rig.write(&format!("nas/{path}"), path);
        }
    };
    reset();
    let untouched = snapshot(&rig.at("nas"));
    for (name, _, rights) in DEVICES {
        let node = &device(rig, hub, name);
        let nas = node.resolve("nas").unwrap();
        let places = ["top/in", "top/out"].into_iter().zip(rights);
        for (dir, held) in places.clone() {
            for (form, needed, request) in FORMS {
                let outcome = request(&Try { rig, node, nas, dir }).map_err(|it| (it.kind(), it));
                let allowed = needed.chars().all(|right| held.contains(right));
                let refusal = outcome.as_ref().err().map(|(kind, _)| *kind);
                let wanted = (!allowed).then_some(ErrorKind::Denied);
                assert_eq!(refusal, wanted, "{name}: {form} in {dir}: {outcome:?}");
                let changed = snapshot(&rig.at("nas")) != untouched;
                assert_eq!(changed, allowed && needed != "r", "{name}: {form} in {dir}");
                changed.then(reset);
            }
        }
        let (listed, mut paged) = (node.list(nas, "", true).unwrap(), Vec::new());
        node.entries(nas, "", true, |entry| paged.push(entry.path)).unwrap();
        for (dir, held) in places {
            for names in [&[listed.dirs.clone(), listed.files.clone()].concat(), &paged] {
                let shown = names.iter().filter(|path| path.starts_with(dir)).count();
                assert_eq!(shown, if held.contains('r') { 4 } else { 0 }, "{name}: {names:?}");
            }
        }
    }
}

#[test]
fn every_request_obeys_every_rule_at_one_hub() {
    let rig = Rig::new();
    write_table(&rig);
    let hub = rig.hub("hub", &[]);
    let _nas = rig.serve(&hub, "nas", &CONFIG);
    try_table(&rig, &hub);
}

#[test]
fn every_request_obeys_every_rule_on_a_hubs_own_folder() {
    let rig = Rig::new();
    write_table(&rig);
    try_table(&rig, &rig.hub("nas", &[&CONFIG[..], &["--dir", "nas"]].concat()));
}

#[test]
fn every_request_obeys_every_rule_across_three_hubs() {
    let rig = Rig::new();
    write_table(&rig);
    let root = rig.hub("root", &[]);
    let (west, east) = (rig.child("west", &root, &[]), rig.child("east", &root, &[]));
    let _nas = rig.serve(&east, "nas", &CONFIG);
    try_table(&rig, &west);
}

fn ruled(rules: &[&str], flags: &[&str]) -> (Rig, Daemon, Daemon) {
    let rig = Rig::new();
    write_rules(&rig, rules);
    let hub = rig.hub("hub", &[]);
    let nas = rig.serve(&hub, "nas", &[&CONFIG[..], flags].concat());
    (rig, hub, nas)
}

/// Sends SIGHUP, and waits until the log has `text` once more.
fn hang_up(daemon: &Daemon, text: &str) {
    let before = daemon.log().matches(text).count();
    kill_process(Pid::from_child(&daemon.child), Signal::HUP).unwrap();
    wait_for(text, || daemon.log().matches(text).count() > before);
}

#[test]
fn flags_narrow_the_rules_and_a_trial_takes_the_right_to_write() {
    let (rig, hub, _nas) = ruled(&["client:read", "other:read"], &["--allow", "client"]);
    rig.run(&hub, &["ls", "nas:"]).ok();
    rig.run(&hub, &["ls", "nas:", "--name", "other"]).fails(1, "does not allow");
    rig.run(&hub, &["tune", "nas"]).fails(1, "rules do not let");
    let own = rig.hub("own", &["--dir", "own", "--read-only", "--allow", "client"]);
    rig.run(&own, &["mkdir", "own:d"]).fails(1, "read-only");
    rig.run(&own, &["ls", "own:", "--name", "other"]).fails(1, "does not allow");
}

#[test]
fn a_survey_tells_nothing_of_what_may_not_be_read() {
    let (rig, hub, _nas) = ruled(&["client:write,delete", "client:read:d/seen"], &[]);
    for path in ["d/seen", "d/unseen", "nas/d/seen", "nas/d/unseen"] {
        rig.write(path, "same");
    }
    let node = device(&rig, &hub, "client");
    let sent = node.send_all(&[rig.at("d")], node.resolve("nas").unwrap(), "", &plain()).unwrap();
    assert_eq!((sent.unchanged, sent.files, sent.failed), (1, 1, 0));
}

#[test]
fn no_link_carries_a_right_to_another_path() {
    let rules = [
        "client:read,write,delete:in",
        "client:read:alias",
        "w:write",
        "w:delete:in",
        "deep:write:tree/in",
    ];
    let (rig, hub, _nas) = ruled(&rules, &[]);
    for path in ["nas/secret/f", "nas/in/a/f", "f"] {
        rig.write(path, path);
    }
    rig.write("tree/in/f", "f");
    for (target, link) in [
        ("../secret", "nas/in/out"),
        ("../secret/f", "nas/in/file"),
        ("secret", "nas/alias"),
        ("../secret", "tree/in/sent"),
        ("../a/f", "nas/in/a/up"),
    ] {
        symlink(target, rig.at(link)).unwrap();
    }
    assert_eq!(rig.run(&hub, &["head", "nas:in/a/up"]).ok().trim(), "nas/in/a/f");
    for words in [
        &["head", "nas:in/out/f"][..],
        &["head", "nas:in/file"],
        &["head", "nas:alias/f"],
        &["ls", "nas:in/out"],
        &["rm", "nas:in/out/f"],
        &["send", "f", "nas:in/out"],
        &["mv", "nas:in/out/f", "nas:in/taken"],
        &["mv", "nas:in/a/up", "nas:in/up"],
        &["send", "f", "nas:in/out", "--name", "w"],
    ] {
        rig.run(&hub, words).fails(1, "rules");
    }
    assert!(rig.holds("nas/secret/f", "nas/secret/f"));
    rig.run(&hub, &["send", "tree", "nas:", "--name", "deep"]).fails(3, "link leads out");
    assert!(rig.holds("nas/tree/in/f", "f") && !rig.at("nas/tree/in/sent").is_symlink());
}

#[test]
fn a_reload_ends_transfers_and_listings_and_a_bad_file_changes_nothing() {
    let (rig, hub, nas) = ruled(&["client:read,write"], &[]);
    rig.write("rules.toml", "share.rules = 'client:reed'");
    hang_up(&nas, "is no right");
    (0..1100).for_each(|number| rig.write(&format!("nas/many/{number}"), ""));
    rig.write("nas/down", content(8 << 20));
    let transfers = [slow_upload(&rig, &hub), slowly(&rig, &hub, ["get", "nas:down", "."], "down")];
    let (node, mut seen) = (device(&rig, &hub, "client"), 0);
    let listed = node.entries(node.resolve("nas").unwrap(), "many", false, |_| {
        seen += 1;
        if seen == 1 {
            write_rules(&rig, &["client:read,write:elsewhere"]);
            hang_up(&nas, "reloaded");
        }
    });
    assert_eq!(listed.unwrap_err().kind(), ErrorKind::Denied);
    transfers.into_iter().for_each(|transfer| transfer().fails(1, "rules do not let"));
    assert!(seen < 1100 && !rig.at("nas/up").exists() && !rig.at("down").exists());
}

/// Starts a transfer to `file` that would take long. Gives a way to wait for its end.
fn slowly(rig: &Rig, hub: &Daemon, words: [&str; 3], file: &str) -> Box<dyn FnOnce() -> Ran> {
    let mut command = rig.client(hub, &[&words[..], &["--limit", "256K"]].concat());
    let child = command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let part = rig.at(&format!("{file}.part"));
    wait_for("the transfer to begin", || part.metadata().is_ok_and(|it| it.len() > 0));
    Box::new(|| {
        let output = child.wait_with_output().unwrap();
        let stderr = String::from_utf8_lossy(&output.stderr).into();
        Ran { code: output.status.code().unwrap(), stdout: String::new(), stderr }
    })
}

fn slow_upload(rig: &Rig, hub: &Daemon) -> Box<dyn FnOnce() -> Ran> {
    rig.write("up", content(8 << 20));
    slowly(rig, hub, ["send", "up", "nas:"], "nas/up")
}

fn admin(rig: &Rig, words: &[&str]) -> Ran {
    Ran::of(&mut rig.command(&[&["admin"], words].concat()))
}

#[test]
fn an_upload_ends_when_its_sender_loses_the_permission_or_is_revoked() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &["--set", "auth.role_perms=reader:file.read"]);
    let nas = rig.serve(&hub, "nas", &[]);
    let upload = slow_upload(&rig, &hub);
    admin(&rig, &["role", "client", "reader"]).ok();
    upload().fails(1, "no longer has the permission file.write");
    admin(&rig, &["role", "client", "node"]).ok();
    fs::remove_file(rig.at("nas/up.part")).ok();
    let upload = slow_upload(&rig, &hub);
    admin(&rig, &["revoke", "client"]).ok();
    nas.wait_for_log("has been revoked");
    assert!(upload().code != 0 && !rig.at("nas/up").exists());
}

#[test]
fn a_transfer_goes_on_while_the_root_is_away_and_the_hub_limits_requests() {
    let rig = Rig::new();
    write_rules(&rig, &["client:write"]);
    let root = rig.hub("root", &[]);
    let edge = rig.child("edge", &root, &["--set", "limit.requests_per_sec=5"]);
    let _nas = rig.serve(&edge, "nas", &CONFIG);
    rig.write("up", content(1 << 20));
    let upload = slowly(&rig, &edge, ["send", "up", "nas:"], "nas/up");
    root.kill();
    upload().ok();
    assert!(rig.holds("nas/up", content(1 << 20)));
}

#[test]
fn a_right_stays_with_its_key_until_another_is_trusted() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &[]);
    let ls = |hub, state| rig.run(hub, &["ls", "nas:", "--state", state]);
    rig.run(&hub, &["nodes", "--state", "first"]).ok();
    let nas = rig.serve(&hub, "nas", &["--allow", "client"]);
    rig.run(&hub, &["rekey", "--state", "first"]).ok();
    ls(&hub, "first").ok();
    drop(nas);

    // Another tree, in which another key has the name.
    let rebuilt = rig.hub("rebuilt", &[]);
    let nas = rig.serve(&rebuilt, "nas", &["--allow", "client"]);
    ls(&rebuilt, "second").fails(1, "pinned");
    nas.wait_for_log("ringhaul trust client");
    let trusted = Ran::of(&mut rig.command(&["trust", "client", "--json"])).json();
    ls(&rebuilt, "second").ok();
    rig.run(&rebuilt, &["trust", "client", "--name", "nas"]).ok();

    let _keyed = rig.serve(&rebuilt, "keyed", &["--allow", trusted[0]["key"].as_str().unwrap()]);
    rig.run(&rebuilt, &["ls", "keyed:", "--state", "second"]).ok();
    rig.run(&rebuilt, &["ls", "keyed:", "--name", "other"]).fails(1, "does not allow");
}

#[test]
fn a_hub_shares_only_what_it_is_told_to_and_reloads_its_rules() {
    let rig = Rig::new();
    rig.write("rules.toml", "file.base_dir = 'private'");
    let hub = rig.hub("hub", &CONFIG);
    hub.wait_for_log("does not share private");
    rig.run(&hub, &["ls", "hub:"]).fails(1, "shares no folder");
    rig.write("rules.toml", "hub.dir = 'public'");
    let own = rig.hub("own", &CONFIG);
    assert_eq!(own.hello["dir"], "public");
    rig.run(&own, &["ls", "own:"]).ok();
    rig.write("rules.toml", "hub.dir = 'public'\nshare.rules = []");
    hang_up(&own, "reloaded");
    rig.run(&own, &["ls", "own:"]).fails(1, "rules do not let");
}

#[test]
fn the_state_folder_within_a_share_is_neither_served_nor_written() {
    let rig = Rig::new();
    let (hub, state) = (rig.hub("hub", &[]), ["--state", "nas/.local/state"]);
    let run = |words: &[&str]| rig.run(&hub, words);
    let _nas = rig.serve(&hub, "nas", &state);
    symlink(".local/state/keys", rig.at("nas/keys")).unwrap();
    symlink("keys/nas.v1.pem", rig.at("nas/key")).unwrap();
    rig.write("other/.local/state/keys/planted", "x");
    rig.write("f", "f");
    let _other = rig.serve(&hub, "other", &[]);
    for words in [
        &["head", "nas:.local/state/keys/nas.v1.pem"][..],
        &["head", "nas:key"],
        &["ls", "nas:keys"],
        &["send", "f", "nas:keys"],
        &["mkdir", "nas:.local/state/x"],
        &["mv", "nas:.local", "nas:moved"],
        &["rm", "-r", "nas:.local"],
        &["send", "other/.local", "nas:"],
        &["get", "other:.local", "nas", state[0], state[1], "--name", "nas"],
        &["serve", "--dir", "state/keys/sub"],
        &["gateway", "cherry", "--listen", "127.0.0.1:0", "--dir", "state/hubs"],
    ] {
        let ran = run(words);
        assert!(ran.code != 0 && ran.stderr.contains("state folder"), "{words:?}: {ran:?}");
    }
    assert_eq!(rig.at("nas/.local/state/keys").read_dir().unwrap().count(), 1);
    run(&["send", "f", "nas:.local"]).ok();
    assert_eq!(run(&["ls", "-R1", "nas:.local"]).ok(), "f\n");
    let doctor = run(&["doctor", "--dir", "nas", state[0], state[1]]);
    assert!(doctor.stdout.contains("holds the state folder"), "{doctor:?}");
}

#[test]
fn a_download_through_a_link_ends_when_the_rule_no_longer_reaches_its_target() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &[]);
    rig.write("nas/secret/big", content(64 << 20));
    fs::create_dir(rig.at("nas/public")).unwrap();
    symlink("../secret/big", rig.at("nas/public/link")).unwrap();
    rig.write("rules.toml", "share.rules = [\"*:read\"]");
    let nas = rig.serve(&hub, "nas", &["--config", "rules.toml"]);
    std::thread::scope(|threads| {
        let getting =
            threads.spawn(|| rig.run(&hub, &["get", "nas:public/link", "got", "--limit", "2M"]));
        wait_for("data", || rig.at("got/link.part").metadata().is_ok_and(|it| it.len() > 0));
        rig.write("rules.toml", "share.rules = [\"*:read:public\"]");
        kill_process(Pid::from_child(&nas.child), Signal::HUP).unwrap();
        getting.join().unwrap().fails(1, "rules");
    });
}
