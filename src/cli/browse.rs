//! `ringhaul ls`, `head` and `mkdir`

use std::io::{IsTerminal, stdout};

use clap::Args;
use serde_json::json;

use super::client::Client;
use super::remote::Remote;
use super::{Outcome, Tally, output};
use crate::wire::printable;

#[derive(Args)]
pub struct LsArgs {
    /// The folder to list
    #[arg(value_name = "NODE:[DIR]")]
    folder: Remote,
    /// List the folders inside it too
    #[arg(long, short = 'R', short_alias = 'r')]
    recursive: bool,
    #[command(flatten)]
    client: Client,
}

pub fn ls(args: LsArgs) -> Outcome {
    let LsArgs { folder, recursive, client } = args;
    let node = client.connect()?;
    let listing = node.list(node.resolve(&folder.node)?, &folder.path, recursive)?;
    let dirs = listing.dirs.iter().map(|path| (path, "dir", "/"));
    let mut entries: Vec<_> = dirs.chain(listing.files.iter().map(|it| (it, "file", ""))).collect();
    entries.sort_unstable();
    for (path, kind, mark) in entries {
        let text = format!("{}{mark}", printable(path));
        client.common.output.result(json!({ "path": path, "kind": kind }), text);
    }
    Ok(())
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

#[derive(Args)]
pub struct MkdirArgs {
    /// The folders to make, with those above them
    #[arg(value_name = "NODE:PATH", required = true)]
    folders: Vec<Remote>,
    #[command(flatten)]
    client: Client,
}

pub fn mkdir(args: MkdirArgs) -> Outcome {
    let (node, mut tally) = (args.client.connect()?, Tally::default());
    for folder in &args.folders {
        let made = node.resolve(&folder.node).and_then(|id| node.mkdir(id, &folder.path));
        if tally.count(made).is_some() && args.client.common.output.json {
            output::print_line(json!({ "node": folder.node, "path": folder.path }));
        }
    }
    tally.outcome()
}
