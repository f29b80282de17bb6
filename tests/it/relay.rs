//! The hub's cores, under io_uring with each of its fallbacks, and under epoll.

use std::collections::HashMap;
use std::io::{Read, Write};
use std::net::Shutdown;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use rustix::process::{Pid, Signal, kill_process};

use crate::monitoring::metric;
use crate::rig::{Daemon, Ran, Rig, wait_for};
use crate::wire::Device;

const MODES: [[&str; 2]; 5] = [
    ["--io", "auto"],
    ["--set", "hub.uring_features=defer_taskrun,multishot_poll"],
    ["--set", "hub.uring_features=multishot_recv"],
    ["--set", "hub.uring_features=none"],
    ["--io", "epoll"],
];

fn in_each_mode(test: impl Fn(&Daemon)) {
    for mode in MODES {
        println!("{mode:?}");
        let rig = Rig::new();
        test(&rig.hub("hub", &[&mode[..], &["--cores", "2", "--http", "127.0.0.1:0"]].concat()));
    }
}

/// Long stretches of small frames, so that a link is quiet and busy by turns.
fn size_of(number: u64) -> usize {
    let mut random = fastrand::Rng::with_seed(number);
    let most = if number % 100 < 80 { 1 << 10 } else { 1 << random.usize(10..21) };
    random.usize(9..most)
}

#[test]
fn frames_of_every_size_keep_their_order_while_their_links_move_between_cores() {
    in_each_mode(|hub| {
        let (mut sink, stop) = (Device::join(hub.address()), AtomicBool::new(false));
        let senders = [(); 4].map(|()| Device::join(hub.address()));
        let mut expected = HashMap::<_, _>::from_iter(senders.iter().map(|it| (it.id, 0)));
        thread::scope(|scope| {
            let (stop, target) = (&stop, sink.id);
            for mut sender in senders {
                scope.spawn(move || {
                    for number in (0..).take_while(|_| !stop.load(Relaxed)) {
                        sender
                            .link
                            .write_all(&sender.data(target, number, size_of(number)))
                            .unwrap();
                    }
                    sender.link.write_all(&sender.data(target, u64::MAX, 9)).unwrap();
                });
            }
            scope.spawn(|| {
                let stop_on_drop = StopOnDrop(stop);
                wait_for("a link to move", || metric(hub, "moved_links_total") > 0.0);
                drop(stop_on_drop);
            });
            while !expected.is_empty() {
                match sink.receive() {
                    (source, u64::MAX) => drop(expected.remove(&source)),
                    (source, number) => {
                        assert_eq!(expected.insert(source, number + 1), Some(number))
                    }
                }
            }
        });
    });
}

struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

#[test]
fn a_frame_arrives_however_it_is_cut_and_so_does_the_last_before_a_close() {
    in_each_mode(|hub| {
        let mut sink = Device::join(hub.address());
        for size in [9, 5000, 40_000, 3 << 20] {
            let [mut sender, mut other] = [(); 2].map(|()| Device::join(hub.address()));
            let frame = sender.data(sink.id, 7, size);
            for cut in [1, 31, 32, 33, frame.len() / 2, frame.len() - 1] {
                sender.link.write_all(&frame[..cut]).unwrap();
                // The first part has been waiting, and has held up nobody.
                other.link.write_all(&other.data(sink.id, 1, 9)).unwrap();
                assert_eq!(sink.receive(), (other.id, 1));
                sender.link.write_all(&frame[cut..]).unwrap();
                assert_eq!(sink.receive(), (sender.id, 7));
            }
            sender
                .link
                .write_all(&frame)
                .and_then(|()| sender.link.shutdown(Shutdown::Write))
                .unwrap();
            assert_eq!(sink.receive(), (sender.id, 7));
            assert_eq!(sender.link.read(&mut [0]).unwrap(), 0);
        }
    });
}

#[test]
fn a_quiet_link_that_floods_a_stalled_one_is_paused_and_loses_nothing() {
    const FRAMES: u64 = 40_000;
    in_each_mode(|hub| {
        let [mut sender, mut sink] = [(); 2].map(|()| Device::join(hub.address()));
        let frames: Vec<_> = (0..FRAMES).map(|number| sender.data(sink.id, number, 1000)).collect();
        thread::scope(|scope| {
            scope.spawn(|| sender.link.write_all(&frames.concat()).unwrap());
            wait_for("a backlog", || metric(hub, "queued_bytes") > 0.0);
            assert!(metric(hub, "queued_bytes") + metric(hub, "unfinished_bytes") < 4e6);
            assert!((0..FRAMES).all(|number| sink.receive().1 == number));
        });
    });
}

#[test]
fn signals_to_a_cores_thread_close_no_link() {
    in_each_mode(|hub| {
        let [mut sender, mut sink] = [(); 2].map(|()| Device::join(hub.address()));
        let threads =
            std::fs::read_dir(format!("/proc/{}/task", hub.child.id())).unwrap().flatten();
        let cores = threads
            .filter(|it| std::fs::read(it.path().join("comm")).unwrap().starts_with(b"core-"));
        let cores: Vec<_> =
            cores.filter_map(|it| Pid::from_raw(it.file_name().to_str()?.parse().ok()?)).collect();
        assert_eq!(cores.len(), 2);
        for number in 0..200 {
            sender.link.write_all(&sender.data(sink.id, number, size_of(number))).unwrap();
            // A signal to a thread's number is handled on that thread.
            cores.iter().for_each(|core| kill_process(*core, Signal::HUP).unwrap());
            assert_eq!(sink.receive(), (sender.id, number));
        }
    });
}

#[test]
fn an_unknown_feature_is_refused_with_the_known_ones() {
    let words = ["hub", "--listen", "127.0.0.1:0", "--set", "hub.uring_features=multishot"];
    Ran::of(&mut Rig::new().command(&words)).fails(2, "multishot_poll and multishot_recv");
}
