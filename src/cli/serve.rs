//! `ringhaul serve`

use std::path::PathBuf;

use clap::Args;
use serde_json::json;
use tracing::Level;

use super::Outcome;
use super::client::{Client, stop_when_interrupted};
use super::output::quoted;
use crate::dial::Backoff;
use crate::{ErrorKind, Node, NodeBuilder};

#[derive(Args)]
pub struct ServeArgs {
    /// The folder to share, made if need be [default: ./file]
    #[arg(long)]
    dir: Option<PathBuf>,
    #[command(flatten)]
    client: Client,
}

pub fn run(args: ServeArgs) -> Outcome {
    let ServeArgs { dir, client } = args;
    let (settings, output) = (client.common.settings()?, client.common.output);
    output.start_log(Level::INFO);
    let dir = dir.or(settings.file.base_dir.clone()).unwrap_or("./file".into());
    let node = stop_when_interrupted(join_once_approved(client.builder(settings).share(&dir))?)?;
    let (name, id, dir) = (node.name(), node.id(), dir.to_string_lossy());
    let flag = client
        .hub
        .first()
        .map(|hub| format!(" --hub {}", quoted(&hub.to_string())))
        .unwrap_or_default();
    output.report(
        json!({ "name": name, "node": id, "dir": dir }),
        format!(
            "Sharing {dir} as {name} (node {id}).\n\n\
             Send it a file:  ringhaul send{flag} FILE {name}:\n\
             List it:         ringhaul ls{flag} {name}:\n"
        ),
    );
    Ok(node.wait()?)
}

fn join_once_approved(builder: NodeBuilder) -> crate::Result<Node> {
    let (mut backoff, mut waiting) = (Backoff::default(), false);
    loop {
        match builder.clone().connect() {
            Err(error) if error.kind() == ErrorKind::Unapproved && !waiting => {
                tracing::warn!("{error}");
                waiting = true;
            }
            Err(error) if waiting && error.kind() != ErrorKind::Denied => {}
            outcome => return outcome,
        }
        std::thread::sleep(backoff.pause());
    }
}
