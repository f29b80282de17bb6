//! Backing the root up, restoring it, and losing its registry.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::administration::device;
use crate::admission::{GUARDED, admin, join, permit};
use crate::rig::{Ran, Rig, wait_for};

const REGISTRY: &str = "state/hubs/root/registry.db";

fn restore(rig: &Rig, file: &str) -> Value {
    admin(rig, &["restore", file]).json().remove(0)
}

fn number(rig: &Rig, name: &str) -> u64 {
    device(rig, name)["node_id"].as_u64().unwrap()
}

#[test]
fn the_manuals_drill_gives_nobody_anothers_access() {
    let rig = Rig::new();
    let page = include_str!("../../docs/deploy.md").split("### The drill").nth(1).unwrap();
    let script = page.split("```").nth(1).unwrap().strip_prefix("sh").unwrap();
    let binaries = Path::new(env!("CARGO_BIN_EXE_ringhaul")).parent().unwrap();
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", script]).current_dir(rig.at("")).env_clear();
    let said = Ran::of(shell.env("PATH", format!("{}:/usr/bin:/bin", binaries.display()))).ok();
    assert!(said.contains("Still revoked: stolen") && said.contains("new permit: late"), "{said}");
    assert_eq!(rig.at("root.backup").metadata().unwrap().permissions().mode() & 0o777, 0o600);

    // 3 was the number of `stolen`, and 4 that of `late`.
    let root = rig.hub("root", &GUARDED);
    let allow = ["--allow", "2", "--allow", "3", "--allow", "4"];
    let _nas = rig.serve(&root, "nas", &[&allow[..], &["--permit", &permit(&rig, &[])]].concat());
    let ls = |name| rig.run(&root, &["ls", "nas:", "--name", name, "--state", name]);
    ls("laptop").ok();
    ls("newcomer").fails(1, "does not allow");
    ls("stolen").fails(1, "revoked");
    assert_eq!(number(&rig, "newcomer"), 5);
}

#[test]
fn a_restore_keeps_what_was_taken_away_and_child_hubs_drop_later_devices() {
    let rig = Rig::new();
    let root = rig.hub("root", &[]);
    let edge = rig.child("edge", &root, &[]);
    for name in ["lowered", "raised", "renewed"] {
        rig.run(&edge, &["nodes", "--name", name]).ok();
    }
    admin(&rig, &["role", "lowered", "admin"]).ok();
    admin(&rig, &["backup", "b"]).ok();
    admin(&rig, &["role", "lowered", "node"]).ok();
    admin(&rig, &["role", "raised", "admin"]).ok();
    admin(&rig, &["revoke", "renewed"]).ok();
    join(&rig, &edge, "renewed", &permit(&rig, &["renewed"])).ok();
    let mut late = rig.serve(&edge, "late", &[]);
    admin(&rig, &["restore", "b"]).fails(1, "is running");

    let address = root.kill();
    let report = restore(&rig, "b");
    assert_eq!(report["revocations_lost_since"], Value::Null);
    assert_eq!(
        (&report["still_revoked"], &report["dropped"]),
        (&json!(["renewed"]), &json!(["late"]))
    );
    assert!(rig.at(report["replaced"].as_str().unwrap()).join("registry.db").exists());
    let root = rig.hub("root", &["--listen", &address, GUARDED[0], GUARDED[1]]);
    assert!(device(&rig, "lowered")["role"] == "node" && device(&rig, "raised")["role"] == "node");
    wait_for("the edge to drop it", || late.log().contains("approv"));
    late.terminate();
    rig.run(&edge, &["nodes", "--name", "raised"]).ok();
    root.kill();
    rig.run(&edge, &["nodes", "--name", "late"]).fails(1, "4500");
}

#[test]
fn a_restore_onto_nothing_keeps_the_pin_skips_ahead_and_says_what_may_be_lost() {
    let rig = Rig::new();
    let root = rig.hub("root", &["--listen", "tls://127.0.0.1:0"]);
    rig.run(&root, &["nodes"]).ok();
    let (token, address) = (permit(&rig, &[]), root.kill());
    rig.write("b", admin(&rig, &["backup", "-"]).ok());
    let mut numbers = Vec::new();
    for _ in 0..3 {
        fs::remove_dir_all(rig.at("state/hubs")).unwrap();
        fs::remove_file(rig.at("state/keys/root.v1.pem")).unwrap();
        let mut piped = rig.command(&["admin", "restore", "-"]);
        let said = Ran::of(piped.stdin(File::open(rig.at("b")).unwrap())).ok();
        assert!(said.contains("may be lost") && said.contains("as they were: client"), "{said}");
        let root = rig.hub("root", &["--listen", &address, GUARDED[0], GUARDED[1]]);
        rig.run(&root, &["nodes"]).ok();
        join(&rig, &root, "new", &token).fails(1, "4001");
        join(&rig, &root, "new", &permit(&rig, &[])).ok();
        numbers.push(number(&rig, "new"));
    }
    assert!(numbers.iter().all(|it| *it > 60_000) && numbers.iter().any(|it| *it != numbers[0]));
    assert!(restore(&rig, "b")["revocations_lost_since"].is_i64(), "the gap is still there");
}

#[test]
fn a_bad_backup_changes_nothing_and_an_unfinished_restore_can_be_repeated() {
    let rig = Rig::new();
    admin(&rig, &["backup", "b"]).fails(1, "holds no root");
    rig.run(&rig.hub("root", &[]), &["nodes"]).ok();
    admin(&rig, &["backup", "b"]).ok();
    admin(&rig, &["backup", REGISTRY]).fails(1, "is not a backup");
    let (good, before) =
        (fs::read_to_string(rig.at("b")).unwrap(), fs::read(rig.at(REGISTRY)).unwrap());
    for (bad, fault) in [
        (good[..good.len() / 2].into(), "cut short"),
        (good.replacen("AAAAAAAA", "AAAABAAA", 1), "damaged"),
        (good.replace("\"ringhaul_backup\": 1", "\"ringhaul_backup\": 2"), "newer ringhaul"),
    ] {
        rig.write("bad", bad);
        admin(&rig, &["restore", "bad"]).fails(1, fault);
        assert!(rig.holds(REGISTRY, &before));
    }

    rig.write(REGISTRY, "not a database, and longer than nothing");
    fs::create_dir(rig.at("state/hubs/root/registry.db-wal")).unwrap();
    admin(&rig, &["restore", "b"]).fails(1, "run it again");
    let hub = ["hub", "--name", "root", "--listen", "127.0.0.1:0"];
    Ran::of(&mut rig.command(&hub)).fails(1, "restore");
    fs::remove_dir(rig.at("state/hubs/root/registry.db-wal")).unwrap();
    assert!(restore(&rig, "b")["revocations_lost_since"].is_i64());
    rig.run(&rig.hub("root", &GUARDED), &["nodes"]).ok();
}

#[test]
fn a_registry_that_is_deleted_or_put_back_by_hand_reuses_no_number_and_no_permit() {
    for (deleted, killed) in [(true, true), (false, false), (false, true)] {
        let rig = Rig::new();
        let mut root = rig.hub("root", &GUARDED);
        let token = permit(&rig, &[]);
        root.terminate();
        let old = fs::read(rig.at(REGISTRY)).unwrap();
        root = rig.hub("root", &GUARDED);
        join(&rig, &root, "first", &token).ok();
        root.terminate();
        if killed {
            // This leaves a write-ahead log, which SQLite then applies to the older file.
            join(&rig, &rig.hub("root", &[]), "second", "").ok();
        }
        if deleted {
            fs::remove_file(rig.at(REGISTRY)).unwrap()
        } else {
            rig.write(REGISTRY, old)
        }
        let root = rig.hub("root", &GUARDED);
        root.wait_for_log("may be lost");
        join(&rig, &root, "stranger", &token).fails(1, "4001");
        join(&rig, &root, "new", &permit(&rig, &[])).ok();
        assert_eq!(number(&rig, "new"), if killed { 4 } else { 3 });
    }
}

#[test]
fn a_backup_of_version_1_restores() {
    let rig = Rig::new();
    rig.write("b", include_str!("../fixtures/test-only-backup-v1.json"));
    assert_eq!(restore(&rig, "b")["void_permits"], 1);
    // As its hub left it: a registry of version 1, and no watermark.
    let backup: Value = serde_json::from_slice(&fs::read(rig.at("b")).unwrap()).unwrap();
    rig.write(REGISTRY, BASE64_STANDARD.decode(backup["registry"].as_str().unwrap()).unwrap());
    fs::remove_file(rig.at("state/hubs/root/watermark.v1.json")).unwrap();
    assert_eq!(restore(&rig, "b")["highest_number"], 3);
    let root = rig.hub("root", &["--listen", "tls://127.0.0.1:0"]);
    assert!(root.address().ends_with("3b32455336c3dd28"), "{}", root.address());
    assert!(
        device(&rig, "laptop")["role"] == "admin" && device(&rig, "stolen")["status"] == "revoked"
    );
}

#[test]
fn a_replaced_key_keeps_its_configured_role_and_stays_replaced_after_a_restore() {
    let rig = Rig::new();
    let root = rig.hub("root", &[]);
    rig.run(&root, &["nodes"]).ok();
    let first = device(&rig, "client")["fingerprint"].as_str().unwrap().to_owned();
    admin(&rig, &["backup", "b"]).ok();
    rig.write("thief/keys/client.v1.pem", fs::read(rig.at("state/keys/client.v1.pem")).unwrap());
    rig.run(&root, &["rekey"]).ok();
    drop(root);
    assert_eq!(restore(&rig, "b")["keys_kept"], json!(["client"]));
    let root = rig.hub("root", &["--set", &format!("auth.node_roles={first}:admin")]);
    rig.run(&root, &["admin", "devices", "--state", "thief"]).fails(1, "4001");
    rig.run(&root, &["admin", "devices"]).ok();
    assert_ne!(device(&rig, "client")["fingerprint"], first);
}

#[test]
fn a_root_key_that_was_replaced_after_the_backup_stays_replaced() {
    let rig = Rig::new();
    let key = rig.at("state/keys/root.v1.pem");
    let mut root = rig.hub("root", &[]);
    admin(&rig, &["backup", "saved"]).ok();
    root.terminate();
    fs::remove_file(&key).unwrap();
    let mut root = rig.hub("root", &[]);
    rig.run(&root, &["nodes"]).ok();
    root.terminate();
    let new = fs::read(&key).unwrap();
    restore(&rig, "saved");
    assert_eq!(fs::read(&key).unwrap(), new);
}
