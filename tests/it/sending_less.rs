//! Remembered digests, deltas, moved files, compression, and files that grow or vanish.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::time::Duration;

use serde_json::Value;

use crate::proxy::{Proxy, Way};
use crate::rig::{Daemon, Ran, Rig, wait_for};

const SIZE: usize = 2 << 20;
/// Each command, with the folder that it reads and the one that it fills.
pub const BOTH_WAYS: [([&str; 3], &str, &str); 2] =
    [(["send", "d", "nas:"], "d", "nas/d"), (["get", "nas:d", "."], "nas/d", "d")];

pub fn noise(seed: u64, size: usize) -> Vec<u8> {
    let mut bytes = vec![0; size];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

fn text(lines: usize) -> String {
    (0..lines).map(|at| format!("line {at}: nothing of note has happened\n")).collect()
}

struct World {
    hub: Daemon,
    nas: Daemon,
    proxy: Proxy,
    rig: Rig,
}

impl World {
    fn new(flags: &[&str]) -> Self {
        let rig = Rig::new();
        let hub = rig.hub("hub", &[]);
        Self { nas: rig.serve(&hub, "nas", flags), proxy: Proxy::to(hub.address()), hub, rig }
    }

    fn carried(&self) -> u64 {
        self.proxy.bytes(Way::Up) + self.proxy.bytes(Way::Down)
    }

    fn start(&self, words: &[&str], more: &[&str]) -> std::thread::JoinHandle<Ran> {
        let mut command = self.rig.client(&self.hub, words);
        command.args(more).args(["--json", "--hub", self.proxy.address()]);
        std::thread::spawn(move || Ran::of(&mut command))
    }

    /// The summary, and the bytes on the command's link.
    fn run(&self, words: &[&str], more: &[&str]) -> (Value, u64) {
        let before = self.carried();
        (self.start(words, more).join().unwrap().json().pop().unwrap(), self.carried() - before)
    }

    /// Runs `meddle` once a slow transfer is well under way.
    fn interfere(&self, words: &[&str], meddle: impl FnOnce()) -> Ran {
        let limit = |rate| [Way::Up, Way::Down].map(|way| self.proxy.limit(way, rate));
        let (before, _, running) = (
            self.carried(),
            limit(400_000),
            self.start(words, &["--chunk-bytes", "32K", "--set", "file.window_bytes=256K"]),
        );
        wait_for("data", || self.carried() > before + 200_000);
        meddle();
        limit(0);
        running.join().unwrap()
    }

    fn open(&self, path: String) -> File {
        File::options().write(true).open(self.rig.at(&path)).unwrap()
    }
}

#[test]
fn an_edited_file_costs_little_more_than_its_edits() {
    let (old, mut new) = (noise(1, SIZE), noise(1, SIZE));
    new.splice(100_000..100_000, noise(2, 777));
    new.drain(900_000..905_000);
    new[1_500_000..1_504_096].fill(3);
    new.extend(noise(3, 1000));
    for (words, from, to) in BOTH_WAYS {
        let world = World::new(&[]);
        world.rig.write(&format!("{to}/f"), &old);
        world.rig.write(&format!("{from}/f"), &new);
        let (summary, carried) = world.run(&words, &[]);
        assert!(world.rig.holds(&format!("{to}/f"), &new) && carried < 50_000, "{carried}");
        assert!(summary["saved"].as_u64() > Some(SIZE as u64 - 20_000), "{summary}");

        world.rig.write(&format!("{from}/f"), noise(4, SIZE));
        assert_eq!(world.run(&words, &[]).0["moved"], SIZE);
        assert!(world.rig.holds(&format!("{to}/f"), noise(4, SIZE)));
    }
}

#[test]
fn a_moved_or_copied_file_is_not_sent_again_and_holes_stay_holes() {
    for (words, from, to) in BOTH_WAYS {
        let world = World::new(&[]);
        let at = |folder, name| world.rig.at(&format!("{folder}/{name}"));
        world.rig.write(&format!("{from}/a"), noise(1, SIZE));
        world.rig.write(&format!("{from}/decoy"), noise(2, SIZE));
        world.open(format!("{from}/a")).set_len(4 * SIZE as u64).unwrap();
        world.run(&words, &[]);
        fs::create_dir(at(from, "sub")).unwrap();
        fs::rename(at(from, "a"), at(from, "sub/b")).unwrap();
        fs::copy(at(from, "decoy"), at(from, "twin")).unwrap();
        let (summary, carried) = world.run(&words, &["--delete"]);
        assert!(summary["files"] == 2 && summary["moved"] == 0 && carried < 40_000, "{summary}");
        assert!(world.rig.holds(&format!("{to}/sub/b"), fs::read(at(from, "sub/b")).unwrap()));
        assert!(world.rig.holds(&format!("{to}/twin"), noise(2, SIZE)) && !at(to, "a").exists());
        assert!(at(to, "sub/b").metadata().unwrap().blocks() * 512 < 2 * SIZE as u64);
    }
}

#[test]
fn a_small_file_is_copied_from_its_twin_only_for_a_sender_that_may_read() {
    let rules = ["--set", "share.rules=*:write;*:read:d/none"];
    for (flags, is_copied) in [(&[][..], true), (&["--write-only"], false), (&rules, false)] {
        let world = World::new(flags);
        (0..40).for_each(|at| world.rig.write(&format!("d/{at}"), noise(1, 450_000)));
        let summary = world.run(&BOTH_WAYS[0].0, &[]).0;
        assert_eq!(summary["moved"].as_u64() <= Some(16 * 450_000), is_copied, "{summary}");
        assert!((0..40).all(|at| world.rig.holds(&format!("nas/d/{at}"), noise(1, 450_000))));
    }
}

#[test]
fn a_node_that_may_not_be_read_is_sent_everything() {
    for flags in [&["--write-only"][..], &["--set", "share.rules=*:write,delete"]] {
        let world = World::new(flags);
        ["d/f", "d/g", "nas/d/f"].iter().for_each(|path| world.rig.write(path, noise(1, SIZE)));
        assert_eq!(world.run(&BOTH_WAYS[0].0, &[]).0["moved"], 2 * SIZE);
        world
            .rig
            .run(&world.hub, &["send", "d", "nas:", "--update"])
            .fails(1, "times of its files");
    }
}

#[test]
fn a_basis_that_changes_under_a_delta_leads_to_a_whole_transfer() {
    let new = [noise(1, SIZE / 2), noise(2, SIZE)].concat();
    for (words, from, to) in BOTH_WAYS {
        let world = World::new(&[]);
        world.rig.write(&format!("{to}/f"), noise(2, SIZE));
        world.rig.write(&format!("{from}/f"), &new);
        let change = || world.open(format!("{to}/f")).write_all_at(b"x", 5000).unwrap();
        assert_eq!(world.interfere(&words, change).json()[0]["moved"], new.len());
        assert!(world.rig.holds(&format!("{to}/f"), &new));
    }
}

#[test]
fn a_delta_that_is_cut_resumes() {
    let new = [noise(2, SIZE), noise(1, SIZE / 2)].concat();
    for (words, from, to) in BOTH_WAYS {
        let world = World::new(&[]);
        world.rig.write(&format!("{to}/f"), noise(2, SIZE));
        world.rig.write(&format!("{from}/f"), &new);
        let lines = world.interfere(&words, || world.proxy.cut()).json();
        let file = lines.iter().find(|line| line["event"] == "file").unwrap();
        assert!(file["resumed_from"].as_u64() > Some(SIZE as u64), "{file}");
        assert!(world.rig.holds(&format!("{to}/f"), &new));
    }
}

#[test]
fn text_is_compressed_unless_either_end_says_no() {
    let off = ["--set", "file.compress=false"];
    for (words, from, to) in BOTH_WAYS {
        for (at_node, at_command) in [(&[][..], &[][..]), (&off, &[]), (&[], &off)] {
            let world = World::new(at_node);
            world.rig.write(&format!("{from}/large"), text(30_000));
            (0..100).for_each(|at| world.rig.write(&format!("{from}/{at}"), text(200 + at)));
            let (summary, carried) = world.run(&words, at_command);
            let [bytes, saved] = ["bytes", "saved"].map(|key| summary[key].as_u64().unwrap());
            match at_node.len() + at_command.len() {
                0 => assert!(carried < bytes / 10 && saved > bytes / 10 * 9, "{carried} {summary}"),
                _ => assert!(carried > bytes && saved == 0, "{carried} {summary}"),
            }
            assert!(world.rig.holds(&format!("{to}/large"), text(30_000)));
            assert!(world.rig.holds(&format!("{to}/99"), text(299)));
        }
    }
}

#[test]
fn remembered_digests_spare_reading_but_hide_no_change() {
    let run = |(words, from, to): ([&str; 3], &str, &str)| {
        let world = World::new(&[]);
        let read_by_nas = |more: &[&str]| {
            let read = || {
                let io = fs::read_to_string(format!("/proc/{}/io", world.nas.child.id())).unwrap();
                io.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap()
            };
            let (before, (summary, carried)) = (read(), world.run(&words, more));
            assert_eq!(summary["unchanged"], 201);
            (read() - before, carried)
        };
        world.rig.write(&format!("{from}/large"), noise(1, SIZE));
        (0..200).for_each(|at| world.rig.write(&format!("{from}/{}/{at}", at % 5), noise(at, 9)));
        world.run(&words, &[]);
        std::thread::sleep(Duration::from_millis(2100));
        let (first, again) = (read_by_nas(&[]), read_by_nas(&[]));
        // On ext4, XFS and Btrfs. Other file systems may have no cache, or no summaries.
        let kind = rustix::fs::statfs(world.rig.at("")).unwrap().f_type as u32;
        if [0xef53, 0x5846_5342, 0x9123_683e].contains(&kind) {
            assert!(again.0 < SIZE / 4 && again.1 < first.1, "{first:?} {again:?}");
        }
        assert!(read_by_nas(&["--checksum"]).0 > SIZE);

        for path in [
            format!("{from}/large"),
            format!("{to}/large"),
            format!("{from}/0/0"),
            format!("{to}/1/1"),
        ] {
            let file = world.open(path.clone());
            let time = file.metadata().unwrap().modified().unwrap();
            file.write_all_at(&path.as_bytes()[..5], 0)
                .and_then(|()| file.set_modified(time))
                .unwrap();
            assert_eq!(world.run(&words, &[]).0["files"], 1, "{path}");
        }
        world.rig.write("state/cache/digests.v1.db", noise(1, 9000));
        read_by_nas(&[]);
    };
    std::thread::scope(|scope| {
        BOTH_WAYS.map(|way| scope.spawn(move || run(way))).map(|it| it.join().unwrap())
    });
}

#[test]
fn a_file_that_only_grows_arrives_as_it_was_opened_and_one_that_also_changes_fails() {
    for (words, from, to) in BOTH_WAYS {
        let world = World::new(&[]);
        let grow = || {
            let log = File::options().append(true).open(world.rig.at(&format!("{from}/log")));
            log.unwrap().write_all(b"more").unwrap();
        };
        world.rig.write(&format!("{from}/log"), noise(1, 4 * SIZE));
        world.interfere(&words, grow).ok();
        assert!(world.rig.holds(&format!("{to}/log"), noise(1, 4 * SIZE)));

        world.rig.write(&format!("{from}/log"), noise(2, 4 * SIZE));
        let both = || {
            grow();
            world.open(format!("{from}/log")).write_all_at(b"edit", 4 * SIZE as u64 - 9).unwrap();
        };
        assert!(world.interfere(&words, both).stderr.contains("changed while it was being sent"));
        assert!(world.rig.holds(&format!("{to}/log"), noise(1, 4 * SIZE)));
    }
}

#[test]
fn a_file_that_vanishes_is_named_as_skipped() {
    for (words, from, _) in BOTH_WAYS {
        let world = World::new(&[]);
        let paths = ["a", "b", "c"].map(|name| format!("{from}/{name}"));
        paths.iter().for_each(|path| world.rig.write(path, noise(1, SIZE)));
        let remove = || paths.iter().for_each(|path| fs::remove_file(world.rig.at(path)).unwrap());
        let lines = world.interfere(&words, remove).json();
        assert_eq!(lines.iter().filter(|line| line["reason"] == "it has vanished").count(), 2);
    }
}
