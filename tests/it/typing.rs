//! Commands as people type them: new names, homes, colons and clashes.

use std::fs;
use std::os::unix::fs::symlink;

use serde_json::Value;

use crate::rig::{Daemon, Ran, Rig, content};
use crate::route::{LARGE, both_ways, paths};

/// A hub, and a node that shares the folder `nas`.
fn network() -> (Rig, Daemon, Daemon) {
    let rig = Rig::new();
    let hub = rig.hub("hub", &["--cores", "1", "--dir", "hub"]);
    let nas = rig.serve(&hub, "nas", &[]);
    (rig, hub, nas)
}

fn events(ran: &Ran) -> Vec<Value> {
    ran.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn as_renames_a_folder_and_every_flag_goes_by_the_new_name() {
    both_ways(|route| {
        let rig = route.rig;
        rig.write("from/tree/sub/small", "x");
        rig.write("from/tree/large", content(LARGE));
        symlink("sub/small", rig.at("from/tree/link")).unwrap();
        let run = |flags: &[&str]| route.run(&[&["--as", "new", "--json"], flags].concat()).json();
        assert_eq!(
            paths(&run(&["--dry-run"]), "planned"),
            ["new/large", "new/link", "new/sub/small"]
        );
        assert!(!rig.at("to/new").exists());
        assert_eq!(paths(&run(&[]), "file"), ["new/large", "new/sub/small"]);
        assert!(rig.holds("to/new/large", content(LARGE)) && rig.holds("to/new/link", "x"));
        assert_eq!(run(&[]).last().unwrap()["unchanged"], 2);
        rig.write("from/tree/sub/small", "y");
        assert_eq!(paths(&run(&["-n"]), "skipped"), ["new/sub/small"]);
        assert!(rig.holds("to/new/sub/small", "x") && !rig.at("to/tree").exists());
    });
}

#[test]
fn a_renamed_transfer_resumes() {
    both_ways(|route| {
        let rig = route.rig;
        rig.write("from/tree/f", content(24 << 20));
        drop(route.begin(&[]));
        route.hurry();
        fs::rename(rig.at("from/tree"), rig.at("from/old")).unwrap();
        let words = match route.way {
            crate::proxy::Way::Up => ["send", "from/old", "nas:"],
            crate::proxy::Way::Down => ["get", "nas:old", "to"],
        };
        let lines = rig.run(&route.hub, &[&words[..], &["--as", "tree", "--json"]].concat()).json();
        let file = lines.iter().find(|line| line["event"] == "file").unwrap();
        assert!(
            file["resumed_from"].as_u64() > Some(0) && rig.holds("to/tree/f", content(24 << 20))
        );
    });
}

#[test]
fn as_renames_a_file_a_link_and_a_whole_shared_folder() {
    let (rig, hub, _nas) = network();
    symlink("f", rig.at("link")).unwrap();
    for size in [0, 5, LARGE] {
        rig.write("f", content(size));
        rig.run(&hub, &["send", "f", "--as", "g", "nas:in"]).ok();
        rig.run(&hub, &["send", "link", "--as", "c:d", "nas:"]).ok();
        rig.run(&hub, &["get", "nas:in/g", "--as", "h"]).ok();
        rig.run(&hub, &["get", "nas:", "--as", "all", "back"]).ok();
        for path in ["nas/in/g", "nas/c:d", "h", "back/all/in/g", "back/all/c:d"] {
            assert!(rig.holds(path, content(size)), "{path}");
        }
    }
    assert_eq!(rig.run(&hub, &["ls", "-1R", "nas:"]).ok(), "c:d\nin/\nin/g\n");
}

#[test]
fn as_renames_a_file_for_other_protocols() {
    let rig = Rig::new();
    rig.write("f", "x");
    for scheme in ["cherry", "pyftpx"] {
        let gateway = rig.daemon(rig.command(&[
            "gateway",
            scheme,
            "--listen",
            "127.0.0.1:0",
            "--dir",
            scheme,
        ]));
        let url = format!("{scheme}://{}", gateway.address());
        let line = Ran::of(&mut rig.command(&["send", "f", "--as", "g.zip", &url])).ok();
        assert!(line.ends_with(&format!("at {url}/g.zip\n")), "{line}");
        assert!(rig.holds(&format!("{scheme}/g.zip"), "x"));
    }
}

#[test]
fn a_bad_name_or_several_sources_are_wrong_usage() {
    let rig = Rig::new();
    let refused = |words: &[&str]| {
        Ran::of(rig.command(words).args(["--hub", "127.0.0.1:0"])).fails(2, "--as")
    };
    for name in ["a/b", "..", ".", ""] {
        refused(&["send", "f", "--as", name, "nas:"]);
        refused(&["send", "f", "--as", name, "cherry://127.0.0.1:0"]);
        refused(&["get", "nas:f", "--as", name]);
    }
    refused(&["send", "-", "--as", "..", "nas:"]);
    refused(&["send", "f", "g", "--as", "h", "nas:"]);
    refused(&["get", "nas:f", "nas:g", "--as", "h"]);
    refused(&["get", "nas:f", "-", "--as", "h"]);
}

#[test]
fn the_closing_line_says_where_things_landed_and_a_likely_slip_gets_a_hint() {
    let (rig, hub, _nas) = network();
    ["a.txt", "c.txt", "nas/a.txt"].iter().for_each(|path| rig.write(path, "x"));
    for (command, end, hint) in [
        ("send a.txt nas:b.txt", "at nas:b.txt/a.txt", "ringhaul send a.txt --as b.txt nas:\n"),
        ("get nas:a.txt b.txt", "at b.txt/a.txt", "ringhaul get nas:a.txt --as b.txt .\n"),
        ("send a.txt nas:d.txt --dry-run", "to nas:d.txt/a.txt", "--as d.txt"),
        ("send a.txt nas:backup", "at nas:backup/a.txt", ""),
        ("send a.txt nas:b.txt/", "at nas:b.txt/a.txt", ""),
        ("send a.txt c.txt nas:b.txt", "in nas:b.txt", ""),
        ("get nas:backup", "at ./backup", ""),
        ("send - --as sub/e nas:in", "at nas:in/sub/e", ""),
    ] {
        let ran = rig.run(&hub, &command.split(' ').collect::<Vec<_>>());
        assert!(ran.stderr.contains(hint) && ran.stderr.is_empty() == hint.is_empty(), "{ran:?}");
        assert!(ran.ok().ends_with(&format!(", {end}\n")), "{command}");
    }
    assert!(
        rig.holds("nas/b.txt/a.txt", "x")
            && rig.holds("b.txt/a.txt", "x")
            && rig.holds("nas/in/sub/e", "")
    );
    rig.run(&hub, &["send", "c.txt", "nas:a.txt"]).fails(1, "--as a.txt");
    let lines = rig.run(&hub, &["send", "--json", "a.txt", "nas:backup"]).json();
    assert_eq!(lines[1]["destination"], "nas:backup");
}

#[test]
fn a_tilde_is_refused_by_every_verb_unless_it_is_written_as_a_name() {
    let (rig, hub, _nas) = network();
    rig.write("f", "x");
    let verbs = ["send f", "get", "get nas:f", "ls", "stat", "head", "mkdir", "rm", "mv nas:f"];
    for (verb, path) in verbs.iter().flat_map(|verb| [(verb, "nas:~"), (verb, "nas:~/docs")]) {
        let ran = rig.run(&hub, &verb.split(' ').chain([path]).collect::<Vec<_>>());
        ran.fails(2, "shared folder");
        ran.fails(2, "nas:./~");
    }
    assert_eq!(fs::read_dir(rig.at("nas")).unwrap().count(), 0);
    rig.run(&hub, &["send", "f", "nas:./~"]).ok();
    rig.run(&hub, &["mv", "nas:./~/f", "nas:~f"]).ok();
    rig.run(&hub, &["get", "nas:./~", "nas:~f", "back"]).ok();
    rig.run(&hub, &["rm", "nas:./~"]).ok();
    assert!(rig.at("back/~").is_dir() && rig.holds("back/~f", "x") && !rig.at("nas/~").exists());
}

#[test]
fn a_last_argument_that_names_no_node_moves_nothing() {
    let (rig, hub, _nas) = network();
    rig.write("nas/f", "x");
    rig.write("hub/g", "y");
    for folder in ["backup-05:00", "05:00", "2026:q1/in"] {
        rig.run(&hub, &["get", "nas:f", folder]).fails(1, &format!("./{folder}"));
        assert!(!rig.at("f").exists() && !rig.at(folder).exists());
        rig.run(&hub, &["get", "nas:f", &format!("./{folder}")]).ok();
        assert!(rig.holds(&format!("{folder}/f"), "x"));
    }
    rig.run(&hub, &["get", "nas:f", "hub:g"]).ok();
    assert!(rig.holds("f", "x") && rig.holds("g", "y"));
    rig.run(&hub, &["send", "backup-05:00", "nas:"]).ok();
    assert!(rig.holds("nas/backup-05:00/f", "x"));
    rig.run(&hub, &["send", "f", "backup-05:00"]).fails(1, "is a path here");
    rig.run(&hub, &["send", "nas:f", "hub:"]).fails(1, "get fetches");
}

#[test]
fn a_dry_run_names_the_clashes_of_the_real_run() {
    for (flags, failures) in [(&[][..], 10), (&["-n"], 7)] {
        both_ways(|route| {
            let rig = route.rig;
            for (name, size) in [("small", 1), ("large", LARGE)] {
                for folder in ["", "file/", "link/deep/"] {
                    rig.write(&format!("from/tree/{folder}{name}"), content(size));
                }
                rig.write(&format!("to/tree/{name}/kept"), "old");
            }
            rig.write("from/tree/fine", "x");
            symlink("fine", rig.at("from/tree/pointer")).unwrap();
            rig.write("to/tree/pointer/kept", "old");
            rig.write("to/tree/file", "old");
            symlink("small", rig.at("to/tree/link")).unwrap();
            let run = |more: &[&str]| {
                let ran = route.run(&[flags, more].concat());
                (ran.code, paths(&events(&ran), "failed"), paths(&events(&ran), "skipped"))
            };
            let (dry, real) = (run(&["--json", "--dry-run"]), run(&["--json"]));
            assert_eq!(dry, real);
            assert_eq!((real.0, real.1.len(), real.2.len()), (3, failures, 10 - failures));
            assert!(rig.holds("to/tree/file", "old") && rig.holds("to/tree/fine", "x"));
        });
    }
}

#[test]
fn a_dry_run_fails_as_the_real_run_does_where_the_destination_is_no_folder() {
    let (rig, hub, _nas) = network();
    for side in ["", "nas/"] {
        rig.write(&format!("{side}small"), "x");
        rig.write(&format!("{side}large"), content(LARGE));
        rig.write(&format!("{side}file"), "old");
        fs::create_dir(rig.at(&format!("{side}empty"))).unwrap();
        symlink("nothing", rig.at(&format!("{side}dangling"))).unwrap();
    }
    for source in ["small", "large", "empty"] {
        for folder in ["file", "file/", "file/in", "dangling"] {
            for command in
                [format!("send {source} nas:{folder}"), format!("get nas:{source} {folder}")]
            {
                let words: Vec<_> = command.split(' ').chain(["--dry-run"]).collect();
                rig.run(&hub, &words).fails(1, "folder");
                rig.run(&hub, &words[..3]).fails(1, "folder");
            }
        }
    }
}
