//! A node's own say in who may do what with its folder.

use crate::rig::Rig;

#[test]
fn a_read_only_node_gives_but_takes_nothing() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &[]);
    rig.write("nas/old", "old");
    rig.write("f", "new");
    let _nas = rig.serve(&hub, "nas", &["--read-only"]);
    let changes = [
        &["send", "f", "nas:"][..],
        &["mkdir", "nas:d"],
        &["rm", "nas:old"],
        &["mv", "nas:old", "nas:x"],
    ];
    for words in changes {
        rig.run(&hub, words).fails(1, "read-only");
    }
    assert_eq!(rig.run(&hub, &["ls", "-1", "nas:"]).ok(), "old\n");
    assert_eq!(rig.run(&hub, &["get", "nas:old", "-"]).ok(), "old");
}

#[test]
fn a_write_only_node_takes_but_reveals_and_destroys_nothing() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &[]);
    rig.write("nas/old", "old");
    rig.write("tree/f", "new");
    let _nas = rig.serve(&hub, "nas", &["--write-only"]);
    rig.run(&hub, &["send", "tree", "nas:"]).ok();
    for verb in ["ls", "stat", "head", "get", "rm"] {
        rig.run(&hub, &[verb, "nas:old"]).fails(1, "write-only");
    }
    rig.run(&hub, &["mv", "nas:old", "nas:x"]).fails(1, "write-only");
    assert!(rig.holds("nas/tree/f", "new") && rig.holds("nas/old", "old"));
}

#[test]
fn only_allowed_devices_are_served_from_anywhere_in_the_tree() {
    let rig = Rig::new();
    let root = rig.hub("root", &[]);
    let (west, east) = (rig.child("west", &root, &[]), rig.child("east", &root, &[]));
    let number = rig.serve(&west, "numbered", &[]).hello["node"].to_string();
    let _nas = rig.serve(&east, "nas", &["--allow", "friend", "--allow", &number]);
    let mkdir = |name: &str| rig.run(&west, &["mkdir", "--name", name, &format!("nas:{name}")]);
    mkdir("friend").ok();
    mkdir("numbered").ok();
    for stranger in ["stranger", &number] {
        mkdir(stranger).fails(1, "does not allow");
        assert!(!rig.at("nas").join(stranger).exists());
    }
}
