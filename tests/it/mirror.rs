//! Choosing what moves, deleting what the source lacks, and removing the source.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use crate::rig::{Daemon, Ran, Rig};
use crate::sending_less::{BOTH_WAYS, noise};

/// Each entry beneath `top`, with what it holds, and its time unless it is a link.
fn tree(top: &Path) -> BTreeMap<String, (Vec<u8>, Option<SystemTime>)> {
    let (mut found, mut folders) = (BTreeMap::new(), vec![top.to_owned()]);
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
            let (path, facts) = (entry.path(), entry.metadata().unwrap());
            let name = path.strip_prefix(top).unwrap().to_string_lossy().into_owned();
            let held = match fs::read_link(&path) {
                Ok(target) => (target.as_os_str().as_bytes().into(), None),
                Err(_) => (fs::read(&path).unwrap_or(b"folder".into()), facts.modified().ok()),
            };
            found.insert(name, held);
            folders.extend(facts.is_dir().then_some(path));
        }
    }
    found
}

struct Folders {
    words: [&'static str; 3],
    from: PathBuf,
    to: PathBuf,
    daemons: [Daemon; 2],
    rig: Rig,
}

impl Folders {
    /// Once for `send` and once for `get`, with these files at the source and at the destination.
    fn each_way(source: &[&str], destination: &[&str]) -> impl Iterator<Item = Self> {
        BOTH_WAYS.into_iter().map(move |(words, from, to)| {
            let rig = Rig::new();
            for (top, paths) in [(from, source), (to, destination)] {
                fs::create_dir_all(rig.at(top)).unwrap();
                paths.iter().for_each(|path| rig.write(&format!("{top}/{path}"), top));
            }
            let hub = rig.hub("hub", &[]);
            let daemons = [rig.serve(&hub, "nas", &[]), hub];
            Self { words, from: rig.at(from), to: rig.at(to), daemons, rig }
        })
    }

    fn run(&self, more: &[&str]) -> Ran {
        self.rig.run(&self.daemons[1], &[&self.words, more].concat())
    }
}

fn names(top: &Path) -> String {
    Vec::from_iter(tree(top).into_keys()).join(" ")
}

#[test]
fn delete_spares_what_is_excluded_or_outside_and_a_dry_run_lists_it() {
    let held = ["a", "gone", "old/x", "old/deep/y", "mixed/z", "mixed/k.o", "build/b", "../beside"];
    for it in Folders::each_way(&["a", "b.o", "keep.o", "build/new"], &held) {
        it.rig.write("patterns", "\u{feff}*.o\r\n# a comment\r\nbuild/\r\n");
        let flags = ["--delete", "--exclude-from", "patterns", "--exclude", "!keep.o"];
        let (before, listed) = (tree(&it.to), it.run(&[&flags[..], &["--dry-run"]].concat()).ok());
        let mut doomed =
            Vec::from_iter(listed.lines().filter_map(|it| it.strip_prefix("would delete d/")));
        doomed.sort_unstable();
        assert_eq!(doomed, ["gone", "mixed/z", "old", "old/deep", "old/deep/y", "old/x"]);
        assert_eq!(tree(&it.to), before);
        assert!(it.run(&flags).ok().contains("6 deleted"));
        assert_eq!(names(&it.to), "a build build/b keep.o mixed mixed/k.o");
        assert!(it.to.join("../beside").exists());
        it.run(&["--exclude", "[z-a]"]).fails(2, "pattern is invalid");
    }
}

#[test]
fn nothing_is_deleted_if_the_source_is_empty_or_not_all_read_nor_beneath_a_skipped_link() {
    for it in Folders::each_way(&[], &["precious", "disk/film"]) {
        assert!(it.run(&["--delete"]).stderr.contains("the source is an empty folder"));
        let unsendable = it.from.join(std::ffi::OsStr::from_bytes(b"\xff"));
        [&it.from.join("a"), &unsendable].iter().for_each(|path| fs::write(path, "a").unwrap());
        it.run(&["--delete"]).fails(3, "not everything has arrived");
        assert_eq!(names(&it.to), "a disk disk/film precious");
        fs::remove_file(unsendable).and_then(|()| symlink("/tmp", it.from.join("disk"))).unwrap();
        it.run(&["--delete"]).ok();
        assert_eq!(names(&it.to), "a disk disk/film");
        it.rig.run(&it.daemons[1], &["get", "nas:", "--delete"]).fails(2, "needs the folder");
    }
}

#[test]
fn nothing_is_deleted_that_rules_may_hide_nor_through_a_link() {
    let rig = Rig::new();
    ["nas/d/pub/f", "nas/d/private", "d/private"].iter().for_each(|path| rig.write(path, "x"));
    let hub = rig.hub("hub", &[]);
    let _nas = rig.serve(&hub, "nas", &["--set", "share.rules=*:read:d/pub"]);
    assert!(rig.run(&hub, &["get", "nas:d", "--delete"]).stderr.contains("rules may hide"));
    assert_eq!(names(&rig.at("d")), "private pub pub/f");

    for it in Folders::each_way(&[], &["../other/precious"]) {
        fs::create_dir(it.from.join("sub")).unwrap();
        fs::remove_dir(&it.to).and_then(|()| symlink("other", &it.to)).unwrap();
        assert!(it.run(&["--delete"]).code != 0 && it.to.join("precious").exists());
    }
}

#[test]
fn update_keeps_a_newer_file() {
    for it in Folders::each_way(&["newer", "older"], &["newer", "older"]) {
        let (hour, now, held) = (Duration::from_secs(3600), SystemTime::now(), tree(&it.to));
        for (name, time) in [("newer", now + hour), ("older", now - hour)] {
            File::open(it.to.join(name)).unwrap().set_modified(time).unwrap();
        }
        assert!(it.run(&["--update"]).stderr.contains("d/newer: it is newer at the destination"));
        assert_eq!(tree(&it.to)["newer"].0, held["newer"].0);
        assert_eq!(tree(&it.to)["older"], tree(&it.from)["older"]);
    }
}

#[test]
fn links_are_followed_on_request_but_not_in_circles_or_out_of_a_share() {
    for it in Folders::each_way(&["../near/f"], &[]) {
        it.rig.write("secret", "s");
        let links =
            [("dir", "../near".into()), ("file", "../near/f".into()), ("out", it.rig.at("secret"))];
        links.iter().for_each(|(name, target)| symlink(target, it.from.join(name)).unwrap());
        it.run(&["-L"]).ok();
        assert_eq!(
            names(&it.to),
            if it.words[0] == "send" { "dir dir/f file out" } else { "dir dir/f file" }
        );
        assert!(tree(&it.to).values().all(|(_, time)| time.is_some()));
        symlink(".", it.from.join("circle")).unwrap();
        it.run(&["-L"]).fails(3, "leads to a folder that holds it");
    }
}

#[test]
fn only_what_has_arrived_is_removed_from_the_source() {
    for it in Folders::each_way(&["a", "sub/b", "refused", "x.o"], &["refused"]) {
        fs::write(it.from.join("large"), noise(1, 1 << 20)).unwrap();
        let before = tree(&it.from);
        it.run(&["--remove-source", "--dry-run"]).ok();
        assert_eq!(tree(&it.from), before);
        assert!(it.run(&["--remove-source", "-n", "--exclude", "*.o"]).ok().contains("3 removed"));
        assert_eq!(names(&it.from), "refused sub x.o");
        assert!(["a", "sub/b", "large"].iter().all(|path| tree(&it.to)[*path] == before[*path]));
        it.run(&["--remove-source", "--delete"]).fails(2, "cannot be used with");
    }
}

#[test]
fn a_file_that_is_its_own_destination_is_not_removed() {
    let it = Folders::each_way(&[], &["small"]).next().unwrap();
    fs::write(it.to.join("large"), noise(1, 1 << 20)).unwrap();
    let before = tree(&it.to);
    for words in [["send", "nas/d", "nas:"], ["get", "nas:d", "nas"]] {
        let ran = it.rig.run(&it.daemons[1], &[&words[..], &["--remove-source"]].concat());
        assert!(tree(&it.to) == before && ran.stderr.contains("is not removed"), "{ran:?}");
    }
}

#[test]
fn wildcards_match_as_in_a_shell_but_a_file_of_that_name_wins() {
    let held = ["a.log", "b.log", ".c.log", "[ab].log", "1/x", "2/x", "3/y"];
    let it = Folders::each_way(&[], &held).next().unwrap();
    let run = |words: &[&str]| it.rig.run(&it.daemons[1], words);
    run(&["get", "nas:d/?.log", "nas:d/*/y", "many"]).ok();
    run(&["get", "nas:d/[ab].log", "one"]).ok();
    assert_eq!(["many", "one"].map(|top| names(&it.rig.at(top))), ["a.log b.log y", "[ab].log"]);
    assert_eq!(run(&["ls", "-1", "nas:d/*/x"]).ok(), "d/1/x\nd/2/x\n");
    run(&["get", "nas:d/*.none"]).fails(1, "no such file");
    run(&["get", "nas:d/*.log", "-"]).fails(2, "3 match");
    run(&["rm", "nas:d/*.log"]).ok();
    assert_eq!(names(&it.to), ".c.log 1 1/x 2 2/x 3 3/y");
}

/// Makes, edits, moves, copies or removes something, or gives its name to another kind of thing.
fn change(top: &Path, rng: &mut fastrand::Rng) {
    let mut path = || {
        top.join(
            Vec::from_iter((0..rng.usize(1..4)).map(|_| ["a", "b", "c"][rng.usize(..3)])).join("/"),
        )
    };
    let (one, other) = (path(), path());
    let clear = |path: &Path| drop(fs::remove_dir_all(path).or_else(|_| fs::remove_file(path)));
    let _ = fs::create_dir_all(one.parent().unwrap());
    let _ = match (rng.u8(..8), fs::read(&one)) {
        (0, _) => return clear(&one),
        (1, _) => fs::rename(&one, &other),
        (2, Ok(bytes)) => fs::write(&other, bytes),
        (3, _) => {
            clear(&one);
            symlink("nowhere/else", &one)
        }
        (4..7, Ok(mut bytes)) => {
            let at = rng.usize(..=bytes.len());
            let (end, added) = (bytes.len().min(at + rng.usize(..9000)), rng.usize(..9000));
            bytes.splice(at..end, noise(rng.u64(..), added));
            fs::write(&one, bytes)
        }
        _ => {
            clear(&one);
            fs::write(&one, noise(rng.u64(..), [0, 100, 70_000, 600_000][rng.usize(..4)]))
        }
    };
}

#[test]
fn a_mirror_follows_any_changes_at_either_end() {
    for (seed, it) in (1..).zip(Folders::each_way(&["always"], &[])) {
        let mut rng = fastrand::Rng::with_seed(seed);
        for round in 0..20 {
            (0..6).for_each(|_| change(&it.from, &mut rng));
            change(&it.to, &mut rng);
            it.run(&["--delete"]).ok();
            assert!(
                tree(&it.from) == tree(&it.to),
                "round {round}: {} / {}",
                names(&it.from),
                names(&it.to)
            );
        }
    }
}
