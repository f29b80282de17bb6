//! `ringhaul hub`

use std::path::PathBuf;

use clap::Args;
use serde_json::json;
use tracing::Level;

use super::args::Common;
use super::output::quoted;
use super::{Outcome, process};
use crate::Hub;
use crate::dial::Address;

#[derive(Args)]
pub struct HubArgs {
    /// Listen on HOST:PORT or tls://HOST:PORT; may be repeated [default: 127.0.0.1:9000]
    #[arg(long, value_name = "ADDR")]
    listen: Vec<Address>,
    /// Join this hub as its child; several are tried in order
    #[arg(long, value_name = "ADDR", value_delimiter = ',')]
    parent: Vec<Address>,
    /// Also share this folder, as a node does
    #[arg(long)]
    dir: Option<PathBuf>,
    /// How many cores forward frames [default: one per CPU]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    cores: Option<u16>,
    #[command(flatten)]
    common: Common,
}

pub fn run(args: HubArgs) -> Outcome {
    let HubArgs { listen, parent, dir, cores, common } = args;
    let settings = common.settings()?;
    common.output.start_log(Level::INFO);
    let interrupted = process::interruption()?;
    let mut builder = Hub::builder().settings(settings).io(common.io);
    builder = listen.iter().fold(builder, |builder, address| builder.listen(address));
    builder = parent.iter().fold(builder, |builder, address| builder.parent(address));
    builder = common.permit.iter().fold(builder, |builder, permit| builder.permit(permit));
    builder = common.name.iter().fold(builder, |builder, name| builder.name(name));
    builder = common.state.iter().fold(builder, |builder, state| builder.state(state));
    builder = dir.iter().fold(builder, |builder, dir| builder.share(dir));
    builder = cores.iter().fold(builder, |builder, cores| builder.cores((*cores).into()));
    let hub = builder.start()?;
    let json = json!({
        "name": hub.name(),
        "listen": hub.urls(),
        "address": hub.public_url(),
        "cores": hub.cores(),
        "io": hub.io().to_string(),
    });
    common.output.report(json, welcome(&hub, &common, parent.is_empty()));
    let _ = interrupted.recv();
    Ok(())
}

fn welcome(hub: &Hub, common: &Common, is_root: bool) -> String {
    let (name, urls, cores, io) = (hub.name(), hub.urls().join(" and "), hub.cores(), hub.io());
    let cores = if cores == 1 { "1 core".into() } else { format!("{cores} cores") };
    let flag = match hub.public_url() {
        usual if usual == Address::default().to_string() => String::new(),
        url => format!(" --hub {}", quoted(&url)),
    };
    let admission = if hub.addresses().iter().all(|address| address.ip().is_loopback()) {
        String::new()
    } else if is_root {
        let state = common.state.as_ref().map(|state| state.to_string_lossy());
        let state = state.map(|state| format!(" --state {}", quoted(&state)));
        let name = common.name.as_ref().map(|name| format!(" --name {}", quoted(name)));
        let flags = state.into_iter().chain(name).collect::<String>();
        format!("Admit a device:  ringhaul admin permit{flags}\n")
    } else {
        "Admit a device:  ringhaul admin permit, on the root hub's machine\n".into()
    };
    format!(
        "Hub {name} is listening on {urls} ({cores}, {io}).\n\n\
         {admission}\
         Share a folder:  ringhaul serve{flag} --name inbox --dir ./file\n\
         Send it a file:  ringhaul send{flag} FILE inbox:\n\
         See who is on:   ringhaul nodes{flag}\n"
    )
}
