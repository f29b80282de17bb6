//! `ringhaul bench` and `tune`

use std::fs;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::rig::{Ran, Rig, content, wait_for};

fn bench(rig: &Rig, words: &[&str]) -> Command {
    fs::create_dir_all(rig.at("tmp")).unwrap();
    let mut command = rig.command(&[&["bench"], words].concat());
    command.env("TMPDIR", rig.at("tmp"));
    command
}

fn entries(rig: &Rig, folder: &str) -> usize {
    fs::read_dir(rig.at(folder)).map_or(0, Iterator::count)
}

#[test]
fn random_data_is_measured_through_a_hub_of_its_own_and_nothing_is_left() {
    let rig = Rig::new();
    let words = [
        "--size",
        "4M",
        "--chunk-bytes",
        "64K",
        "--io",
        "epoll",
        "--json",
        "--pairs",
        "2",
        "--hops",
        "3",
    ];
    let [report] = &Ran::of(&mut bench(&rig, &words)).json()[..] else { panic!("not one line") };
    assert_eq!([&report["bytes"], &report["chunk_bytes"]], [4 << 20, 64 << 10]);
    assert_eq!(report["hub"]["io"], "epoll");
    let figure = |path: &str| report.pointer(path).unwrap().as_f64().unwrap();
    assert_eq!((figure("/runs/2/bytes"), figure("/hub/hops")), (f64::from(8 << 20), 3.0));
    assert!(
        ["min", "median", "max"].map(|it| figure(&format!("/bytes_per_second/{it}"))).is_sorted()
    );
    let cpu = |whose| figure(&format!("/cpu_seconds_per_gib/{whose}/median"));
    assert!(0.0 < cpu("hub") && cpu("hub") < cpu("process") && figure("/peak_memory_bytes") > 1e6);
    let idle = ["p50", "p90", "p99", "max"].map(|at| figure(&format!("/round_trip_us/idle/{at}")));
    assert!(idle[0] > 0.0 && idle.is_sorted(), "{idle:?}");
    assert_eq!((entries(&rig, "tmp"), entries(&rig, "state")), (0, 0));
}

#[test]
fn a_given_file_is_measured_and_kept() {
    let rig = Rig::new();
    rig.write("film.bin", content(300 << 10));
    let ran = Ran::of(&mut bench(&rig, &["film.bin", "--quiet"]));
    assert_eq!(ran.stderr, "");
    let text = ran.ok();
    for part in ["300 KiB of film.bin", "byte for byte", "MiB/s", "the hub alone", "p99"] {
        assert!(text.contains(part), "no {part:?} in {text}");
    }
    assert!(rig.holds("film.bin", content(300 << 10)));
}

#[test]
fn runs_through_a_given_hub_use_one_device_and_leave_its_server_alone() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &[]);
    let nas = rig.serve(&hub, "nas", &[]);
    let log = nas.log();
    for _ in 0..2 {
        let words = [
            "--hub",
            hub.address(),
            "--name",
            "nas",
            "--relay-only",
            "--seconds",
            "0.05",
            "--json",
        ];
        let report = &Ran::of(&mut bench(&rig, &words)).json()[0];
        assert_eq!(report["hub"]["address"], hub.address());
        assert!(report["cpu_seconds_per_gib"]["hub"].is_null());
    }
    assert_eq!(nas.log(), log);
    // The keys are the hub's and the one device's.
    assert_eq!(["state/keys", "nas", "tmp"].map(|folder| entries(&rig, folder)), [2, 0, 0]);
}

#[test]
fn what_cannot_be_measured_gets_one_line_that_names_it() {
    let rig = Rig::new();
    rig.write("folder/empty", "");
    for (words, code, subject) in [
        (&["missing.bin"][..], 1, "missing.bin"),
        (&["folder"], 1, "folder: it is not a regular file"),
        (&["folder/empty"], 1, "folder/empty: it is empty"),
        (&["--chunk-bytes", "1"], 2, "chunk_bytes"),
    ] {
        let ran = Ran::of(&mut bench(&rig, words));
        ran.fails(code, subject);
        assert_eq!((ran.stderr.lines().count(), &*ran.stdout, entries(&rig, "tmp")), (1, "", 0));
    }
}

#[test]
fn an_interrupted_transfer_leaves_no_files() {
    let rig = Rig::new();
    fs::File::create(rig.at("big")).unwrap().set_len(128 << 20).unwrap();
    let mut command = bench(&rig, &["big", "--chunk-bytes", "1K"]);
    let child = command.stderr(Stdio::piped()).spawn().unwrap();
    wait_for("the copy to begin", || {
        let mut scratch = fs::read_dir(rig.at("tmp")).unwrap().flatten();
        scratch.any(|folder| folder.path().join("receiver-0/big.part").exists())
    });
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    let ended = child.wait_with_output().unwrap();
    assert_eq!(ended.status.code(), Some(1));
    assert_eq!(String::from_utf8_lossy(&ended.stderr), "ringhaul: the benchmark was interrupted\n");
    assert_eq!(entries(&rig, "tmp"), 0);
}

fn tune(rig: &Rig, mut command: Command) -> Ran {
    fs::create_dir_all(rig.at("tmp")).unwrap();
    command.args(["--seconds", "0.02", "--repeats", "1"]).env("TMPDIR", rig.at("tmp"));
    Ran::of(&mut command)
}

#[test]
fn tune_measures_a_real_node_leaves_nothing_there_and_saves_beside_the_users_comments() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &[]);
    let _nas = rig.serve(&hub, "nas", &["--set", "file.window_bytes=4M"]);
    rig.write("my.toml", "# mine\n[file]\nchunk_bytes = 1024 # why\nmax_concurrent = 9\n");
    let words = ["tune", "nas", "--json", "--save", "--config", "my.toml", "--report", "r.html"];
    let found = &tune(&rig, rig.client(&hub, &words)).json()[0];
    assert_eq!(
        found["window_bytes"]["points"].as_array().unwrap().last().unwrap()["bytes"],
        4 << 20
    );
    assert!(found["bytes_per_second"]["stored"].as_f64() > Some(0.0));
    let [chunk, window] = ["chunk_bytes", "window_bytes"]
        .map(|key| found[key]["recommended"].as_u64().unwrap() >> 10);
    let saved = format!(
        "# mine\n[file]\nchunk_bytes = \"{chunk}K\" # why\nmax_concurrent = 9\nwindow_bytes = \"{window}K\"\n"
    );
    assert_eq!(fs::read_to_string(rig.at("my.toml")).unwrap(), saved);
    assert!(fs::read_to_string(rig.at("r.html")).unwrap().contains("<svg"));
    assert_eq!((entries(&rig, "nas"), entries(&rig, "tmp")), (0, 0));
}

#[test]
fn tune_alone_saves_the_chunk_size_where_every_command_finds_it() {
    let rig = Rig::new();
    let at_home = |words: &[&str]| {
        let mut command = rig.command(words);
        command.env("HOME", rig.at("home"));
        command
    };
    let drawn = tune(&rig, at_home(&["tune", "--save"])).ok();
    assert!(drawn.contains('█') && drawn.contains("The limit is"), "{drawn}");
    let saved = fs::read_to_string(rig.at("home/.config/ringhaul/config.toml")).unwrap();
    let report = &Ran::of(&mut at_home(&["bench", "--size", "1K", "--json"])).json()[0];
    let chunk = report["chunk_bytes"].as_u64().unwrap() >> 10;
    assert_eq!(saved, format!("version = 1\n\n[file]\nchunk_bytes = \"{chunk}K\"\n"));
}
