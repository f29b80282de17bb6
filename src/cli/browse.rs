//! `ringhaul ls`, `stat` and `head`

use std::io::{IsTerminal, stdout};

use clap::Args;
use serde_json::{Value, json};

use super::client::Client;
use super::remote::Remote;
use super::report::kind_name;
use super::{FailureCounter, Outcome, output, wildcards};
use crate::wire::printable;
use crate::{ErrorKind, FileInfo, Kind};
use indicatif::HumanBytes;
use jiff::Timestamp;
use jiff::tz::TimeZone;

/// A longer listing is sorted in runs of this many, so that memory stays flat.
const SORTED_ENTRIES: usize = 50_000;

#[derive(Args)]
pub struct LsArgs {
    /// The folder to list
    #[arg(value_name = "NODE:[DIR]")]
    folder: Remote,
    /// List the folders inside it too
    #[arg(long, short = 'R', short_alias = 'r')]
    recursive: bool,
    /// Print only the names
    #[arg(long, short = '1')]
    names: bool,
    #[command(flatten)]
    client: Client,
}

pub fn ls(args: LsArgs) -> Outcome {
    let LsArgs { folder, recursive, names, client } = args;
    let (node, zone) = (client.connect()?, TimeZone::system());
    let print = |run: &mut Vec<FileInfo>| {
        run.sort_unstable_by(|a, b| a.path.cmp(&b.path));
        for page in run.chunks(256) {
            let line = |entry| match (client.common.output.json, names) {
                (true, _) => format!("{}\n", as_json(entry)),
                (false, true) => format!("{}\n", name_of(entry)),
                (false, false) => format!("{}\n", as_line(entry, &zone)),
            };
            output::print(page.iter().map(line).collect::<String>().as_bytes());
        }
        run.clear();
    };
    let (id, mut run) = (node.resolve(&folder.node)?, Vec::new());
    let listed = node.entries(id, &folder.path, recursive, |entry| {
        run.push(entry);
        if run.len() == SORTED_ENTRIES {
            print(&mut run);
        }
    });
    // A file lists as itself, and so does each match of a wildcard.
    let listed = listed.or_else(|error| {
        let paths = (error.kind() == ErrorKind::NotFound)
            .then(|| wildcards::expand(&node, id, &folder.path));
        for path in paths.transpose()?.unwrap_or_default() {
            let Ok(found) = node.stat(id, &path) else { continue };
            run.push(if path == folder.path { found } else { FileInfo { path, ..found } });
        }
        if run.is_empty() { Err(error) } else { Ok(()) }
    });
    print(&mut run);
    Ok(listed?)
}

fn time_of(entry: &FileInfo) -> Option<Timestamp> {
    entry.modified?.try_into().ok()
}

fn as_json(entry: &FileInfo) -> Value {
    json!({
        "path": entry.path,
        "kind": kind_name(entry.kind),
        "size": entry.size,
        "modified": time_of(entry).map(|time| time.to_string()),
        "mode": entry.mode,
        "target": entry.target,
        "problem": entry.problem,
    })
}

fn name_of(entry: &FileInfo) -> String {
    format!("{}{}", printable(&entry.path), if entry.kind == Kind::Dir { "/" } else { "" })
}

/// A MyFlowHub peer gives only names, and so only those are shown.
fn as_line(entry: &FileInfo, zone: &TimeZone) -> String {
    let target = entry.target.iter().map(|target| format!(" -> {}", printable(target)));
    let problem = entry.problem.iter().map(|problem| format!("  ({problem})"));
    let name = name_of(entry) + &target.chain(problem).collect::<String>();
    let Some(mode) = entry.mode else { return name };
    let kind = match entry.kind {
        Kind::File => '-',
        Kind::Dir => 'd',
        Kind::Link => 'l',
        Kind::Special | Kind::Partial => '?',
    };
    let bit = |(index, letter): (usize, char)| {
        if mode & (0o400_u32 >> index) == 0 { '-' } else { letter }
    };
    let bits: String = "rwxrwxrwx".chars().enumerate().map(bit).collect();
    let size = entry.size.map(|size| HumanBytes(size).to_string()).unwrap_or_default();
    let time = time_of(entry).map(|time| zone.to_datetime(time).strftime("%F %R").to_string());
    format!("{kind}{bits} {size:>11}  {:16}  {name}", time.unwrap_or_default())
}

#[derive(Args)]
pub struct StatArgs {
    /// The files, folders or links to describe
    #[arg(value_name = "NODE:PATH", required = true)]
    paths: Vec<Remote>,
    #[command(flatten)]
    client: Client,
}

pub fn stat(args: StatArgs) -> Outcome {
    let (node, mut failures) = (args.client.connect()?, FailureCounter::default());
    for remote in &args.paths {
        let found = node.resolve(&remote.node).and_then(|id| node.stat(id, &remote.path));
        let Some(entry) = failures.count(found) else { continue };
        let entry = FileInfo { path: remote.path.clone(), ..entry };
        let facts = [
            ("kind", Some(kind_name(entry.kind).into())),
            ("size", entry.size.map(|size| format!("{size} bytes ({})", HumanBytes(size)))),
            ("modified", time_of(&entry).map(|time| time.to_string())),
            ("mode", entry.mode.map(|mode| format!("{mode:04o}"))),
            ("target", entry.target.as_deref().map(|target| printable(target).into())),
        ];
        let lines =
            facts.into_iter().filter_map(|(name, fact)| Some(format!("\n  {name:9} {}", fact?)));
        args.client
            .common
            .output
            .result(as_json(&entry), format!("{remote}{}", lines.collect::<String>()));
    }
    failures.outcome()
}

#[derive(Args)]
pub struct HeadArgs {
    /// The text file to show
    #[arg(value_name = "NODE:PATH")]
    file: Remote,
    /// Show at most this many bytes, up to 256K
    #[arg(long, short = 'c', value_name = "SIZE", default_value = "64K", value_parser = preview_size)]
    bytes: u32,
    #[command(flatten)]
    client: Client,
}

fn preview_size(text: &str) -> Result<u32, String> {
    crate::settings::bytes(text, 1..=256 << 10)
}

pub fn head(args: HeadArgs) -> Outcome {
    let HeadArgs { file, bytes, client } = args;
    let (node, out) = (client.connect()?, client.common.output);
    let preview = node.read_text(node.resolve(&file.node)?, &file.path, bytes)?;
    let crate::Preview { text, size, truncated } = preview;
    if out.json {
        output::print_line(json!({ "text": text, "size": size, "truncated": truncated }));
    } else if stdout().is_terminal() {
        for line in text.lines() {
            output::print_line(line.split('\t').map(printable).collect::<Vec<_>>().join("\t"));
        }
    } else {
        output::print(text.as_bytes());
    }
    if truncated {
        out.note(format!("{file} goes on: it has {size} bytes"));
    }
    Ok(())
}
