//! `ringhaul mkdir`, `rm` and `mv`

use std::collections::HashSet;
use std::time::Duration;

use clap::Args;
use futures_lite::future::block_on;
use serde_json::json;

use super::client::Client;
use super::remote::Remote;
use super::report::retrying_json;
use super::transfer::retry_duration;
use super::{Failure, FailureCounter, Outcome, output, wildcards};
use crate::api::Edit;
use crate::{Event, Kind, Node, NodeId, TransferOptions};

#[derive(Args)]
struct EditArgs {
    /// How long to keep trying while the folder is locked or the node is full [default: 3600]
    #[arg(long, value_name = "SECONDS", value_parser = retry_duration)]
    retry_for: Option<Duration>,
    #[command(flatten)]
    client: Client,
}

/// Changes each path as `plan` says.
fn each(
    EditArgs { retry_for, client }: &EditArgs,
    (paths, has_wildcards): (&[Remote], bool),
    plan: impl Fn(&Node, NodeId, &str) -> Edit,
) -> Outcome {
    let (node, mut failures, out) =
        (client.connect()?, FailureCounter::default(), client.common.output);
    let options = TransferOptions::new().events(move |event| match event {
        Event::Retrying(cause) if out.json => output::print_line(retrying_json(cause)),
        Event::Retrying(cause) => out.note(format!("{cause}; trying again")),
        _ => {}
    });
    let options = retry_for.iter().copied().fold(options, TransferOptions::busy_timeout);
    let expand = |remote: &Remote| {
        let expand = |id| wildcards::expand(&node, id, &remote.path);
        let found =
            has_wildcards.then(|| node.resolve(&remote.node).and_then(expand).ok()).flatten();
        let paths = found.unwrap_or_else(|| vec![remote.path.clone()]);
        Vec::from_iter(paths.into_iter().map(|path| Remote { path, ..remote.clone() }))
    };
    for remote in paths.iter().flat_map(expand) {
        let changed = node.resolve(&remote.node).and_then(|id| {
            let edit = plan(&node, id, &remote.path);
            block_on(node.edit(id, &remote.path, &edit, &options))?;
            Ok(if let Edit::Rename { to, .. } = edit { to } else { remote.path.clone() })
        });
        if let Some(path) = failures.count(changed).filter(|_| out.json) {
            output::print_line(json!({ "node": remote.node, "path": path }));
        }
    }
    failures.outcome()
}

#[derive(Args)]
pub struct MkdirArgs {
    /// The folders to make, with those above them
    #[arg(value_name = "NODE:PATH", required = true)]
    folders: Vec<Remote>,
    #[command(flatten)]
    flags: EditArgs,
}

pub fn mkdir(args: MkdirArgs) -> Outcome {
    each(&args.flags, (&args.folders, false), |_, _, _| Edit::Mkdir)
}

#[derive(Args)]
pub struct RmArgs {
    /// The files, links or empty folders to remove
    #[arg(value_name = "NODE:PATH", required = true)]
    paths: Vec<Remote>,
    /// Remove folders with all that they hold
    #[arg(long, short = 'r', short_alias = 'R')]
    recursive: bool,
    #[command(flatten)]
    flags: EditArgs,
}

pub fn rm(args: RmArgs) -> Outcome {
    let RmArgs { paths, recursive, flags } = args;
    each(&flags, (&paths, true), |_, _, _| Edit::Remove { recursive })
}

#[derive(Args)]
#[command(override_usage = "ringhaul mv [OPTIONS] NODE:PATH... NODE:DEST")]
pub struct MvArgs {
    /// What to move; then the new path on the same node, or a folder there to move into
    #[arg(value_name = "NODE:PATH", required = true)]
    paths: Vec<Remote>,
    /// Replace a file that is in the way
    #[arg(long, short)]
    force: bool,
    #[command(flatten)]
    flags: EditArgs,
}

fn name_of(path: &str) -> &str {
    path.trim_end_matches('/').rsplit('/').next().unwrap_or_default()
}

pub fn mv(args: MvArgs) -> Outcome {
    let MvArgs { mut paths, force, flags } = args;
    let Some(to) = paths.pop().filter(|_| !paths.is_empty()) else {
        return Err(Failure::Usage(
            "say what to move, and where: ringhaul mv NODE:PATH... NODE:DEST".into(),
        ));
    };
    if let Some(stray) = paths.iter().find(|path| path.node != to.node) {
        let cause = format!("{stray} and {to} name different nodes; mv works within one");
        return Err(Failure::Usage(cause));
    }
    let mut names = HashSet::new();
    if let Some(twin) = paths.iter().find(|remote| !names.insert(name_of(&remote.path))) {
        return Err(Failure::Usage(format!(
            "{twin} has the name of an earlier path, and would replace it"
        )));
    }
    let says_folder = paths.len() > 1 || ["", "."].contains(&&*to.path) || to.path.ends_with('/');
    each(&flags, (&paths, false), |node, id, path| {
        let into = says_folder || node.stat(id, &to.path).is_ok_and(|it| it.kind == Kind::Dir);
        let new = if into { to.child(name_of(path)) } else { to.path.clone() };
        Edit::Rename { to: new, overwrite: force }
    })
}
