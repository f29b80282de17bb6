//! The flags of `send` and `get`, and their streams.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use crate::rig::{Daemon, Ran, Rig, content, wait_for};
use crate::route::{LARGE, both_ways, paths};

/// A new file, an unchanged one, and three that are in the way.
fn half_there(rig: &Rig) {
    for (name, ours, theirs) in [
        ("same", vec![1], vec![1]),
        ("longer", vec![1], vec![2, 2]),
        ("other", vec![1], vec![2]),
        ("large", vec![1; LARGE], vec![2; LARGE]),
    ] {
        rig.write(&format!("from/tree/{name}"), ours);
        rig.write(&format!("to/tree/{name}"), theirs);
    }
    rig.write("from/tree/sub/new", "new");
}

#[test]
fn no_clobber_skips_and_names_what_exists_as_its_dry_run_foretold() {
    both_ways(|route| {
        let (rig, run) = (route.rig, |flags: &[&str]| route.run(flags));
        half_there(rig);
        for (flags, moved) in
            [(&["--json", "-n", "--dry-run"][..], "planned"), (&["--json", "-n"], "file")]
        {
            let lines = run(flags).json();
            assert_eq!(paths(&lines, "skipped"), ["tree/large", "tree/longer", "tree/other"]);
            assert!(paths(&lines, moved).contains(&"tree/sub/new".into()));
        }
        assert!(rig.holds("to/tree/other", [2]) && rig.holds("to/tree/large", vec![2; LARGE]));
        assert!(rig.holds("to/tree/sub/new", "new"));
    });
}

#[test]
fn a_dry_run_lists_what_differs_and_changes_nothing() {
    both_ways(|route| {
        let (rig, run) = (route.rig, |flags: &[&str]| route.run(flags));
        half_there(rig);
        let planned = paths(&run(&["--json", "--dry-run"]).json(), "planned");
        assert_eq!(planned, ["tree/large", "tree/longer", "tree/other", "tree/sub/new"]);
        assert!(rig.holds("to/tree/other", [2]));
        assert_eq!(fs::read_dir(rig.at("to/tree")).unwrap().count(), 4);
    });
}

#[test]
fn a_limit_holds_small_and_large_files_together() {
    both_ways(|route| {
        let (rig, run) = (route.rig, |flags: &[&str]| route.run(flags));
        rig.write("from/tree/large", content(LARGE));
        (0..4).for_each(|name| rig.write(&format!("from/tree/{name}"), content(256 << 10)));
        let started = Instant::now();
        run(&["--limit", "2M"]).ok();
        // 4 MiB, less the half second's worth that may leave at once. Slower is never a failure.
        assert!(started.elapsed() > Duration::from_millis(1250));
        assert!(rig.holds("to/tree/large", content(LARGE)));
    });
}

#[test]
fn the_digest_is_blake3_unless_sha256_is_asked_for() {
    both_ways(|route| {
        let (rig, run) = (route.rig, |flags: &[&str]| route.run(flags));
        rig.write("from/tree/f", "abc");
        let digest =
            |flags: &[&str]| run(flags).json()[0]["digest"].as_str().unwrap()[..15].to_owned();
        assert_eq!(digest(&["--json"]), "blake3:6437b3ac");
        assert_eq!(digest(&["--json", "--hash", "sha256"]), "sha256:ba7816bf");
    });
}

fn send_stdin(rig: &Rig, hub: &Daemon) -> Command {
    rig.client(hub, &["send", "-", "--as", "piped", "nas:in"])
}

#[test]
fn stdin_goes_there_and_comes_back_on_stdout() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &[]);
    let _nas = rig.serve(&hub, "nas", &[]);
    for size in [0, 5, 40 << 20] {
        let bytes = content(size);
        rig.write("f", &bytes);
        Ran::of(send_stdin(&rig, &hub).stdin(File::open(rig.at("f")).unwrap())).ok();
        let back = rig.client(&hub, &["get", "nas:in/piped", "-"]).output().unwrap();
        assert!(back.status.success() && back.stdout == bytes && rig.holds("nas/in/piped", &bytes));
    }
    rig.run(&hub, &["send", "-", "nas:"]).fails(2, "--as");
    rig.run(&hub, &["get", "nas:in", "-"]).fails(1, "folder");
    let full = File::options().write(true).open("/dev/full").unwrap();
    Ran::of(rig.client(&hub, &["get", "nas:in/piped", "-"]).stdout(full)).fails(1, "no space left");
}

#[test]
fn both_kinds_of_stream_outlive_the_hub() {
    let (rig, bytes) = (Rig::new(), content(40 << 20));
    let hub = rig.hub("hub", &[]);
    let _nas = rig.serve(&hub, "nas", &[]);
    rig.write("nas/f", &bytes);
    let quiet = |mut command: Command| {
        command.arg("-q").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap()
    };
    let (mut send, mut get) =
        (quiet(send_stdin(&rig, &hub)), quiet(rig.client(&hub, &["get", "nas:f", "-"])));
    let (mut input, mut output, mut got) =
        (send.stdin.take().unwrap(), get.stdout.take().unwrap(), vec![0; 1 << 20]);
    input.write_all(&bytes[..20 << 20]).unwrap();
    output.read_exact(&mut got).unwrap();
    let _hub = rig.hub("hub", &["--listen", &hub.kill()]);
    input.write_all(&bytes[20 << 20..]).unwrap();
    assert!(!rig.at("nas/in/piped").exists());
    drop(input);
    output.read_to_end(&mut got).unwrap();
    assert!(send.wait().unwrap().success() && rig.holds("nas/in/piped", &bytes));
    assert!(get.wait().unwrap().success() && got == bytes);
}

#[test]
fn retry_for_waits_for_a_node_that_is_not_there_yet_and_then_gives_up() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &[]);
    rig.write("f", "x");
    rig.run(&hub, &["send", "--retry-for", "0.3", "f", "77:"]).fails(1, "77 is not online");
    let log = File::create(rig.at("log")).unwrap();
    let mut send = rig.client(&hub, &["send", "--retry-for", "60", "f", "nas:"]);
    let mut send = send.stdout(Stdio::null()).stderr(log).spawn().unwrap();
    wait_for("it to say so", || {
        fs::read_to_string(rig.at("log")).unwrap().contains("trying again")
    });
    let _nas = rig.serve(&hub, "nas", &[]);
    assert!(send.wait().unwrap().success() && rig.holds("nas/f", "x"));
}
