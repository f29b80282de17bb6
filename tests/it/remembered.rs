//! A device needs `--hub` and `--name` only once.

use crate::rig::{Daemon, Ran, Rig};

const GUARDED: [&str; 4] =
    ["--listen", "tls://127.0.0.1:0", "--set", "auth.register.require_approval=true"];

/// On a machine of its own, with no flags but `words`.
fn laptop(rig: &Rig, words: &[&str]) -> Ran {
    Ran::of(rig.command(words).args(["--state", "laptop"]))
}

/// Runs the command that a permit of `hub` prints.
fn paste_permit(rig: &Rig, hub: &str, name: &str, role: &str) -> Daemon {
    let issue = ["admin", "permit", name, "--role", role, "--name", hub, "--json"];
    let permit = Ran::of(&mut rig.command(&issue)).json().remove(0);
    let words: Vec<_> = permit["command"].as_str().unwrap().split(' ').skip(1).collect();
    rig.daemon(rig.command(&[&words[..], &["--state", "laptop"]].concat()))
}

#[test]
fn after_a_pasted_permit_no_verb_needs_the_hub_its_pin_or_the_name() {
    let rig = Rig::new();
    let hub = rig.hub("work", &[&GUARDED[..], &["--dir", "top"]].concat());
    drop(paste_permit(&rig, "work", "nas", "admin"));
    rig.write("f", "words");
    laptop(&rig, &["send", "f", "work:"]).ok();
    assert!(rig.holds("top/f", "words"));
    assert!(laptop(&rig, &["admin", "permit"]).ok().contains(hub.address()));
    laptop(&rig, &["bench", "--size", "64K", "--hub", hub.address()]).ok();
    assert_eq!(rig.daemon(rig.command(&["serve", "--state", "laptop"])).hello["name"], "nas");

    let address = hub.kill();
    laptop(&rig, &["nodes"]).fails(1, "enrolled.json remembers this hub for nas");
    let _other_certificate =
        rig.hub("other", &["--listen", &address[..address.rfind('/').unwrap()]]);
    laptop(&rig, &["nodes"]).fails(1, "not the pinned one");
}

#[test]
fn a_visit_to_another_hub_changes_nothing_but_its_permit_does() {
    let rig = Rig::new();
    let _hubs = [rig.hub("work", &GUARDED), rig.hub("club", &GUARDED)];
    let open = rig.hub("open", &[]);
    let root = |more: &[&str]| laptop(&rig, &[&["nodes"], more].concat()).ok()[..4].to_owned();
    assert_eq!(root(&["--hub", open.address()]), "open");
    assert!(!rig.at("laptop/enrolled.json").exists());

    drop(paste_permit(&rig, "work", "nas", "node"));
    assert_eq!(root(&["--hub", open.address(), "--name", "nas"]), "open");
    drop(paste_permit(&rig, "work", "photos", "node"));
    assert_eq!(root(&[]), "work");
    assert!(laptop(&rig, &["doctor"]).ok().contains("nas is enrolled"));

    drop(paste_permit(&rig, "club", "member", "node"));
    assert_eq!([root(&[]), root(&["--name", "photos"])], ["club", "work"]);
}

#[test]
fn a_damaged_memory_is_named_and_kept_and_flags_get_past_it() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &[]);
    rig.write("laptop/enrolled.json", "{");
    laptop(&rig, &["nodes"]).fails(1, "enrolled.json: EOF");
    laptop(&rig, &["nodes", "--hub", hub.address(), "--name", "pc"]).ok();
    assert!(rig.holds("laptop/enrolled.json", "{"));
}
