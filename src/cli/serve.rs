//! `ringhaul serve`

use std::path::PathBuf;

use clap::Args;
use serde_json::json;
use tracing::Level;

use super::Outcome;
use super::client::{Client, stop_on};
use super::home::hub_flag;
use super::startup::Startup;
use crate::NodeBuilder;

#[derive(Args)]
pub struct ServeArgs {
    /// The folder to share, made if need be [default: ./file]
    #[arg(long)]
    dir: Option<PathBuf>,
    /// Refuse every change to the folder
    #[arg(long, conflicts_with = "write_only")]
    read_only: bool,
    /// Take files, but let nobody list, get, remove or rename them
    #[arg(long)]
    write_only: bool,
    /// Serve only this device, by name or number; may be repeated
    #[arg(long, value_name = "NODE")]
    allow: Vec<String>,
    #[command(flatten)]
    startup: Startup,
    #[command(flatten)]
    events: super::events::Publishing,
    #[command(flatten)]
    client: Client,
}

pub fn run(args: ServeArgs) -> Outcome {
    let ServeArgs { dir, read_only, write_only, allow, startup, events, client } = args;
    let (settings, output) = (client.common.settings()?, client.common.output);
    output.start_log_as(settings.log, Level::INFO);
    let dir = dir.or(settings.file.base_dir.clone()).unwrap_or("./file".into());
    let hub = client.home()?.first_hub();
    let events = events.start(client.home()?.name, &settings)?;
    let interrupted = super::process::interruption()?;
    let node = startup.awaiting_approval().join(&client, settings, &interrupted, |builder| {
        let builder = builder.observer(events.as_ref().map(|it| it.observer()).unwrap_or_default());
        let builder = builder.share(&dir).read_only(read_only).write_only(write_only);
        allow.iter().fold(builder, NodeBuilder::allow)
    })?;
    let Some(node) = node else { return Ok(()) };
    let node = stop_on(interrupted, node)?;
    let (name, id, dir) = (node.name(), node.id(), dir.to_string_lossy());
    let flag = hub_flag(&hub.to_string(), &client.common);
    let first = match read_only {
        true => format!("Get a file:      ringhaul get{flag} {name}:FILE"),
        false => format!("Send it a file:  ringhaul send{flag} FILE {name}:"),
    };
    let second = if write_only {
        String::new()
    } else {
        format!("List it:         ringhaul ls{flag} {name}:\n")
    };
    output.report(
        json!({ "name": name, "node": id, "dir": dir }),
        format!("Sharing {dir} as {name} (node {id}).\n\n{first}\n{second}"),
    );
    super::process::tell_supervisor(sd_notify::NotifyState::Ready);
    Ok(node.wait()?)
}
