//! Nodes and a hub in one process, through the library's public face.

use std::fs;
use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use ringhaul::{
    Assurance, Cancel, ErrorKind, Event, Hub, Io, Node, NodeBuilder, Phase, Settings,
    TransferOptions,
};

use crate::rig::{content, wait_for};

const CHUNK: usize = 256 << 10;

/// A hub, a node called `nas` that shares a folder, and a `client`.
struct Network {
    client: Node,
    nas: Node,
    hub: Hub,
    root: tempfile::TempDir,
}

/// Fails at the first lost link.
fn options() -> TransferOptions {
    TransferOptions::new().retry_for(Duration::ZERO)
}

/// A way to the hub for one link, which is cut once `limit` bytes have passed in either direction.
fn failing_route(hub: SocketAddr, limit: u64) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        let (near, far) =
            (listener.accept().unwrap().0, std::net::TcpStream::connect(hub).unwrap());
        thread::scope(|threads| {
            for (from, mut to) in [(&near, &far), (&far, &near)] {
                threads.spawn(move || {
                    let _ = std::io::copy(&mut from.take(limit), &mut to).and_then(|_| to.flush());
                    let _ = to.shutdown(Shutdown::Write);
                });
            }
        });
    });
    address
}

impl Network {
    fn start(io: Io, pairs: &[(&str, &str)]) -> Self {
        let root = tempfile::tempdir().unwrap();
        let state = root.path().join("state");
        let hub = Hub::builder().listen("127.0.0.1:0").state(&state).cores(1).start().unwrap();
        let mut settings = Settings::default();
        pairs.iter().for_each(|(key, value)| settings.set(key, value).unwrap());
        let node =
            || Node::builder().hub(hub.address()).state(&state).settings(settings.clone()).io(io);
        let nas = node().name("nas").share(root.path().join("share")).connect().unwrap();
        Self { client: node().name("client").connect().unwrap(), nas, hub, root }
    }

    fn new() -> Self {
        Self::start(Io::Auto, &[])
    }

    fn another_client(&self, hub: SocketAddr) -> NodeBuilder {
        Node::builder().hub(hub).state(self.at("state")).name("client")
    }

    fn at(&self, path: &str) -> PathBuf {
        self.root.path().join(path)
    }

    fn write(&self, path: &str, bytes: &[u8]) -> PathBuf {
        fs::write(self.at(path), bytes).unwrap();
        self.at(path)
    }

    fn holds(&self, path: &str, bytes: &[u8]) -> bool {
        fs::read(self.at(path)).unwrap() == bytes
    }

    /// Leaves `back/big.part` behind, as a `get` does whose link is cut.
    fn interrupt_get(&self) {
        let cut =
            self.another_client(failing_route(self.hub.address(), 2 << 20)).connect().unwrap();
        let error = cut.get(self.nas.id(), "big", self.at("back"), &options()).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unreachable, "{error}");
    }
}

#[test]
fn files_around_a_chunk_boundary_go_there_and_back_on_both_drivers() {
    for (io, chunk) in
        [(Io::Auto, "256K"), (Io::Epoll, "256K"), (Io::Auto, "1K"), (Io::Epoll, "8M")]
    {
        let net = Network::start(io, &[("file.chunk_bytes", chunk)]);
        for size in [0, 1, CHUNK - 1, CHUNK, CHUNK + 1, 40 * CHUNK + 7] {
            let bytes = content(size);
            let sent =
                net.client.send(net.write("f", &bytes), net.nas.id(), "a/b", &options()).unwrap();
            assert!(net.holds("share/a/b/f", &bytes), "{size} bytes under {io}");
            let got = net.client.get(net.nas.id(), "a/b/f", net.at("back"), &options()).unwrap();
            assert!(net.holds("back/f", &bytes), "{size} bytes under {io}");
            assert_eq!((sent.assurance, sent.moved), (Assurance::Verified, size as u64));
            assert_eq!(sent, got);
            ["share/a/b/f", "back/f"]
                .iter()
                .for_each(|path| std::fs::remove_file(net.at(path)).unwrap());
        }
    }
}

#[test]
fn nodes_are_found_by_name_and_folders_can_be_made_listed_and_previewed() {
    let net = Network::new();
    let nas = net.client.resolve("nas").unwrap();
    assert!(net.client.nodes().unwrap().iter().any(|node| (node.id, &*node.name) == (nas, "nas")));
    assert_eq!(net.client.resolve(&nas.to_string()).unwrap(), net.nas.id());
    net.client.ping(nas).unwrap();
    net.client.mkdir(nas, "a/b/").unwrap();
    net.write("share/a/文件.txt", "文件传输".as_bytes());
    let listing = net.client.list(nas, "", true).unwrap();
    assert_eq!(listing.dirs, ["a", "a/b"]);
    assert_eq!(listing.files, ["a/文件.txt"]);
    let preview = net.client.read_text(nas, "a/文件.txt", 7).unwrap();
    assert_eq!((&*preview.text, preview.size, preview.truncated), ("文件", 12, true));
}

#[test]
fn each_refusal_has_its_kind_and_names_its_subject() {
    let net = Network::start(Io::Auto, &[("file.max_size_bytes", "10")]);
    let (client, nas, keep) = (&net.client, net.nas.id(), options().overwrite(false));
    net.write("share/old", b"old");
    let failures = [
        (client.resolve("ghost").err(), ErrorKind::NotFound, "ghost"),
        (client.get(nas, "lost", net.at("back"), &keep).err(), ErrorKind::NotFound, "lost"),
        (client.send(net.at("absent"), nas, "", &keep).err(), ErrorKind::NotFound, "absent"),
        (client.send(net.write("old", b"new"), nas, "", &keep).err(), ErrorKind::Conflict, "old"),
        (client.send(net.write("big", &[0; 11]), nas, "", &keep).err(), ErrorKind::TooLarge, "big"),
        (client.list(nas, "../x", false).err(), ErrorKind::Invalid, "../x"),
        (net.nas.list(client.id(), "", false).err(), ErrorKind::Denied, "shares no folder"),
    ];
    for (error, kind, subject) in failures {
        let error = error.expect(subject);
        assert_eq!((error.kind(), error.to_string().contains(subject)), (kind, true), "{error}");
    }
    assert!(net.holds("share/old", b"old"));
}

#[test]
fn senders_to_one_destination_and_to_a_full_node_all_succeed_in_turn() {
    let net = Network::start(Io::Auto, &[("file.max_concurrent", "2")]);
    let (bytes, second) =
        (content(8 * CHUNK), net.another_client(net.hub.address()).connect().unwrap());
    let (file, nas) = (&net.write("f", &bytes), net.nas.id());
    let dirs = ["same", "same", "same", "same", "x", "y", "z"];
    thread::scope(|threads| {
        for (dir, client) in dirs.into_iter().zip([&net.client, &second].into_iter().cycle()) {
            threads.spawn(move || client.send(file, nas, dir, &options()).unwrap());
        }
    });
    assert!(dirs.iter().all(|dir| net.holds(&format!("share/{dir}/f"), &bytes)));
}

#[test]
fn two_nodes_that_fill_each_others_links_both_finish() {
    let net = Network::start(Io::Auto, &[("file.window_bytes", "1G")]);
    let mut wide = Settings::default();
    wide.set("file.window_bytes", "1G").unwrap();
    let other = net.another_client(net.hub.address()).settings(wide).share(net.at("other"));
    let (other, bytes) = (other.connect().unwrap(), content(48 << 20));
    let file = net.write("f", &bytes);
    thread::scope(|threads| {
        threads.spawn(|| other.send(&file, net.nas.id(), "", &options()).unwrap());
        net.nas.send(&file, other.id(), "", &options()).unwrap();
    });
    assert!(net.holds("share/f", &bytes) && net.holds("other/f", &bytes));
}

#[test]
fn an_interrupted_send_resumes() {
    let (net, bytes) = (Network::new(), content(16 << 20));
    let cut = net.another_client(failing_route(net.hub.address(), 4 << 20)).connect().unwrap();
    let file = net.write("big", &bytes);
    assert!(cut.send(&file, net.nas.id(), "", &options()).is_err());
    let sent = net.client.send(&file, net.nas.id(), "", &options()).unwrap();
    assert!(sent.resumed_from > 0 && sent.resumed_from + sent.moved == sent.size, "{sent:?}");
    assert!(net.holds("share/big", &bytes));
}

#[test]
fn an_interrupted_get_resumes_unless_the_partial_is_damaged_or_the_source_is_new() {
    let (net, mut bytes) = (Network::new(), content(16 << 20));
    let resumed_from = |bytes: &[u8]| {
        let got = net.client.get(net.nas.id(), "big", net.at("back"), &options()).unwrap();
        assert!(net.holds("back/big", bytes));
        assert_eq!(fs::read_dir(net.at("back")).unwrap().count(), 1);
        fs::remove_file(net.at("back/big")).unwrap();
        got.resumed_from
    };
    net.write("share/big", &bytes);
    net.interrupt_get();
    assert!(resumed_from(&bytes) > 0);

    net.interrupt_get();
    let partial = fs::File::options().write(true).open(net.at("back/big.part")).unwrap();
    partial.write_all_at(b"damage", 100).unwrap();
    assert_eq!(resumed_from(&bytes), 0);

    net.interrupt_get();
    bytes[0] ^= 1;
    net.write("share/big", &bytes);
    assert_eq!(resumed_from(&bytes), 0);
}

#[test]
fn progress_passes_through_moving_and_ends_at_the_size() {
    let (net, seen) = (Network::new(), Arc::new(Mutex::new(Vec::new())));
    let log = seen.clone();
    let watched = options().progress(move |at| log.lock().unwrap().push((at.phase, at.done)));
    net.client.send(net.write("f", &content(CHUNK)), net.nas.id(), "", &watched).unwrap();
    let seen = seen.lock().unwrap();
    assert!(seen.contains(&(Phase::Moving, 0)));
    assert_eq!(seen.last(), Some(&(Phase::Finishing, CHUNK as u64)));
}

#[test]
fn nodes_return_to_a_restarted_hub() {
    let Network { client, nas, hub, root } = Network::new();
    let (address, state) = (hub.address(), root.path().join("state"));
    drop(hub);
    assert_eq!(client.ping(nas.id()).unwrap_err().kind(), ErrorKind::Unreachable);
    let _hub = Hub::builder().listen(address).state(&state).cores(1).start().unwrap();
    wait_for("both nodes to return", || client.list(nas.id(), "", false).is_ok());
    nas.stop();
    nas.wait().unwrap();
}

#[test]
fn a_cancelled_transfer_says_so_and_the_next_one_resumes() {
    let (net, bytes) = (Network::new(), content(8 << 20));
    let (file, cancel) = (net.write("f", &bytes), Cancel::new());
    let slow = options().limit(1 << 20).cancel_with(&cancel).progress(move |at| {
        if at.done > 0 {
            cancel.cancel();
        }
    });
    let error = net.client.send(&file, net.nas.id(), "", &slow).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::Cancelled, "{error}");
    assert!(net.client.send(&file, net.nas.id(), "", &options()).unwrap().resumed_from > 0);
    assert!(net.holds("share/f", &bytes));
}

#[test]
fn a_transfer_with_a_failed_entry_is_incomplete_and_its_events_name_each() {
    let (net, seen) = (Network::new(), Arc::new(Mutex::new(Vec::new())));
    let log = seen.clone();
    let watched = options().events(move |event| match event {
        Event::File(file) => log.lock().unwrap().push(file.path.clone()),
        Event::Failed { error, .. } => log.lock().unwrap().push(format!("{:?}", error.kind())),
        _ => {}
    });
    let paths = [net.at("absent"), net.write("f", b"x")];
    let error = net.client.send_all(&paths, net.nas.id(), "", &watched).unwrap_err();
    assert!(error.kind() == ErrorKind::Incomplete && error.to_string().contains("absent"));
    assert_eq!(*seen.lock().unwrap(), ["NotFound", "f"]);
    let all = net.client.get_all([(net.nas.id(), "")], net.at("back"), &options()).unwrap();
    assert!(all.files == 1 && net.holds("back/f", b"x"));
}

#[test]
fn a_range_gives_as_much_of_it_as_the_file_has() {
    let (net, bytes) = (Network::new(), content(3 * CHUNK));
    net.write("share/f", &bytes);
    for (from, to) in [(7, 2 * CHUNK), (CHUNK, usize::MAX), (5, 5), (9 * CHUNK, usize::MAX)] {
        let mut got = Vec::new();
        net.client
            .get_range(net.nas.id(), "f", from as u64..to as u64, &mut got, &options())
            .unwrap();
        assert!(got == bytes[from.min(bytes.len())..to.min(bytes.len())], "{from}..{to}");
    }
}

#[test]
fn one_path_can_get_a_new_name_and_several_cannot() {
    let net = Network::new();
    let (file, nas) = (net.write("f", b"x"), net.nas.id());
    let named = |name: &str| options().rename_to(name);
    assert_eq!(net.client.send(&file, nas, "in", &named("g")).unwrap().path, "g");
    assert_eq!(net.client.get(nas, "in/g", net.at("back"), &named("h")).unwrap().path, "h");
    assert!(net.holds("share/in/g", b"x") && net.holds("back/h", b"x"));
    for error in [
        net.client.send(&file, nas, "", &named("../g")).unwrap_err(),
        net.client.send_all([&file, &file], nas, "", &named("g")).unwrap_err(),
        net.client.get_all([(nas, "in"), (nas, "in/g")], net.at("back"), &named("g")).unwrap_err(),
    ] {
        assert_eq!(error.kind(), ErrorKind::Invalid, "{error}");
    }
}
