//! The layers of docs/architecture.md, checked against the sources.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

/// From the top. A module may name only itself and those in later rows.
const LAYERS: &[&[&str]] = &[
    &["cli"],
    &["gateway"],
    &["http"],
    &["fleximq"],
    &["api"],
    &["control"],
    &["node"],
    &["client", "server"],
    &["session"],
    &["link"],
    &["dial", "store"],
    &["plane"],
    &["identity"],
    &["transfer", "routing"],
    &["channel", "settings", "observer"],
    &["wire"],
    &["pace"],
    &["threads"],
    &["error", "seeds"],
];

fn row_of(module: &str) -> Option<usize> {
    LAYERS.iter().position(|row| row.contains(&module))
}

/// Each file beneath `src/` but the two crate roots, with its path from there.
fn sources() -> Vec<(PathBuf, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let (mut folders, mut found) = (vec![root.clone()], Vec::new());
    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            let name = path.strip_prefix(&root).unwrap().to_owned();
            if path.is_dir() {
                folders.push(path);
            } else if path.extension().is_some_and(|it| it == "rs")
                && !["lib.rs", "main.rs"].map(Path::new).contains(&&*name)
            {
                found.push((name, fs::read_to_string(path).unwrap()));
            }
        }
    }
    found
}

fn without_comments(source: &str) -> String {
    Vec::from_iter(source.lines().filter(|line| !line.trim().starts_with("//"))).join("\n")
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty())
}

/// The first segment of the path that starts `text`, or of each path in a `{…}` group.
fn first_segments(text: &str) -> Vec<&str> {
    let (mut depth, mut starts) = (0, vec![0]);
    for (at, c) in text.char_indices() {
        match c {
            '{' => depth += 1,
            '}' => depth -= 1,
            ',' if depth == 1 => starts.push(at),
            _ => {}
        }
        if depth == 0 {
            break;
        }
    }
    let path = |at: usize| text[at..].split('}').next().and_then(|path| words(path).next());
    starts.into_iter().filter_map(path).collect()
}

/// What the file at `path` names in the crate's root, by `crate::` or by enough of `super::`.
fn root_names(path: &Path, source: &str) -> Vec<String> {
    let source = without_comments(source);
    let up = "super::".repeat(path.iter().count() - usize::from(path.ends_with("mod.rs")));
    let after = |prefix| source.split(prefix).skip(1).flat_map(first_segments);
    // In a file's own tests, `super::` is the file.
    let by_super = after(up.as_str()).filter(|name| row_of(name).is_some());
    after("crate::").chain(by_super).map(String::from).collect()
}

/// The module from which `lib.rs` takes each public name.
fn reexports() -> HashMap<String, String> {
    let mut modules = HashMap::new();
    for item in include_str!("../../src/lib.rs").split("\npub use ").skip(1) {
        let mut names = words(item.split(';').next().unwrap());
        let module = names.next().unwrap();
        modules.extend(names.map(|name| (name.into(), module.into())));
    }
    modules.retain(|name: &String, _| row_of(name).is_none());
    modules
}

fn upward_imports(path: &Path, source: &str) -> Vec<String> {
    let own = words(path.to_str().unwrap()).next().unwrap();
    let row = row_of(own).unwrap_or_else(|| panic!("add {own} to LAYERS"));
    let reexports = reexports();
    let mut names = root_names(path, source);
    names.retain(|name| {
        let module = reexports.get(name).unwrap_or(name);
        module != own && row_of(module).is_none_or(|other| other <= row)
    });
    names
}

#[test]
fn no_import_points_up() {
    let mut faults = Vec::new();
    for (path, source) in sources() {
        let names = upward_imports(&path, &source);
        faults.extend(names.iter().map(|name| format!("{} uses {name}", path.display())));
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

#[test]
fn an_upward_import_is_found_however_it_is_written() {
    for (source, found) in [
        ("use crate::http::Server;", &["http"][..]),
        ("fn f() { crate::Hub::builder(); }", &["Hub"]),
        ("use crate::{wire::{api, B}, cli::C,\n Error,\n};", &["cli"]),
        ("use super::super::dial::Dialer;", &["dial"]),
        ("use crate::routing::Tree;", &["routing"]),
        ("/// [`crate::Hub`]\nuse crate::transfer::Hasher; use super::link::L;", &[]),
    ] {
        assert_eq!(upward_imports(Path::new("transfer/a.rs"), source), found, "{source}");
    }
}

#[test]
fn only_the_command_line_ends_the_process() {
    for (path, source) in sources().into_iter().filter(|(path, _)| !path.starts_with("cli")) {
        let source = without_comments(&source);
        let exits = ["process::exit", "process::abort"].iter().any(|call| source.contains(call));
        assert!(!exits, "{}", path.display());
    }
}
