//! Administering a tree: configured roles, taking rights away, and the audit log.

use std::process::Command;

use rustix::process::{Pid, Resource, Rlimit, Signal, kill_process, prlimit};
use serde_json::Value;

use crate::admission::{GUARDED, admin, join, permit};
use crate::rig::{Daemon, Rig, wait_for};

pub fn device(rig: &Rig, name: &str) -> Value {
    admin(rig, &["devices"]).json().into_iter().find(|it| it["device_id"] == name).unwrap()
}

/// A root whose settings are in `hub.toml`.
fn configured(rig: &Rig, settings: &str) -> Daemon {
    rig.write("hub.toml", settings);
    rig.hub("root", &["--config", "hub.toml"])
}

fn reload(rig: &Rig, root: &Daemon, settings: &str) {
    let reloads = || root.log().matches("reloaded the roles").count();
    let before = reloads();
    rig.write("hub.toml", settings);
    kill_process(Pid::from_child(&root.child), Signal::HUP).unwrap();
    wait_for("the reload", || reloads() > before);
}

fn clients_permit(rig: &Rig, hub: &Daemon) -> String {
    rig.run(hub, &["admin", "permit", "--json"]).json()[0]["permit"].as_str().unwrap().into()
}

#[test]
fn a_word_that_fits_two_devices_changes_neither() {
    let rig = Rig::new();
    let root = rig.hub("root", &[]);
    for name in ["3", "laptop", "4"] {
        rig.run(&root, &["nodes", "--name", name]).ok();
    }
    for words in [&["role", "3", "admin"][..], &["revoke", "3"]] {
        admin(&rig, words).fails(1, "`--number 2` or `--number 3`");
    }
    admin(&rig, &["role", "--number", "3", "admin"]).ok();
    assert!(device(&rig, "laptop")["role"] == "admin" && device(&rig, "3")["role"] == "node");
    assert_eq!(admin(&rig, &["revoke", "--number", "2"]).json()[0]["device"], "3");
    assert_eq!(admin(&rig, &["revoke", "4"]).json()[0]["device"], "4");
    admin(&rig, &["revoke", "--number", "laptop"]).fails(2, "no number");
}

#[test]
fn rights_are_taken_away_on_a_full_disk_and_saved_later() {
    let rig = Rig::new();
    // A limit on file size fails the registry's writes as a full disk does, and needs no mount.
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", "trap '' XFSZ; exec \"$@\"", "sh", env!("CARGO_BIN_EXE_ringhaul"), "hub"]);
    shell.args(["--name", "root", "--listen", "127.0.0.1:0", "--state", "state"]).args(GUARDED);
    shell.args(["--set", "auth.role_perms=reader:file.read"]).env_clear().current_dir(rig.at(""));
    let root = rig.daemon(shell);
    let edge =
        rig.child("edge", &root, &["--dir", "d", "--permit", &permit(&rig, &["--role", "hub"])]);
    let nas = rig.serve(&edge, "nas", &["--permit", &permit(&rig, &[])]);
    join(&rig, &edge, "client", &permit(&rig, &[])).ok();
    rig.run(&root, &["nodes", "--name", "unwanted"]).fails(1, "approve");
    let token = permit(&rig, &[]);
    let limit = |current| {
        let (pid, limit) = (Pid::from_child(&root.child), Rlimit { current, maximum: None });
        prlimit(Some(pid), Resource::Fsize, limit).unwrap();
    };
    limit(Some(rig.at("state/hubs/root/registry.db-wal").metadata().unwrap().len()));

    for words in [&["revoke", "nas"][..], &["role", "client", "reader"], &["revoke-permit", &token]]
    {
        let ran = admin(&rig, words);
        assert!(ran.stderr.contains("not saved yet"), "{ran:?}");
        assert_eq!(ran.json()[0]["saved"], false);
    }
    nas.wait_for_log("reconnecting");
    rig.run(&edge, &["ls", "nas:"]).fails(1, "nas");
    rig.run(&edge, &["mkdir", "edge:a"]).fails(1, "file.write");
    admin(&rig, &["reject", "unwanted"]).ok();
    admin(&rig, &["role", "client", "admin"]).fails(1, "cannot write");
    admin(&rig, &["permit"]).fails(1, "cannot write");

    limit(None);
    wait_for("the disk to work", || admin(&rig, &["permit"]).code == 0);
    root.kill();
    let root = rig.hub("root", &GUARDED);
    assert!(
        device(&rig, "nas")["status"] == "revoked" && device(&rig, "client")["role"] == "reader"
    );
    join(&rig, &root, "other", &token).fails(1, "4001");
}

#[test]
fn permits_and_approvals_end_with_their_issuers_right() {
    let usher = "auth.node_roles = '2:usher'\nauth.role_perms = 'reader:file.read;usher:";
    let both = "auth.permit.issue,auth.register.approve'";
    let cases = [
        ("auth.node_roles = '2:admin'".into(), String::new()),
        ("auth.default_role = 'admin'".into(), String::new()),
        (format!("{usher}{both}"), format!("{usher}file.read,file.write'")),
        (format!("{usher}{both}"), format!("{usher}{both}\nauth.default_role = 'admin'")),
        (format!("{usher}{both}\nauth.default_role = 'reader'"), format!("{usher}{both}")),
    ];
    for ((before, after), restart) in cases.iter().flat_map(|case| [(case, false), (case, true)]) {
        let rig = Rig::new();
        let mut root = configured(&rig, before);
        rig.run(&root, &["nodes"]).ok();
        let guarded = |text: &str| format!("{text}\nauth.register.require_approval = true");
        reload(&rig, &root, &guarded(before));
        let (token, owners) = (clients_permit(&rig, &root), permit(&rig, &[]));
        rig.run(&root, &["nodes", "--name", "waiting"]).fails(1, "approve");
        rig.run(&root, &["admin", "approve", "waiting"]).ok();
        if restart {
            drop(root);
            root = configured(&rig, &guarded(after));
        } else {
            reload(&rig, &root, &guarded(after));
        }
        wait_for(after, || admin(&rig, &["permits"]).json().len() == 1);
        reload(&rig, &root, &guarded(before));
        join(&rig, &root, "a", &token).fails(1, "4001");
        rig.run(&root, &["nodes", "--name", "waiting"]).fails(1, "approve");
        join(&rig, &root, "b", &owners).ok();
    }
}

#[test]
fn an_usher_admits_ordinary_devices_only_and_the_log_has_every_try() {
    let rig = Rig::new();
    let settings = "auth.role_perms = 'reader:file.read;usher:auth.permit.issue'\n\
                    log.format = 'json'\nauth.register.require_approval = true";
    let root = configured(&rig, settings);
    join(&rig, &root, "client", &permit(&rig, &["--role", "usher"])).ok();
    let token = clients_permit(&rig, &root);
    for role in ["admin", "hub"] {
        rig.run(&root, &["admin", "permit", "--role", role]).fails(1, "more than yours");
    }
    rig.run(&root, &["admin", "devices"]).fails(1, "auth.device.list");
    root.wait_for_log("refused list_devices");
    let log = root.log();
    let lines = log.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let lines = lines.filter(|it| it["audit"] == "admin" && it["peer"] == 2);
    let lines = lines.map(|it| format!("{} {} {}", it["allowed"], it["action"], it["role"]));
    let expected = [
        "true issue_register_permit node",
        "false issue_register_permit null",
        "false issue_register_permit null",
        "false list_devices null",
    ];
    assert_eq!(lines.map(|it| it.replace('"', "")).collect::<Vec<_>>(), expected);
    assert!(!log.contains(&token));
    drop(root);
    let root = configured(&rig, settings);
    join(&rig, &root, "nas", &token).ok();
    assert_eq!(device(&rig, "nas")["role"], "node");
}

#[test]
fn after_a_loss_a_configured_role_goes_to_its_key_and_not_to_a_stranger() {
    let rig = Rig::new();
    let root = rig.hub("root", &[]);
    rig.run(&root, &["nodes"]).ok();
    let fingerprint = device(&rig, "client")["fingerprint"].as_str().unwrap().to_owned();
    drop(root);
    std::fs::remove_dir_all(rig.at("state/hubs")).unwrap();
    let roles = format!("auth.node_roles=2:admin;{fingerprint}:admin");
    let root = rig.hub("root", &["--set", &roles, GUARDED[0], GUARDED[1]]);
    for name in ["stranger", "client"] {
        join(&rig, &root, name, &permit(&rig, &[])).ok();
    }
    root.wait_for_log("skipped the number 2");
    rig.run(&root, &["admin", "devices", "--name", "stranger"]).fails(1, "auth.device.list");
    rig.run(&root, &["admin", "devices"]).ok();
    admin(&rig, &["role", "client", "node"]).fails(1, "auth.node_roles");

    // The key of a revoked device does not bring its role to another name.
    admin(&rig, &["revoke", "client"]).ok();
    std::fs::copy(rig.at("state/keys/client.v1.pem"), rig.at("state/keys/thief.v1.pem")).unwrap();
    join(&rig, &root, "thief", &permit(&rig, &[])).ok();
    assert_eq!(device(&rig, "thief")["role"], "node");
}

#[test]
fn only_a_new_open_hub_gives_out_a_configured_number() {
    let rig = Rig::new();
    let roles = "auth.node_roles = '2:admin;3:admin'";
    rig.run(&configured(&rig, roles), &["admin", "devices"]).ok();
    let root = configured(&rig, roles);
    rig.run(&root, &["admin", "devices", "--name", "next"]).fails(1, "auth.device.list");
    assert_eq!(device(&rig, "next")["node_id"], 4);
}
