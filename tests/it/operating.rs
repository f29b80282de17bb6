//! Settings, limits, reloading and stopping.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use crate::monitoring::{get, metric};
use crate::proxy::{Proxy, Way};
use crate::rig::{Daemon, Ran, Rig, content, wait_for};
use crate::route::both_ways;

fn limited(rig: &Rig, setting: &str) -> Daemon {
    rig.hub("hub", &["--http", "127.0.0.1:0", "--dir", "share", "--set", setting])
}

#[test]
fn config_says_where_each_value_came_from_and_the_manual_has_every_default() {
    let rig = Rig::new();
    rig.write("my.toml", "file.chunk_bytes = '1M'\nlimit.links = 5\nhub.listen = ['a:1', 'b:2']");
    let mut config =
        rig.command(&["config", "--json", "--config", "my.toml", "--set", "log.format=json"]);
    let lines = Ran::of(config.env("RINGHAUL_LIMIT_LINKS", "7")).json();
    let given = lines
        .iter()
        .filter(|it| it["from"] != "default")
        .map(|it| format!("{} {} {}", it["key"], it["value"], it["from"]).replace('"', ""));
    let expected = [
        "file.chunk_bytes 1M my.toml",
        "hub.listen a:1,b:2 my.toml",
        "limit.links 7 RINGHAUL_LIMIT_LINKS",
        "log.format json --set",
    ];
    assert_eq!(given.collect::<Vec<_>>(), expected);

    let manual = include_str!("../../docs/configuration.md").split("## Settings").nth(1).unwrap();
    let cells = |line: &'static str| {
        line.split('|').map(|cell| cell.trim().trim_matches('`')).collect::<Vec<_>>()
    };
    let rows: Vec<_> = manual
        .lines()
        .filter(|line| line.starts_with("| `"))
        .map(cells)
        .map(|it| (it[1], it[2]))
        .collect();
    let defaults = Ran::of(&mut rig.command(&["config", "--json"])).json();
    let defaults: Vec<_> = defaults
        .iter()
        .map(|it| (it["key"].as_str().unwrap(), it["value"].as_str().unwrap()))
        .collect();
    assert_eq!(rows, defaults);
}

#[test]
fn a_full_hub_says_so_and_has_room_again_when_a_link_ends() {
    let rig = Rig::new();
    let hub = limited(&rig, "limit.links=1");
    let nas = rig.serve(&hub, "nas", &[]);
    rig.run(&hub, &["nodes"]).fails(1, "limit.links");
    assert_eq!(metric(&hub, "refusals_total"), 1.0);
    drop(nas);
    wait_for("room", || rig.run(&hub, &["nodes"]).code == 0);
}

#[test]
fn requests_beyond_the_limit_are_refused_and_waited_out() {
    let rig = Rig::new();
    let hub = limited(&rig, "limit.requests_per_sec=2");
    let folders: Vec<_> = (0..8).map(|number| format!("hub:{number}")).collect();
    Ran::of(rig.client(&hub, &["mkdir"]).args(folders)).ok();
    assert!(
        metric(&hub, "refusals_total{reason=\"requests_per_sec") > 0.0
            && rig.at("share/7").is_dir()
    );
}

#[test]
fn all_of_a_devices_links_share_its_bandwidth() {
    let rig = Rig::new();
    let hub = limited(&rig, "limit.node_bytes_per_sec=4M");
    rig.write("f", content(5 << 20));
    let started = Instant::now();
    std::thread::scope(|threads| {
        for to in ["hub:a", "hub:b"] {
            threads.spawn(|| rig.run(&hub, &["send", "f", to]).ok());
        }
    });
    // 10 MiB, less one turn of each link. Slower is never a failure.
    assert!(started.elapsed() > Duration::from_millis(1700) && metric(&hub, "pauses_total") > 0.0);
}

#[test]
fn a_frame_that_is_never_finished_loses_its_link() {
    let rig = Rig::new();
    let hub =
        rig.hub("hub", &["--set", "hub.stall_timeout_sec=1", "--set", "hub.login_timeout_sec=600"]);
    let mut link = TcpStream::connect(hub.address()).unwrap();
    link.write_all(b"MH\x02").unwrap();
    assert_eq!(link.read(&mut [0]).unwrap_or(0), 0);
    hub.wait_for_log("left a frame unfinished");
}

#[test]
fn above_its_memory_limit_a_hub_closes_the_link_that_holds_the_most() {
    let rig = Rig::new();
    let hub = limited(&rig, "limit.buffer_bytes=1M");
    let (nas, proxy) = (rig.serve(&hub, "nas", &[]), Proxy::to(hub.address()));
    rig.write("f", content(20 << 20));
    proxy.limit(Way::Up, 2 << 20);
    let words =
        ["send", "--hub", proxy.address(), "--chunk-bytes", "8M", "--retry-for", "0", "f", "nas:"];
    let words = [&words[..], &["--set", "link.data_connections=0"]].concat();
    rig.run(&hub, &words).fails(1, "link to the hub was lost");
    hub.wait_for_log("above limit.buffer_bytes");
    assert!(!nas.log().contains("reconnecting"));
}

#[test]
fn sighup_changes_roles_throughout_the_tree_and_a_bad_file_changes_nothing() {
    let rig = Rig::new();
    rig.write("hub.toml", "");
    let root = rig.hub("root", &["--config", "hub.toml"]);
    let edge = rig.child("edge", &root, &["--dir", "share"]);
    let reload = |text: &str, said: &str| {
        rig.write("hub.toml", text);
        kill_process(Pid::from_child(&root.child), Signal::HUP).unwrap();
        root.wait_for_log(said);
    };
    rig.run(&edge, &["mkdir", "edge:a"]).ok();
    reload(
        "auth.role_perms = 'node:file.read'\nhub.queue_bytes = '2M'",
        "need a restart: hub.queue_bytes",
    );
    wait_for("the new role", || rig.run(&edge, &["mkdir", "edge:a"]).stderr.contains("file.write"));
    reload("auth.role_perms = ", "kept the old settings: hub.toml: line 1");
    rig.run(&edge, &["mkdir", "edge:a"]).fails(1, "file.write");
    rig.run(&edge, &["ls", "edge:"]).ok();
}

#[test]
fn a_stopping_hub_drains_for_a_bounded_time_and_the_transfer_resumes_on_the_next() {
    both_ways(|route| {
        let (rig, address) = (route.rig, route.hub.address().to_owned());
        let again = ["--listen", &address, "--http", "127.0.0.1:0", "--set", "hub.drain_sec=1"];
        assert!(route.hub.terminate().success());
        route.hub = rig.hub("hub", &again);
        rig.write("from/tree/f", content(24 << 20));
        let running = route.begin(&["--retry-for", "60", "--chunk-bytes", "32K"]);
        kill_process(Pid::from_child(&route.hub.child), Signal::TERM).unwrap();
        wait_for("it to drain", || get(&route.hub, "/readyz") == (503, "draining\n".into()));
        wait_for("the port to close", || TcpStream::connect(&address).is_err());
        assert!(route.hub.child.wait().unwrap().success());
        route.hub = rig.hub("hub", &again);
        route.hurry();
        assert!(
            running.wait().ok().contains("retrying") && rig.holds("to/tree/f", content(24 << 20))
        );
    });
}

#[test]
fn a_state_folder_that_another_hub_is_using_is_an_error() {
    let rig = Rig::new();
    let _first = rig.hub("hub", &[]);
    Ran::of(&mut rig.command(&["hub", "--name", "hub", "--listen", "127.0.0.1:0"]))
        .fails(1, "another hub");
}
