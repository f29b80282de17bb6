//! A hub one of whose threads panics.

use std::io::Read;
use std::net::TcpStream;
use std::time::{Duration, Instant};

use crate::observer::Observer;
use crate::{Hub, Node, Settings};

const LIMIT: Duration = Duration::from_secs(30);

/// `fail` makes the thread called `thread` panic.
fn stops_as_a_whole(thread: &str, fail: impl FnOnce(&Hub, &Node)) {
    let [state, folder] = [(); 2].map(|()| tempfile::tempdir().unwrap());
    std::fs::write(folder.path().join("f"), "text").unwrap();
    let mut settings = Settings::default();
    settings.set("hub.login_timeout_sec", "1h").unwrap();
    let hub = Hub::builder().listen("127.0.0.1:0").listen("tls://127.0.0.1:0").cores(2);
    let hub = hub.state(state.path()).share(folder.path()).settings(settings.clone());
    let observer = Observer::new(|notice| assert!(!notice.topic.starts_with("file.")));
    let hub = hub.observer(observer).start().unwrap();
    // One on each core, and one in its TLS handshake.
    let links = [0, 0, 1].map(|at| TcpStream::connect(hub.addresses()[at]).unwrap());
    let node = Node::builder().hub(hub.address()).name("pc").state(state.path()).connect().unwrap();
    hub.reload(&settings).unwrap();

    fail(&hub, &node);
    for mut link in links {
        link.set_read_timeout(Some(LIMIT)).unwrap();
        let end = link.read(&mut [0]).map_err(|cause| cause.kind());
        assert!(matches!(end, Ok(0) | Err(std::io::ErrorKind::ConnectionReset)), "{end:?}");
    }
    let error = hub.reload(&settings).unwrap_err().to_string();
    assert!(error.contains(thread) && error.contains("panicked"), "{error}");
    let started = Instant::now();
    while hub.handle.is_alive() || hub.addresses().iter().any(|it| TcpStream::connect(it).is_ok()) {
        assert!(started.elapsed() < LIMIT, "it still answers");
        std::thread::sleep(Duration::from_millis(10));
    }
}

#[test]
fn a_panic_on_a_core_stops_the_hub() {
    stops_as_a_whole("core-1", |hub, _| hub.cores.panic_on(1));
}

#[test]
fn a_panic_on_the_control_thread_stops_the_hub() {
    stops_as_a_whole("control", |hub, _| assert!(hub.handle.ask::<()>(|_| panic!()).is_none()));
}

#[test]
fn a_panic_in_its_own_node_stops_the_hub() {
    stops_as_a_whole("node", |hub, node| {
        let folder = tempfile::tempdir().unwrap();
        let options = crate::TransferOptions::default().retry_for(Duration::ZERO);
        let target = node.resolve(hub.name()).unwrap();
        drop(node.get(target, "f", folder.path(), &options));
    });
}
