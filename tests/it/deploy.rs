//! What is shipped beside the binary: completions, manual pages and `deploy/`.

use std::path::Path;
use std::process::Command;

use crate::rig::{Ran, Rig};

fn shipped(path: &str) -> String {
    format!("{}/deploy/{path}", env!("CARGO_MANIFEST_DIR"))
}

#[test]
fn every_verb_has_completions_and_a_manual_page() {
    let rig = Rig::new();
    let run = |words: &[&str]| Ran::of(&mut rig.command(words));
    run(&["man", "man/man1"]).ok();
    let scripts = ["bash", "zsh", "fish"].map(|shell| run(&["completions", shell]).ok());
    let help = run(&["--help"]).ok();
    let verbs = help.lines().filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    let verbs: Vec<_> = verbs.filter(|it| it.starts_with(char::is_lowercase)).collect();
    assert!(verbs.contains(&"doctor"), "{help}");
    for verb in verbs.into_iter().filter(|verb| *verb != "help") {
        assert!(scripts.iter().all(|script| script.contains(verb)), "{verb}");
        assert!(rig.at(&format!("man/man1/ringhaul-{verb}.1")).exists(), "{verb}");
    }
    run(&["man", "man/man1/ringhaul.1"]).fails(1, "cannot write into");
}

#[test]
fn an_edge_pod_admits_itself_once_and_then_starts_without_the_root() {
    let rig = Rig::new();
    let config = shipped("kubernetes/hub.toml");
    let guarded = ["--config", &config, "--set", "auth.register.require_approval=true"];
    let root = rig.hub("root", &guarded);
    let binaries = Path::new(env!("CARGO_BIN_EXE_ringhaul")).parent().unwrap();
    let script = |name: &str, state: &str| {
        let mut shell = Command::new("/bin/sh");
        shell.arg(shipped(name)).current_dir(rig.at("")).env_clear().env("TMPDIR", rig.at(""));
        shell.env("PATH", format!("{}:/usr/bin:/bin", binaries.display()));
        shell.env("RINGHAUL_STATE", state);
        shell
    };
    let address = root.address().to_owned();
    rig.write("usher.pem", Ran::of(script("kubernetes/usher.sh", "state").arg(&address)).ok());
    let admit = |name: &str, volume: &str| {
        let mut shell = script("kubernetes/admit.sh", volume);
        Ran::of(shell.args([&address, "usher.pem"]).env("RINGHAUL_NAME", name))
    };
    let _edges = ["edge-0", "edge-1"].map(|name| {
        admit(name, name).ok();
        rig.child(name, &root, &["--state", name])
    });
    std::fs::remove_file(rig.at("edge-1/admitted")).unwrap();
    admit("edge-1", "edge-1").ok();

    admit("edge-1", "new-volume").fails(1, "revoke");
    Ran::of(&mut rig.command(&["admin", "revoke", "edge-1"])).ok();
    admit("edge-1", "new-volume").ok();
    drop(root);
    admit("edge-0", "edge-0").ok();
}
