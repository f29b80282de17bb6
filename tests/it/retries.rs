//! Trying again after damage, and waiting for what is busy or full.

use std::fs::{self, File};
use std::net::UdpSocket;
use std::process::Stdio;
use std::time::Duration;

use rustix::fs::{FlockOperation, flock};

use crate::meddler::Meddler;
use crate::proxy::{MARK, Proxy, Way};
use crate::rig::{Ran, Rig, content, wait_for};
use crate::route::{LARGE, both_ways};

fn marked(size: usize) -> Vec<u8> {
    [&content(100), MARK, &content(size)].concat()
}

/// Only then does damage get as far as a digest.
fn without_encryption(hub: &str) -> (Meddler, Proxy) {
    let meddler = Meddler::before(hub);
    meddler.strip_encryption();
    let proxy = Proxy::to(meddler.address());
    (meddler, proxy)
}

fn retries(ran: &Ran) -> usize {
    ran.stdout.matches(r#""retrying""#).count() + ran.stderr.matches("; trying again").count()
}

fn locked(rig: &Rig, folder: &str) -> File {
    fs::create_dir_all(rig.at(folder)).unwrap();
    let folder = File::open(rig.at(folder)).unwrap();
    flock(&folder, FlockOperation::LockExclusive).unwrap();
    folder
}

#[test]
fn damaged_unencrypted_data_is_moved_again_until_that_is_plainly_useless() {
    both_ways(|route| {
        let _older;
        (_older, route.proxy) = without_encryption(route.hub.address());
        for size in [0, LARGE] {
            route.rig.write("from/tree/f", marked(size));
            route.proxy.damage(route.way, u64::MAX);
            let ran = route.run(&[]);
            assert!(
                ran.code != 0 && ran.stderr.contains("digest") && retries(&ran) == 3,
                "{ran:?}"
            );
            assert!(!route.rig.at("to/tree/f").exists());
            route.proxy.damage(route.way, 1);
            let ran = route.run(&["--json", "--retry-for", "0"]);
            assert_eq!((ran.code, retries(&ran)), (0, 1), "{ran:?}");
            assert!(route.rig.holds("to/tree/f", marked(size)));
            fs::remove_file(route.rig.at("to/tree/f")).unwrap();
        }
    });
}

#[test]
fn a_damaged_stream_is_sent_again_if_it_is_still_held_and_otherwise_says_why_not() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &["--dir", "share"]);
    let (_older, proxy) = without_encryption(hub.address());
    let run = |way, words: &[&str], size| {
        rig.write("input", marked(size));
        proxy.damage(way, 1);
        let mut command = rig.client(&hub, words);
        Ran::of(
            command.args(["--hub", proxy.address()]).stdin(File::open(rig.at("input")).unwrap()),
        )
    };
    let send = ["send", "-", "--as", "f", "hub:"];
    assert_eq!(retries(&run(Way::Up, &send, LARGE)), 1);
    run(Way::Up, &send, 20 << 20).fails(1, "cannot be read a second time");
    assert!(rig.holds("share/f", marked(LARGE)));
    run(Way::Down, &["get", "hub:f", "-"], 0).fails(1, "cannot be taken back");
}

#[test]
fn a_damaged_file_is_sent_to_a_cherry_receiver_again() {
    let rig = Rig::new();
    rig.write("f.zip", marked(9));
    let gateway =
        rig.daemon(rig.command(&["gateway", "cherry", "--listen", "127.0.0.1:0", "--dir", "in"]));
    let proxy = Proxy::to(gateway.address());
    let send = |times| {
        proxy.damage(Way::Up, times);
        Ran::of(&mut rig.command(&["send", "f.zip", &format!("cherry://{}", proxy.address())]))
    };
    send(u64::MAX).fails(1, "in each of 4 tries");
    assert_eq!(retries(&send(1)), 1);
    assert!(rig.holds("in/f.zip", marked(9)));
}

#[test]
fn a_damaged_file_is_sent_to_a_pyftpx_receiver_again() {
    let rig = Rig::new();
    rig.write("f", marked(9));
    let gateway =
        rig.daemon(rig.command(&["gateway", "pyftpx", "--listen", "127.0.0.1:0", "--dir", "in"]));
    let (relay, far) =
        (UdpSocket::bind("127.0.0.1:0").unwrap(), gateway.address().parse().unwrap());
    relay.set_read_timeout(Some(Duration::from_millis(20))).unwrap();
    let mut command =
        rig.command(&["send", "f", &format!("pyftpx://{}", relay.local_addr().unwrap())]);
    let sending = std::thread::spawn(move || Ran::of(&mut command));
    let (mut buffer, mut near, mut damaged) = ([0; 2048], far, false);
    while !sending.is_finished() {
        let Ok((length, from)) = relay.recv_from(&mut buffer) else { continue };
        let mark = buffer[..length].windows(MARK.len()).position(|bytes| bytes == MARK);
        if let Some(at) = mark.filter(|_| !damaged) {
            (buffer[at], damaged) = (0, true);
        }
        near = if from == far { near } else { from };
        relay.send_to(&buffer[..length], if from == far { near } else { far }).unwrap();
    }
    let ran = sending.join().unwrap();
    assert!(ran.code == 0 && retries(&ran) == 1 && rig.holds("in/f", marked(9)), "{ran:?}");
}

#[test]
fn a_locked_folder_is_named_once_and_waited_for_no_longer_than_asked() {
    let rig = &Rig::new();
    let hub = &rig.hub("hub", &["--dir", "share"]);
    ["big", "share/big", "share/other"].iter().for_each(|path| rig.write(path, content(LARGE)));
    let _locks = [locked(rig, "here"), locked(rig, "share/there")];
    // In turns, or the two sends would also wait for each other.
    for output in ["", " --json"] {
        std::thread::scope(|threads| {
            for command in ["get hub:big here", "send big hub:there", "mv hub:other hub:there"] {
                threads.spawn(move || {
                    let command = format!("{command} --retry-for 2{output}");
                    let ran = rig.run(hub, &command.split(' ').collect::<Vec<_>>());
                    ran.fails(1, "of waiting did not help");
                    assert!(retries(&ran) == 1 && ran.stderr.contains("busy"), "{ran:?}");
                });
            }
        });
    }
}

#[test]
fn a_get_goes_on_once_the_folder_is_unlocked() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &["--dir", "share"]);
    rig.write("share/big", content(LARGE));
    let (lock, log) = (locked(&rig, "here"), File::create(rig.at("log")).unwrap());
    let mut get = rig.client(&hub, &["get", "hub:big", "here"]);
    let mut get = get.stdout(Stdio::null()).stderr(log).spawn().unwrap();
    wait_for("it to say so", || fs::read_to_string(rig.at("log")).unwrap().contains("lock"));
    drop(lock);
    assert!(get.wait().unwrap().success() && rig.holds("here/big", content(LARGE)));
}

#[test]
fn a_full_node_is_waited_for_while_this_command_moves_and_not_while_only_another_does() {
    let rig = Rig::new();
    let hub = rig.hub("hub", &["--dir", "share", "--set", "file.max_concurrent=1"]);
    // Each is large enough for a worker of its own, and takes longer than the shortest wait.
    ["a", "b"].iter().for_each(|name| rig.write(name, content(9 << 20)));
    rig.run(&hub, &["send", "a", "b", "hub:", "--limit", "4M", "--retry-for", "0"]).ok();
    assert!(rig.holds("share/a", content(9 << 20)) && rig.holds("share/b", content(9 << 20)));

    let mut stream = rig.client(&hub, &["send", "-q", "-", "--as", "held", "hub:"]);
    let mut stream = stream.stdin(Stdio::piped()).spawn().unwrap();
    wait_for("the stream to begin", || rig.at("share/held.part").exists());
    let ran = rig.run(&hub, &["get", "hub:a", "back", "--retry-for", "1.5"]);
    drop(stream.stdin.take());
    assert!(stream.wait().unwrap().success());
    ran.fails(1, "too many transfers");
    assert_eq!(retries(&ran), 1, "{ran:?}");
}
