//! Which key a node must have: `id`, `trust`, and what changes a pin.

use std::fs;

use crate::meddler::Meddler;
use crate::rig::{Daemon, Ran, Rig, wait_for};

fn id(rig: &Rig, words: &[&str]) -> String {
    Ran::of(&mut rig.command(&[&["id"], words].concat())).ok().trim_end().into()
}

/// `nas` again, with the key in `state`.
fn enrol_anew(rig: &Rig, hub: &Daemon, state: &str) -> Daemon {
    Ran::of(&mut rig.command(&["admin", "revoke", "nas"])).ok();
    let permit = Ran::of(&mut rig.command(&["admin", "permit", "nas", "--json"])).json();
    rig.serve(hub, "nas", &["--state", state, "--permit", permit[0]["permit"].as_str().unwrap()])
}

#[test]
fn a_changed_key_stops_the_command_until_the_command_that_it_names_is_run() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &[]);
    rig.write("f", "x");
    let _first = rig.serve(&hub, "nas", &[]);
    rig.run(&hub, &["ls", "nas:"]).ok();

    let _second = enrol_anew(&rig, &hub, "second");
    let key = id(&rig, &["--name", "nas", "--state", "second"]);
    let refused = rig.run(&hub, &["send", "f", "nas:", "--retry-for", "600"]);
    refused.fails(1, &format!("changed from {} to {key}", id(&rig, &["--name", "nas"])));
    rig.run(&hub, &["get", "nas:f", "nas:g"]).fails(1, &key);
    assert!(!rig.at("nas/f").exists());
    let command = refused.stderr.split_once("run: ringhaul ").unwrap().1;
    Ran::of(&mut rig.command(&command.split_whitespace().collect::<Vec<_>>())).ok();
    rig.run(&hub, &["send", "f", "nas:"]).ok();

    let _third = enrol_anew(&rig, &hub, "third");
    rig.run(&hub, &["trust", "nas"]).ok();
    rig.run(&hub, &["ls", "nas:"]).ok();
}

#[test]
fn a_key_can_be_pinned_beforehand_and_each_tree_has_its_own() {
    let rig = Rig::new();
    let (home, work) = (rig.hub("home", &[]), rig.hub("work", &[]));
    let _nodes = [rig.serve(&home, "nas", &[]), rig.serve(&work, "nas", &["--state", "other"])];
    let (right, wrong) = (id(&rig, &["--name", "nas"]), id(&rig, &["--name", "else"]));
    rig.run(&home, &["trust", "nas", &wrong]).ok();
    rig.run(&home, &["ls", "nas:"]).fails(1, &format!("changed from {wrong} to {right}"));
    rig.run(&work, &["ls", "nas:"]).ok();
    rig.run(&home, &["trust", "nas", &right]).ok();
    [&home, &work].iter().for_each(|hub| drop(rig.run(hub, &["ls", "nas:"]).ok()));
    rig.run(&home, &["trust", "nas", "sha256=12"]).fails(2, "64 hex digits");

    let file = rig.at("state/known-nodes.v1.json");
    fs::write(&file, "{").unwrap();
    rig.run(&home, &["ls", "nas:"]).fails(1, "known-nodes.v1.json is damaged");
    assert_eq!(fs::read(file).unwrap(), b"{");
}

#[test]
fn a_replaced_key_is_followed_and_the_old_one_is_then_refused() {
    let rig = Rig::new();
    let (hub, caller) = (rig.hub("hub", &[]), id(&rig, &["--name", "client"]));
    let nas = rig.serve(&hub, "nas", &["--allow", &caller]);
    rig.run(&hub, &["ls", "nas:"]).ok();
    rig.write("stolen/keys/nas.v1.pem", fs::read(rig.at("state/keys/nas.v1.pem")).unwrap());
    for name in ["nas", "nas", "client"] {
        rig.run(&hub, &["rekey", "--name", name]).ok();
    }
    rig.write("f", "x");
    assert!(!rig.run(&hub, &["send", "f", "nas:", "--retry-for", "30"]).ok().is_empty());
    drop(nas);

    // Reached at the same address, so the pin holds.
    let address = hub.kill();
    let hostile = rig.hub("hostile", &["--listen", &address]);
    let _thief = rig.serve(&hostile, "nas", &["--state", "stolen"]);
    rig.run(&hostile, &["ls", "nas:"]).fails(1, "has changed");
}

#[test]
fn a_running_child_hub_takes_up_its_new_key_for_its_folder() {
    let rig = Rig::new();
    let root = rig.hub("root", &[]);
    let _edge = rig.child("edge", &root, &["--dir", "edge"]);
    rig.run(&root, &["rekey", "--name", "edge"]).ok();
    rig.run(&root, &["trust", "edge", &id(&rig, &["--name", "edge"])]).ok();
    wait_for("the new key", || rig.run(&root, &["ls", "edge:"]).code == 0);
}

#[test]
fn a_fingerprint_gives_no_right_on_a_hubs_word_alone() {
    let rig = Rig::new();
    let (hub, key) = (rig.hub("hub", &[]), id(&rig, &["--name", "client"]));
    let rule = format!("share.rules={key}:read;*:write");
    let _nodes =
        [rig.serve(&hub, "a", &["--allow", &key]), rig.serve(&hub, "b", &["--set", &rule])];
    // The hub vouches for the device, but could have made these requests up.
    let meddler = Meddler::before(hub.address());
    meddler.strip_encryption();
    rig.run(&hub, &["ls", "a:", "--hub", meddler.address()]).fails(1, "does not allow");
    rig.run(&hub, &["ls", "b:", "--hub", meddler.address()]).fails(1, "rules do not let");
    for share in ["a:", "b:"] {
        rig.run(&hub, &["ls", share]).ok();
        assert_eq!(rig.run(&hub, &["ls", share, "--name", "other"]).code, 1);
    }

    // Here the hub says that another device has that key.
    let lying = Meddler::before(hub.address());
    let _fooled = rig.serve(&hub, "c", &["--allow", &key, "--hub", lying.address()]);
    let mut public = None;
    lying.alter(move |frame| {
        let mut message = frame.json();
        if message["action"] == "get_perms_resp" {
            let told = &mut message["data"]["pubkey"];
            *told = public.get_or_insert(told.clone()).clone();
            *frame = frame.with_json(&message);
        }
    });
    rig.run(&hub, &["ls", "c:"]).ok();
    rig.run(&hub, &["ls", "c:", "--name", "other"]).fails(1, "does not allow");
}
