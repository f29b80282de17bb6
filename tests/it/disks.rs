//! Real disks: folders that move, team folders, and sources that mislead. What needs root or a
//! mount is in `perf/soak.py`.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use rustix::fs::{XattrFlags, getxattr, setxattr};

use crate::rig::{Ran, Rig, content};
use crate::route::{LARGE, both_ways};

fn mode(path: &Path) -> u32 {
    path.metadata().unwrap().mode() & 0o7777
}

fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

#[test]
fn a_share_is_whatever_folder_its_path_leads_to_now() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &[]);
    let _nas = rig.serve(&hub, "nas", &[]);
    rig.write("small", "new");
    rig.write("large", content(LARGE));
    rig.write("nas/old", "old");
    fs::rename(rig.at("nas"), rig.at("aside")).unwrap();
    for words in [
        &["send", "small", "nas:"][..],
        &["send", "large", "nas:"],
        &["mkdir", "nas:d"],
        &["ls", "nas:"],
        &["rm", "nas:old"],
    ] {
        rig.run(&hub, words).fails(1, "moved or removed");
    }
    assert_eq!(rig.at("aside").read_dir().unwrap().count(), 1);

    fs::create_dir(rig.at("nas")).unwrap();
    rig.run(&hub, &["send", "small", "large", "nas:"]).ok();
    assert!(rig.holds("nas/small", "new") && rig.holds("nas/large", content(LARGE)));
}

#[test]
fn a_file_whose_folder_is_moved_half_way_is_not_reported() {
    both_ways(|route| {
        let rig = route.rig;
        rig.write("from/tree/f", content(8 * LARGE));
        for (moved, aside) in [("to/tree", "to/aside"), ("to", "aside")] {
            let running = route.begin(&[]);
            fs::rename(rig.at(moved), rig.at(aside)).unwrap();
            fs::create_dir_all(rig.at("to/tree")).unwrap();
            route.hurry();
            let ran = running.wait();
            assert!(ran.code != 0 && !ran.stdout.contains("verified"), "{ran:?}");
            assert!(ran.stderr.contains("was moved"), "{ran:?}");
        }
        assert_eq!(rig.at("aside/tree").read_dir().unwrap().count(), 0);
    });
}

#[test]
fn only_the_last_folder_of_a_share_is_made() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &[]);
    let listen = ["--listen", "127.0.0.1:0"];
    for words in [
        &["serve"][..],
        &["hub", "--name", "other", listen[0], listen[1]],
        &["gateway", "pyftpx", listen[0], listen[1]],
        &["gateway", "socketpipe", listen[0], listen[1]],
    ] {
        rig.run(&hub, &[words, &["--dir", "usb/backup"]].concat()).fails(1, "mount its drive");
    }
    let doctor = rig.run(&hub, &["doctor", "--dir", "usb/backup"]);
    assert!(doctor.code == 1 && doctor.stdout.contains("mount its drive"), "{doctor:?}");
    assert!(!rig.at("usb").exists());

    fs::create_dir(rig.at("usb")).unwrap();
    let _nas = rig.daemon(rig.client(&hub, &["serve", "--dir", "usb/backup"]));
    assert!(rig.at("usb/backup").is_dir());
}

#[test]
fn a_file_that_the_kernel_makes_up_is_not_sent_empty() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &["--dir", "share"]);
    let _proc =
        rig.daemon(rig.client(&hub, &["serve", "--read-only", "--name", "proc", "--dir", "/proc"]));
    rig.run(&hub, &["send", "/proc/cpuinfo", "hub:"]).fails(1, "size is not that of its content");
    rig.run(&hub, &["get", "proc:cpuinfo", "share"]).fails(1, "size is not that of its content");
    assert!(!rig.at("share/cpuinfo").exists());
}

#[test]
fn a_folder_that_exists_keeps_its_mode_and_a_new_one_gets_the_senders() {
    both_ways(|route| {
        let at = |path: &str| route.rig.at(path);
        for name in ["private", "team", "new"] {
            route.rig.write(&format!("from/tree/{name}/f"), name);
            set_mode(&at(&format!("from/tree/{name}")), 0o750);
        }
        set_mode(&at("from/tree/private"), 0o755);
        for (name, mode) in [("to/tree/private", 0o700), ("to/tree/team", 0o2770)] {
            fs::create_dir_all(at(name)).unwrap();
            set_mode(&at(name), mode);
        }
        route.run(&[]).ok();
        let modes = ["private", "team", "new"].map(|name| mode(&at("to/tree").join(name)));
        assert_eq!(modes, [0o700, 0o2770, 0o750]);
    });
}

#[test]
fn a_write_only_node_does_not_let_a_sender_change_a_folders_mode() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &[]);
    rig.write("nas/team/theirs", "");
    rig.write("team/mine", "");
    set_mode(&rig.at("nas/team"), 0o2770);
    set_mode(&rig.at("team"), 0o700);
    let _nas = rig.serve(&hub, "nas", &["--write-only"]);
    rig.run(&hub, &["send", "team", "nas:"]).ok();
    assert_eq!(mode(&rig.at("nas/team")), 0o2770);
}

#[test]
fn files_of_every_size_inherit_from_the_folder_that_they_land_in() {
    // The owner rwx, the group r-x, group 4242 rwx, a mask of rwx, and nothing for others.
    let entries = [(1_u16, 7_u16, !0_u32), (4, 5, !0), (8, 7, 4242), (16, 7, !0), (32, 0, !0)];
    let entry = |(tag, bits, id): (u16, u16, u32)| {
        [&tag.to_le_bytes()[..], &bits.to_le_bytes(), &id.to_le_bytes()].concat()
    };
    let default_acl = [2_u32.to_le_bytes().to_vec(), entries.map(entry).concat()].concat();
    both_ways(|route| {
        let rig = route.rig;
        for (name, size) in
            [("plain", 9), ("team/small", 9), ("team/large", LARGE), ("team/sub/small", 9)]
        {
            rig.write(&format!("from/tree/{name}"), content(size));
            set_mode(&rig.at(&format!("from/tree/{name}")), 0o664);
        }
        let team = rig.at("to/tree/team");
        fs::create_dir_all(&team).unwrap();
        // Only root, or a user with a second group, can give it another. The ACL shows the rest.
        let _ = std::os::unix::fs::chown(&team, None, Some(4242));
        set_mode(&team, 0o2770);
        setxattr(&team, "system.posix_acl_default", &default_acl, XattrFlags::empty()).unwrap();
        route.run(&[]).ok();

        let inherited = |path: &Path| {
            let mut acl = [0; 256];
            let length = getxattr(path, "system.posix_acl_access", &mut acl).unwrap_or(0);
            (path.metadata().unwrap().gid(), mode(path), acl[..length].to_vec())
        };
        let mut options = File::options();
        std::os::unix::fs::OpenOptionsExt::mode(options.write(true).create(true), 0o664);
        options.open(team.join("local")).unwrap();
        for name in ["small", "large", "sub/small"] {
            assert_eq!(inherited(&team.join(name)), inherited(&team.join("local")), "{name}");
        }
        assert!(inherited(&rig.at("to/tree/plain")).2.is_empty());
    });
}

#[test]
fn doctor_reports_what_the_file_system_can_do_and_leaves_nothing_in_it() {
    let rig = Rig::new();
    fs::create_dir(rig.at("share")).unwrap();
    let hub = rig.hub("hub", &[]);
    let report = Ran::of(&mut rig.client(&hub, &["doctor", "--dir", "share", "--json"])).json();
    for check in ["renames", "links", "modes", "case", "times"] {
        assert!(report.iter().any(|it| it["check"] == check && it["level"] == "ok"), "{report:?}");
    }
    assert_eq!(rig.at("share").read_dir().unwrap().count(), 0);
}
