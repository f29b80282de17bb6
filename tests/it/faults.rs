//! Transfers that meet trouble half-way. Most tests run with `send` and with `get`.

use std::fs::{self, File, Permissions};
use std::io::{self, PipeReader, PipeWriter, Write};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::time::Duration;

use rustix::io::ioctl_fionbio;
use rustix::process::{Pid, Resource, Rlimit, Signal, geteuid, kill_process, prlimit};
use rustix::thread::{
    CapabilitySet, capabilities, capability_is_in_bounding_set,
    remove_capability_from_bounding_set, set_capabilities,
};
use serde_json::Value;

use crate::proxy::{Proxy, Way};
use crate::rig::{Ran, Rig, content, wait_for};
use crate::route::{LARGE, Route, both_ways, serve};

/// More than can be in flight, so the source is still being read while a test acts.
const SIZE: usize = 24 << 20;

fn replace_old_file(route: &Route) {
    route.rig.write("from/tree/f", content(SIZE));
    route.rig.write("to/tree/f", "old");
}

/// Checks that the file arrived, and gives where its last attempt began.
#[track_caller]
fn resumed_from(route: &Route, ran: Ran) -> u64 {
    let lines = ran.json();
    assert!(route.rig.holds("to/tree/f", content(SIZE)));
    assert_eq!(fs::read_dir(route.rig.at("to/tree")).unwrap().count(), 1);
    let file: &Value = lines.iter().find(|line| line["event"] == "file").unwrap();
    file["resumed_from"].as_u64().unwrap()
}

#[test]
fn a_source_that_changes_half_way_is_never_committed() {
    let changes: [fn(&File); 3] = [
        |file| file.write_all_at(b"\xffmore", SIZE as u64 - 1).unwrap(),
        |file| file.set_len(100).unwrap(),
        |file| {
            let then = file.metadata().unwrap().modified().unwrap();
            file.write_all_at(b"\xff", 0).and_then(|()| file.set_modified(then)).unwrap();
        },
    ];
    both_ways(|route| {
        for change in changes {
            let _ = fs::remove_dir_all(route.rig.at("to/tree"));
            replace_old_file(route);
            let running = route.begin(&[]);
            change(&File::options().write(true).open(route.rig.at("from/tree/f")).unwrap());
            route.hurry();
            running.wait().fails(3, "changed while it was being sent");
            assert!(route.rig.holds("to/tree/f", "old"));
        }
    });
}

#[test]
fn an_interrupted_or_killed_command_resumes_and_a_damaged_partial_file_does_no_harm() {
    both_ways(|route| {
        for (signal, damaged) in [(Signal::INT, false), (Signal::KILL, false), (Signal::INT, true)]
        {
            replace_old_file(route);
            let running = route.begin(&[]);
            running.signal(signal);
            route.hurry();
            assert!(running.wait().code != 0 && route.rig.holds("to/tree/f", "old"));
            if damaged {
                let partial = File::options().write(true).open(route.rig.at("to/tree/f.part"));
                partial.unwrap().write_all_at(b"\xff", 5).unwrap();
            }
            assert_eq!(resumed_from(route, route.run(&["--json"])) == 0, damaged);
        }
    });
}

/// A pipe on which any write blocks until the other end is read.
fn full_pipe() -> (PipeReader, PipeWriter) {
    let (reader, mut writer) = io::pipe().unwrap();
    ioctl_fionbio(&writer, true).unwrap();
    while writer.write(b" ").is_ok() {}
    ioctl_fionbio(&writer, false).unwrap();
    (reader, writer)
}

#[test]
fn one_interrupt_lets_the_command_finish_its_output_and_a_second_exits_at_once() {
    for twice in [false, true] {
        let rig = Rig::new();
        let hub = rig.hub("hub", &[]);
        let nas = rig.serve(&hub, "nas", &[]);
        rig.write("f", content(SIZE));
        // It cannot print its summary, and so cannot end in good order, until the pipe is read.
        let (mut output, stdout) = full_pipe();
        let words = ["send", "--json", "--limit", "256K", "f", "nas:"];
        let mut send = rig.client(&hub, &words).stdout(stdout).spawn().unwrap();
        wait_for("data", || rig.at("nas/f.part").metadata().is_ok_and(|part| part.len() > 0));
        kill_process(Pid::from_child(&send), Signal::INT).unwrap();
        nas.wait_for_log("failed to receive");
        assert_eq!(send.try_wait().unwrap(), None);
        if twice {
            kill_process(Pid::from_child(&send), Signal::INT).unwrap();
            wait_for("it to exit", || send.try_wait().unwrap().is_some());
        }
        let printed = io::read_to_string(&mut output).unwrap();
        assert_eq!(printed.contains("summary"), !twice, "{}", printed.trim());
        assert_eq!(send.wait().unwrap().code(), Some(if twice { 130 } else { 1 }));
    }
}

#[test]
fn a_transfer_outlives_a_killed_node_a_killed_hub_and_a_silent_link() {
    let mishaps: [fn(&mut Route); 3] = [
        |route| {
            route.nas.child.kill().and_then(|()| route.nas.child.wait()).unwrap();
            route.nas = route.rig.daemon(serve(route.rig, &route.hub, route.way));
        },
        |route| {
            route.hub.child.kill().and_then(|()| route.hub.child.wait()).unwrap();
            route.hub = route.rig.hub("hub", &["--listen", route.hub.address()]);
        },
        |route| route.proxy.freeze(),
    ];
    both_ways(|route| {
        for mishap in mishaps {
            replace_old_file(route);
            let running = route.begin(&["--set", "link.dead_sec=2"]);
            mishap(route);
            route.hurry();
            let ran = running.wait();
            assert!(ran.stdout.contains("retrying") && resumed_from(route, ran) > 0);
        }
    });
}

#[test]
fn a_lost_final_ack_is_made_good_without_sending_the_file_again() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &[]);
    let (_nas, proxy) = (rig.serve(&hub, "nas", &[]), Proxy::to(hub.address()));
    rig.write("f", content(LARGE));
    // The final ACK is still in the proxy when the file appears.
    proxy.delay(Duration::from_millis(150));
    std::thread::scope(|threads| {
        let sending = threads
            .spawn(|| rig.run(&hub, &["send", "--json", "--hub", proxy.address(), "f", "nas:"]));
        wait_for("the file", || rig.at("nas/f").exists());
        proxy.cut();
        proxy.delay(Duration::ZERO);
        assert_eq!(sending.join().unwrap().json().last().unwrap()["complete"], true);
    });
    assert!(rig.holds("nas/f", content(LARGE)) && proxy.bytes(Way::Up) < LARGE as u64 + (64 << 10));
}

/// Runs `start` on a thread whose child processes cannot override file modes, even as root.
fn bound_by_file_modes<T: Send>(start: impl FnOnce() -> T + Send) -> T {
    let confined = || {
        let overriding = CapabilitySet::DAC_OVERRIDE;
        // At exec, root regains what is in its bounding set or its inheritable set.
        if geteuid().is_root() && capability_is_in_bounding_set(overriding).unwrap() {
            remove_capability_from_bounding_set(overriding).unwrap();
        }
        let mut sets = capabilities(None).unwrap();
        sets.inheritable -= overriding;
        set_capabilities(None, sets).unwrap();
        start()
    };
    std::thread::scope(|threads| threads.spawn(confined).join().unwrap())
}

#[test]
fn a_disk_that_refuses_is_named_to_the_sender_and_the_old_files_and_the_node_survive() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &[]);
    let nas = bound_by_file_modes(|| rig.serve(&hub, "nas", &[]));
    let most = Some(100 << 10);
    prlimit(
        Some(Pid::from_child(&nas.child)),
        Resource::Fsize,
        Rlimit { current: most, maximum: most },
    )
    .unwrap();
    for (name, size) in [("fits", 9), ("bundled", 200 << 10), ("large", LARGE)] {
        rig.write(&format!("tree/{name}"), content(size));
        rig.write(&format!("nas/tree/{name}"), "old");
    }
    let ran = rig.run(&hub, &["send", "tree", "nas:"]);
    assert_eq!(
        (ran.code, ran.stderr.matches("too large for this file system").count()),
        (3, 2),
        "{ran:?}"
    );
    assert!(rig.holds("nas/tree/bundled", "old") && rig.holds("nas/tree/large", "old"));
    assert_eq!(rig.run(&hub, &["ls", "-1", "nas:tree"]).ok(), "bundled\nfits\nlarge\n");
    fs::set_permissions(rig.at("nas/tree"), Permissions::from_mode(0o500)).unwrap();
    let ran = rig.run(&hub, &["send", "tree/bundled", "nas:tree"]);
    fs::set_permissions(rig.at("nas/tree"), Permissions::from_mode(0o700)).unwrap();
    ran.fails(1, "permission denied");
}

#[test]
fn a_stopped_receiver_does_not_hold_up_another_behind_the_same_link() {
    let (rig, patient) =
        (Rig::new(), ["--set", "link.dead_sec=600", "--set", "hub.stall_timeout_sec=600"]);
    let root = rig.hub("root", &patient);
    let edge = rig.child("edge", &root, &patient);
    let (stopped, _running) = (rig.serve(&edge, "stopped", &[]), rig.serve(&edge, "running", &[]));
    rig.write("f", content(4 * SIZE));
    std::thread::scope(|threads| {
        let held_up = threads.spawn(|| rig.run(&root, &["send", "f", "stopped:"]));
        wait_for("data", || rig.at("stopped/f.part").metadata().is_ok_and(|part| part.len() > 0));
        kill_process(Pid::from_child(&stopped.child), Signal::STOP).unwrap();
        let other = rig.run(&root, &["send", "--retry-for", "0", "f", "running:"]);
        kill_process(Pid::from_child(&stopped.child), Signal::CONT).unwrap();
        other.ok();
        held_up.join().unwrap().ok();
    });
    assert!(rig.holds("stopped/f", content(4 * SIZE)) && rig.holds("running/f", content(4 * SIZE)));
}

#[test]
fn a_slow_first_answer_does_not_pass_for_a_plain_peer() {
    both_ways(|route| {
        route.rig.write("from/tree/f", "x");
        let nas = Pid::from_child(&route.nas.child);
        kill_process(nas, Signal::STOP).unwrap();
        std::thread::scope(|threads| {
            let moving = threads.spawn(|| route.run(&["--json"]));
            // Longer than the first question is waited for.
            std::thread::sleep(Duration::from_secs(3));
            kill_process(nas, Signal::CONT).unwrap();
            assert!(moving.join().unwrap().ok().contains("blake3:"));
        });
    });
}

#[test]
fn the_session_of_a_sender_that_was_killed_ends_without_its_time_limit() {
    both_ways(|route| {
        if let Way::Up = route.way {
            replace_old_file(route);
            drop(route.begin(&[]));
            route.hurry();
            route.nas.wait_for_log("is not online");
        }
    });
}
