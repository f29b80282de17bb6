//! `ls`, `stat`, `rm` and `mv`.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::time::{Duration, SystemTime};

use ringhaul::{Node, NodeId};

use crate::rig::{Daemon, Ran, Rig};

fn sharing() -> (Rig, Daemon) {
    let rig = Rig::new();
    let hub = rig.hub("hub", &["--dir", "share"]);
    (rig, hub)
}

#[test]
fn ls_and_stat_show_sizes_times_and_modes() {
    let (rig, hub) = sharing();
    rig.write("share/d/f", [0; 1536]);
    let file = File::open(rig.at("share/d/f")).unwrap();
    file.set_modified(SystemTime::UNIX_EPOCH + Duration::new(1_000_000_000, 5)).unwrap();
    file.set_permissions(Permissions::from_mode(0o640)).unwrap();
    symlink("f", rig.at("share/d/link")).unwrap();
    let line = "-rw-r-----    1.50 KiB  2001-09-09 01:46  f\n";
    let ls = |path| Ran::of(rig.client(&hub, &["ls", path]).env("TZ", "UTC0")).ok();
    assert_eq!(ls("hub:d/f"), line);
    assert!(ls("hub:d").starts_with(line) && ls("hub:d").ends_with("link -> f\n"));
    let stat = &rig.run(&hub, &["stat", "--json", "hub:d/f"]).json()[0];
    assert_eq!((&stat["size"], &stat["mode"]), (&1536.into(), &0o640.into()));
    assert_eq!(stat["modified"], "2001-09-09T01:46:40.000000005Z");
}

#[test]
fn a_listing_of_several_pages_is_whole_and_sorted() {
    let (rig, hub) = sharing();
    let names: Vec<_> = (0..2500).map(|number| format!("{number:04}")).collect();
    names.iter().for_each(|name| rig.write(&format!("share/{name}"), ""));
    assert!(rig.run(&hub, &["ls", "-1", "hub:"]).ok().lines().eq(&names));
}

/// Opens `depth` listings at once, each during the first page of the one before. Gives how many
/// of them could be finished.
fn nested_listings(node: &Node, depth: usize) -> usize {
    let mut inner = None;
    let listed = node.entries(NodeId(1), "", false, |_| {
        inner.get_or_insert_with(|| if depth > 1 { nested_listings(node, depth - 1) } else { 0 });
    });
    inner.unwrap() + usize::from(listed.is_ok())
}

#[test]
fn one_devices_open_listings_do_not_push_out_anothers() {
    let (rig, hub) = sharing();
    (0..1100).for_each(|number| rig.write(&format!("share/{number}"), ""));
    let [patient, greedy] = ["patient", "greedy"].map(|name| {
        Node::builder().hub(hub.address()).name(name).state(rig.at("state")).connect().unwrap()
    });
    let (mut seen, mut finished) = (0, None);
    let listed = patient.entries(NodeId(1), "", false, |_| {
        seen += 1;
        finished.get_or_insert_with(|| nested_listings(&greedy, 40));
    });
    assert!(listed.is_ok() && seen == 1100, "{listed:?} after {seen}");
    assert!((1..40).contains(&finished.unwrap()), "{finished:?} of its own were kept");
}

#[test]
fn rm_takes_a_full_folder_only_when_told_to_and_follows_no_link() {
    let (rig, hub) = sharing();
    ["share/d/sub/f", "share/kept/f", "outside/f"].iter().for_each(|path| rig.write(path, "x"));
    symlink("../kept", rig.at("share/d/inside")).unwrap();
    symlink("../../outside", rig.at("share/d/out")).unwrap();
    rig.run(&hub, &["rm", "hub:d"]).fails(1, "not empty");
    rig.run(&hub, &["rm", "hub:d/out/f"]).fails(1, "leads out");
    for whole in ["hub:", "hub:.", "hub:d/.."] {
        rig.run(&hub, &["rm", "-r", whole]).fails(1, "invalid name");
    }
    rig.run(&hub, &["rm", "-r", "hub:absent", "hub:d/"]).fails(3, "absent");
    assert!(
        !rig.at("share/d").exists()
            && rig.holds("share/kept/f", "x")
            && rig.holds("outside/f", "x")
    );
}

#[test]
fn mv_renames_or_moves_into_a_folder_and_replaces_only_when_forced() {
    let (rig, hub) = sharing();
    ["a", "b", "d/c"].iter().for_each(|name| rig.write(&format!("share/{name}"), name));
    rig.run(&hub, &["mv", "hub:a", "hub:b"]).fails(1, "exists");
    rig.run(&hub, &["mv", "hub:d", "hub:d/e/f"]).fails(1, "into itself");
    rig.run(&hub, &["mv", "hub:a", "other:a"]).fails(2, "different nodes");
    rig.run(&hub, &["mv", "hub:a", "hub:d"]).ok();
    rig.run(&hub, &["mv", "-f", "hub:d/c", "hub:b"]).ok();
    rig.run(&hub, &["mv", "hub:d", "hub:new/name"]).ok();
    assert!(rig.holds("share/b", "d/c") && rig.holds("share/new/name/a", "a"));
    assert_eq!(fs::read_dir(rig.at("share")).unwrap().count(), 2);
}

#[test]
fn paths_that_would_replace_each_other_and_links_that_would_lead_out_are_refused() {
    let (rig, hub) = sharing();
    ["share/x/a", "share/y/a", "share/y/z/b"].iter().for_each(|path| rig.write(path, path));
    rig.run(&hub, &["mv", "-f", "hub:x/a", "hub:y/a", "hub:dest/"]).fails(2, "earlier path");
    rig.run(&hub, &["get", "hub:", "hub:x/a", "back"]).fails(1, "only path");
    symlink("../../x", rig.at("share/y/z/link")).unwrap();
    for moved in ["hub:y/z/link", "hub:y/z"] {
        rig.run(&hub, &["mv", moved, "hub:"]).fails(1, "would lead out");
    }
    rig.run(&hub, &["mv", "hub:y/z", "hub:x"]).ok();
}
