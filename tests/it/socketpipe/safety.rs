//! No sequence of requests loses a file, or passes wrong data off as right.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};

use super::client::*;
use super::{GATEWAY, Site};
use crate::proxy::{Proxy, Way};
use crate::rig::{Rig, wait_for};

const CHUNK: usize = 64 << 10;

#[test]
fn a_file_that_is_rewritten_in_place_cannot_be_read_to_its_end_however_often_one_asks() {
    // More than a node sends ahead.
    const SIZE: usize = 64 << 20;
    for site in Site::both() {
        site.rig.write("nas/f", vec![1; SIZE]);
        let mut client = site.client();
        let (handle, _) = client.open(READ, "f").unwrap();
        client.read(handle, 0, CHUNK).unwrap();
        let file = File::options().write(true).open(site.rig.at("nas/f")).unwrap();
        let modified = file.metadata().unwrap().modified().unwrap();
        [0, SIZE as u64 - 1].into_iter().for_each(|at| file.write_all_at(&[2], at).unwrap());
        file.set_modified(modified).unwrap();
        let mut offsets = (CHUNK as u64..SIZE as u64).step_by(CHUNK);
        let failed = offsets.find(|at| client.read(handle, *at, CHUNK).is_err()).unwrap();
        assert_eq!(client.read(handle, failed, CHUNK).err().map(|it| it.0), Some(6007));
    }
}

#[test]
fn a_file_that_is_replaced_in_a_folder_is_read_to_its_end_as_it_was() {
    let site = Site::folder(&[]);
    site.rig.write("nas/f", "old");
    let mut client = site.client();
    let (handle, _) = client.open(READ, "f").unwrap();
    client.put(REPLACE, "f", 0, b"newer");
    assert_eq!(client.read(handle, 0, 9), Ok((b"old".into(), true)));
    assert_eq!(fs::read(site.rig.at("nas/f")).unwrap(), b"newer");
}

#[test]
fn a_close_without_truncate_replaces_no_file_that_the_handle_has_not_seen() {
    for site in Site::both() {
        let (mut client, rig) = (site.client(), &site.rig);
        rig.write("nas/log", "one");
        let (handle, _) = client.open(APPEND, "log").unwrap();
        client.write(handle, 0, b" mine").unwrap();
        rig.write("nas/log", "one two");
        assert!(code(client.close(handle)) == 6007 && rig.holds("nas/log", "one two"));

        let (handle, _) = client.open(WRITE | CREATE, "new").unwrap();
        client.write(handle, 0, b"mine").unwrap();
        client.rename("log", "new").unwrap();
        assert!(code(client.close(handle)) == 6002 && rig.holds("nas/new", "one two"));
    }
}

#[test]
fn the_copy_of_a_private_file_behind_a_link_is_private() {
    for site in Site::both() {
        site.rig.write("nas/key", "secret");
        fs::set_permissions(site.rig.at("nas/key"), fs::Permissions::from_mode(0o600)).unwrap();
        symlink("key", site.rig.at("nas/link")).unwrap();
        site.client().put(APPEND, "link", 0, b"!");
        assert!(site.rig.holds("nas/link", "secret!"));
        assert_eq!(site.rig.at("nas/link").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
}

#[test]
fn a_partial_file_is_not_taken_for_a_users_file() {
    let site = Site::folder(&[]);
    let mut client = site.client();
    let (handle, _) = client.open(REPLACE, "f").unwrap();
    client.write(handle, 0, b"half").unwrap();
    assert!(site.rig.holds("nas/f.part", "half"));
    assert_eq!([code(client.open(READ, "f.part")), code(client.stat("f.part.meta"))], [6000; 2]);
    client.put(APPEND | CREATE, "f.part", 0, b"mine");
    client.close(handle).unwrap();
    assert!(site.rig.holds("nas/f.part", "mine") && site.rig.holds("nas/f", "half"));
}

#[test]
fn no_rename_makes_a_link_lead_out() {
    for site in Site::both() {
        site.rig.write("nas/a/b/sub/f", "x");
        let mut client = site.client();
        for target in ["../../f", "sub/../../../f"] {
            symlink(target, site.rig.at("nas/a/b/link")).unwrap();
            assert_eq!(code(client.rename("a/b", "b")), 6001, "{target}");
            client.remove("a/b/link").unwrap();
        }
        client.rename("a/b", "b").unwrap();
    }
}

fn abandon(site: &Site, path: &str, at: u64) {
    let mut client = site.client();
    let (handle, _) = client.open(REPLACE, path).unwrap();
    client.write(handle, at, b"abandoned").unwrap();
}

#[test]
fn an_abandoned_upload_leaves_nothing_in_one_that_begins_afresh() {
    for site in Site::both() {
        for (flags, name) in [(WRITE | CREATE, "written"), (APPEND | CREATE, "appended")] {
            abandon(&site, name, 0);
            site.client().put(flags, name, 0, b"ab");
            assert!(site.rig.holds(&format!("nas/{name}"), "ab"));
        }
        site.rig.write("nas/f", "the old file");
        abandon(&site, "f", 0);
        site.client().put(WRITE | CREATE, "f", 0, b"THE");
        assert!(site.rig.holds("nas/f", "THE old file"));
    }
}

#[test]
fn an_interrupted_upload_replaces_the_file_only_for_a_client_that_goes_on_with_it() {
    for site in Site::both() {
        site.rig.write("nas/f", "the old file");
        abandon(&site, "f", 2);
        let mut client = site.client();
        let (touched, _) = client.open(WRITE | CREATE, "f").unwrap();
        assert_eq!(code(client.close(touched)), 6007);
        // Into a hole, over other bytes, and beyond what was kept.
        for at in [0, 4, 12] {
            let (handle, _) = client.open(WRITE | CREATE, "f").unwrap();
            let codes = [code(client.write(handle, at, b"XY")), code(client.close(handle))];
            assert!(codes == [6007; 2] && site.rig.holds("nas/f", "the old file"), "{at}");
        }
        client.put(WRITE | CREATE, "f", 9, b"ed no more");
        assert!(site.rig.holds("nas/f", "\0\0abandoned no more"));
        abandon(&site, "f", 0);
        client.put(WRITE | CREATE, "f", 9, b"");
        assert!(site.rig.holds("nas/f", "abandoned"));
    }
}

#[test]
fn a_tagged_upload_is_resumed_by_its_tag_and_by_nothing_else() {
    for site in Site::both() {
        let begin = |tag| {
            let mut client = site.client();
            let (handle, size, resumed) = client.open_tagged(WRITE | EXCLUSIVE, "f", tag);
            client.write(handle, size, b"ab").unwrap();
            (size, resumed)
        };
        abandon(&site, "f", 0);
        assert_eq!([1, 1, 2].map(begin), [(0, false), (2, true), (0, false)]);
        assert_eq!(site.client().open(WRITE | CREATE, "f").unwrap().1, 0);
        begin(3);
        let mut client = site.client();
        let (handle, ..) = client.open_tagged(WRITE | EXCLUSIVE, "f", 3);
        assert!(client.close(handle).is_ok() && site.rig.holds("nas/f", "ab"));
    }
}

#[test]
fn an_upload_does_not_follow_its_folder_to_a_new_name() {
    for site in Site::both() {
        site.rig.write("nas/d/f", "old");
        let mut client = site.client();
        let (handle, _) = client.open(REPLACE, "d/f").unwrap();
        client.write(handle, 0, b"new").unwrap();
        client.rename("d", "backup").and(client.mkdir("d")).unwrap();
        let refusal = client.close(handle).err().map(|it| it.0);
        assert_eq!(refusal, site.tree.is_empty().then_some(6000));
        assert!(site.rig.holds("nas/backup/f", "old"));
        assert_eq!(site.rig.holds("nas/d/f", "new"), refusal.is_none());
    }
}

#[test]
fn a_file_that_may_not_be_written_is_not_opened_for_writing() {
    for site in Site::both() {
        site.rig.write("nas/f", "kept");
        fs::set_permissions(site.rig.at("nas/f"), fs::Permissions::from_mode(0o444)).unwrap();
        let mut client = site.client();
        for flags in [REPLACE, WRITE, APPEND, WRITE | CREATE] {
            assert_eq!(code(client.open(flags, "f")), 6001);
        }
        assert!(client.open(READ, "f").is_ok() && site.rig.holds("nas/f", "kept"));
    }
}

#[test]
fn a_nodes_file_that_changes_during_the_final_send_is_not_replaced() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &["--cores", "1"]);
    let (nas, proxy) = (rig.serve(&hub, "nas", &[]), Proxy::to(hub.address()));
    let gateway =
        rig.daemon(rig.client(&hub, &[&GATEWAY[..], &["--hub", proxy.address()]].concat()));
    let site = Site { gateway, tree: vec![nas, hub], rig };
    site.rig.write("nas/log", vec![1; 8 << 20]);
    let mut client = site.client();
    let (handle, _) = client.open(APPEND, "log").unwrap();
    client.write(handle, 0, b"mine").unwrap();
    proxy.limit(Way::Up, 256 << 10);
    let closing = std::thread::spawn(move || client.close(handle));
    wait_for("the send", || site.rig.at("nas/log.part").exists());
    site.rig.write("nas/log", "theirs");
    proxy.limit(Way::Up, 0);
    assert_eq!(code(closing.join().unwrap()), 6007);
    assert!(site.rig.holds("nas/log", "theirs"));
}
