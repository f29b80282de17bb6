//! Trees of hubs.

use std::net::TcpListener;
use std::process::Stdio;

use crate::rig::{Rig, content, wait_for};

#[test]
fn names_resolve_across_the_tree_and_nodes_draws_it() {
    let rig = Rig::new();
    let root = rig.hub("root", &[]);
    let left = rig.child("left", &root, &["--dir", "left"]);
    let right = rig.child("right", &root, &[]);
    let leaf = rig.child("leaf", &right, &[]);
    let _nas = rig.serve(&leaf, "nas", &[]);
    let drawn = "root (1)\n├─ left (2)\n└─ right (3)\n   └─ leaf (4)\n      └─ nas (5)\n";
    assert_eq!(rig.run(&left, &["nodes"]).ok(), drawn);
    rig.write("f", "across");
    rig.run(&left, &["send", "f", "nas:"]).ok();
    rig.run(&leaf, &["send", "f", "left:"]).ok();
    assert!(rig.holds("nas/f", "across") && rig.holds("left/f", "across"));
    rig.run(&leaf, &["ls", "ghost:"]).fails(1, "no node called ghost");
}

#[test]
fn a_transfer_across_five_hubs_outlives_the_middle_one() {
    let rig = Rig::new();
    let middle = rig.hub("middle", &[]);
    let (west, east) = (rig.child("west", &middle, &[]), rig.child("east", &middle, &[]));
    let (far_west, far_east) =
        (rig.child("far-west", &west, &[]), rig.child("far-east", &east, &[]));
    let _nas = rig.serve(&far_east, "nas", &[]);
    let bytes = content(48 << 20);
    rig.write("f", &bytes);
    let mut send = rig.client(&far_west, &["send", "--chunk-bytes", "2K", "f", "nas:"]);
    let mut send = send.stdout(Stdio::null()).spawn().unwrap();
    wait_for("data to flow", || rig.at("nas/f.part").metadata().is_ok_and(|part| part.len() > 0));
    let address = middle.kill();
    assert!(!rig.at("nas/f").exists());
    let _middle = rig.hub("middle", &["--listen", &address]);
    assert!(send.wait().unwrap().success() && rig.holds("nas/f", &bytes));
}

#[test]
fn a_branch_serves_known_devices_while_the_root_is_away() {
    let rig = Rig::new();
    let root = rig.hub("root", &["--dir", "top"]);
    let branch = rig.child("branch", &root, &[]);
    let _nas = rig.serve(&branch, "nas", &[]);
    rig.write("f", "x");
    rig.run(&branch, &["send", "f", "root:"]).ok();
    let (root_address, address) = (root.kill(), branch.kill());
    let branch = rig.hub("branch", &["--listen", &address, "--parent", &root_address]);
    wait_for("a send within the branch", || rig.run(&branch, &["send", "f", "nas:"]).code == 0);
    rig.run(&branch, &["ls", "--name", "newcomer", "nas:"]).fails(1, "4500");
    for beyond in ["root:", "1:"] {
        rig.run(&branch, &["ls", beyond]).fails(1, "the hub branch has no link to its parent");
    }
    let root = rig.hub("root", &["--listen", &root_address]);
    wait_for("the routes to return", || rig.run(&root, &["ls", "-1", "nas:"]).stdout == "f\n");
}

#[test]
fn hubs_and_nodes_move_on_to_their_next_address() {
    let rig = Rig::new();
    let root = rig.hub("root", &[]);
    let first = rig.child("first", &root, &[]);
    let _leaf = rig.child("leaf", &first, &["--parent", root.address(), "--dir", "leaf"]);
    let _nas = rig.serve(&root, "nas", &["--hub", first.address(), "--hub", root.address()]);
    first.kill();
    wait_for("both to move", || {
        rig.run(&root, &["nodes"]).ok() == "root (1)\n├─ leaf (3)\n└─ nas (4)\n"
    });
    rig.run(&root, &["mkdir", "leaf:a", "nas:a"]).ok();
}

#[test]
fn a_loop_of_hubs_is_refused_and_named() {
    for numbered in [false, true] {
        let rig = Rig::new();
        if numbered {
            let root = rig.hub("root", &[]);
            let a = rig.child("a", &root, &[]);
            let b = rig.child("b", &a, &[]);
            rig.run(&b, &["nodes"]).ok();
        }
        let reserved = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = reserved.local_addr().unwrap().to_string();
        let a = rig.hub("a", &["--parent", &address]);
        drop(reserved);
        let b = rig.hub("b", &["--listen", &address, "--parent", a.address()]);
        wait_for("the loop to be named", || {
            a.log().contains("loop, a -> b -> a") || b.log().contains("loop, b -> a -> b")
        });
    }
}

#[test]
fn a_hub_that_joins_another_tree_starts_afresh() {
    let rig = Rig::new();
    let old = rig.hub("old", &[]);
    let new = rig.hub("new", &[]);
    let _others = ["x", "y"].map(|name| rig.serve(&new, name, &[]));
    let edge = rig.child("edge", &old, &["--parent", new.address(), "--dir", "edge"]);
    let _nas = rig.serve(&edge, "nas", &[]);
    old.kill();
    wait_for("both to be renumbered", || rig.run(&new, &["mkdir", "edge:a", "nas:a"]).code == 0);
    assert!(rig.at("edge/a").is_dir() && !rig.at("x/a").exists() && !rig.at("y/a").exists());
}
