//! `ringhaul serve`

use std::path::PathBuf;

use clap::Args;
use serde_json::json;
use tracing::Level;

use super::Outcome;
use super::client::{Client, stop_when_interrupted};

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
    let node = stop_when_interrupted(client.builder(settings).share(&dir).connect()?)?;
    let (name, id, dir) = (node.name(), node.id(), dir.to_string_lossy());
    let flag = client.hub.map(|hub| format!(" --hub {hub}")).unwrap_or_default();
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
