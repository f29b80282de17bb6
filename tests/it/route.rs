//! The same transfer as a `send` and as a `get`, through a proxy that can misbehave.

use std::fs::{self, File};
use std::process::{Child, Command};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::proxy::{Proxy, Way};
use crate::rig::{Daemon, Ran, Rig, wait_for};

/// Too large for a bundle.
pub const LARGE: usize = 3 << 20;

/// Moves `from/tree` into `to`.
pub struct Route<'a> {
    pub rig: &'a Rig,
    pub hub: Daemon,
    pub nas: Daemon,
    /// Between the command and the hub.
    pub proxy: Proxy,
    /// The way that the data takes through the proxy.
    pub way: Way,
}

pub fn both_ways(check: impl Fn(&mut Route)) {
    for way in [Way::Up, Way::Down] {
        let rig = &Rig::new();
        let hub = rig.hub("hub", &["--cores", "1"]);
        let (nas, proxy) = (rig.daemon(serve(rig, &hub, way)), Proxy::to(hub.address()));
        println!("the data goes {way:?}");
        check(&mut Route { rig, hub, nas, proxy, way });
    }
}

pub fn serve(rig: &Rig, hub: &Daemon, way: Way) -> Command {
    let dir = if matches!(way, Way::Up) { "to" } else { "from" };
    rig.client(hub, &["serve", "--name", "nas", "--dir", dir])
}

/// The sorted paths of one kind of `--json` event.
pub fn paths(lines: &[Value], event: &str) -> Vec<String> {
    let matching = lines.iter().filter(|line| line["event"] == event);
    let mut paths: Vec<String> =
        matching.map(|line| line["path"].as_str().unwrap().into()).collect();
    paths.sort();
    paths
}

impl<'a> Route<'a> {
    pub fn command(&self, flags: &[&str]) -> Command {
        let words = match self.way {
            Way::Up => ["send", "from/tree", "nas:", "--hub", self.proxy.address()],
            Way::Down => ["get", "nas:tree", "to", "--hub", self.proxy.address()],
        };
        self.rig.client(&self.hub, &[&words[..], flags].concat())
    }

    pub fn run(&self, flags: &[&str]) -> Ran {
        Ran::of(&mut self.command(flags))
    }

    pub fn carried(&self) -> u64 {
        self.proxy.bytes(self.way)
    }

    /// Starts it slowly, and waits until `to/tree/f` has a checkpoint.
    pub fn begin(&self, flags: &[&str]) -> Running<'a> {
        self.proxy.limit(self.way, 1 << 20);
        let log = |name| File::create(self.rig.at(name)).unwrap();
        let child = self
            .command(flags)
            .arg("--json")
            .stdout(log("out"))
            .stderr(log("err"))
            .spawn()
            .unwrap();
        let record = || fs::read_to_string(self.rig.at("to/tree/f.part.meta")).unwrap_or_default();
        let running = Running { rig: self.rig, child };
        wait_for("a checkpoint", || record().contains("synced"));
        running
    }

    pub fn hurry(&self) {
        self.proxy.limit(self.way, 0);
    }
}

/// Killed when dropped.
pub struct Running<'a> {
    rig: &'a Rig,
    child: Child,
}

impl Running<'_> {
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn wait(mut self) -> Ran {
        let code = self.child.wait().unwrap().code().unwrap_or(-1);
        let text = |name| fs::read_to_string(self.rig.at(name)).unwrap();
        Ran { code, stdout: text("out"), stderr: text("err") }
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
