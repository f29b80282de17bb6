//! The everyday commands, as separate processes.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;

use crate::rig::{Ran, Rig, content};

const CHUNK: usize = 256 << 10;

#[test]
fn files_go_there_and_back_on_one_and_two_cores_under_both_drivers() {
    for (cores, io) in [("1", "auto"), ("2", "auto"), ("1", "epoll"), ("2", "epoll")] {
        let rig = Rig::new();
        let hub = rig.hub("hub", &["--cores", cores, "--io", io]);
        let _nas = rig.serve(&hub, "nas", &["--io", io]);
        for size in [0, 1, CHUNK - 1, CHUNK, CHUNK + 1, 20 * CHUNK + 7] {
            let bytes = content(size);
            rig.write("f", &bytes);
            rig.run(&hub, &["send", "--io", io, "f", "nas:in"]).ok();
            rig.run(&hub, &["get", "--io", io, "nas:in/f", "back"]).ok();
            assert!(rig.holds("nas/in/f", &bytes) && rig.holds("back/f", &bytes), "{size} {io}");
        }
    }
}

#[test]
fn a_hub_with_a_folder_is_a_node_too() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &["--dir", "shared"]);
    rig.write("f", "hello\n");
    let sent = &rig.run(&hub, &["send", "--json", "f", "hub:"]).json()[0];
    assert_eq!((&sent["size"], &sent["assurance"]), (&6.into(), &"verified".into()));
    rig.run(&hub, &["mkdir", "hub:a/b"]).ok();
    assert_eq!(rig.run(&hub, &["ls", "-1R", "1:"]).ok(), "a/\na/b/\nf\n");
    assert_eq!(rig.run(&hub, &["head", "-c", "4", "hub:f"]).ok(), "hell");
}

#[test]
fn commands_under_one_name_run_at_once_beside_its_serve() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &[]);
    let own = rig.serve(&hub, "client", &[]);
    let bytes = content(8 * CHUNK);
    rig.write("f", &bytes);
    thread::scope(|threads| {
        for index in 0..6 {
            let (rig, hub) = (&rig, &hub);
            threads.spawn(move || rig.run(hub, &["send", "f", &format!("client:{index}")]).ok());
        }
    });
    assert!((0..6).all(|index| rig.holds(&format!("client/{index}/f"), &bytes)));
    assert_eq!(rig.run(&hub, &["nodes"]).ok(), "hub (1)\n└─ client (2)\n");
    assert!(!own.log().contains("reconnecting"), "{}", own.log());
}

#[test]
fn each_failure_is_one_line_that_names_its_subject() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &["--dir", "shared"]);
    rig.write("f", "x");
    let closed = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    for (words, code, subject) in [
        (&["send", "f", "ghost:"][..], 1, "ghost"),
        (&["send", "absent", "hub:"], 1, "absent"),
        (&["get", "hub:lost"], 1, "lost"),
        (&["ls", "99:"], 1, "99"),
        (&["ls", "--hub", &closed, "hub:"], 1, &closed),
        (&["send", "absent", "f", "hub:"], 3, "absent"),
        (&["get", "f"], 2, "NODE:"),
        (&["nodes", "--set", "file.chunk=1"], 2, "file.chunk_bytes"),
    ] {
        let ran = rig.run(&hub, words);
        ran.fails(code, subject);
        assert_eq!(ran.stderr.lines().count(), 1, "{ran:?}");
    }
    assert!(rig.holds("shared/f", "x") && !rig.at("lost.part").exists());
}

#[test]
fn a_bad_frame_or_a_silent_stranger_loses_its_own_link_only() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &["--dir", "shared", "--set", "hub.login_timeout_sec=2"]);
    let large = [&b"MH\x02\x20\x0b"[..], &[0; 23], &20_000_u32.to_be_bytes()].concat();
    for bytes in [&b"GET / HTTP/1.1\r\n"[..], b"MH\x01", &large, b""] {
        let mut link = TcpStream::connect(hub.address()).unwrap();
        link.write_all(bytes).unwrap();
        assert_eq!(link.read(&mut [0]).unwrap_or(0), 0);
    }
    rig.run(&hub, &["ls", "hub:"]).ok();
}

#[test]
fn daemons_exit_0_when_told_to_and_a_taken_port_is_an_error() {
    let rig = Rig::new();
    let mut hub = rig.hub("hub", &[]);
    Ran::of(&mut rig.command(&["hub", "--listen", hub.address()])).fails(1, hub.address());
    assert!(rig.serve(&hub, "nas", &[]).terminate().success());
    assert!(hub.terminate().success());
}
