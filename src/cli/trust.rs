//! `ringhaul trust`

use clap::Args;
use futures_lite::future::block_on;
use serde_json::json;

use super::client::Client;
use super::{Failure, Outcome};
use crate::identity::StateDir;
use crate::server::{Pins, identify};
use crate::settings::Principal;
use crate::wire::printable;

#[derive(Args)]
#[command(after_help = "Run it on the machine that shares the folder. It accepts the key that \
                        was last refused there, for every share of the state folder or the one \
                        that --name gives. If none was, it asks the hub for the device's key.")]
pub struct TrustArgs {
    /// The name or number, as --allow or share.rules has it
    #[arg(value_name = "NODE")]
    device: String,
    #[command(flatten)]
    client: Client,
}

pub fn run(TrustArgs { device, client }: TrustArgs) -> Outcome {
    let principal = Principal::parse(&device).map_err(Failure::Usage)?;
    let needless = || Failure::Usage("a fingerprint needs no trust; give a name or number".into());
    let device = principal.pinned_as().ok_or_else(needless)?;
    let state = StateDir::locate(client.common.state.clone())?;
    let shares = match &client.common.name {
        Some(name) => vec![Pins::new(&state, name)],
        None => Pins::all(&state),
    };
    let mut accepted = Vec::new();
    for pins in shares {
        accepted.extend(pins.refused(&device)?.map(|pin| (pins, pin)));
    }
    if accepted.is_empty() {
        let pins = Pins::new(&state, &client.join_target()?.name);
        if !pins.file().exists() {
            return Err(Failure::Usage(format!(
                "no key has been refused for {}, and there are no pins in {}; give the --name and \
                 --state of the node that shares the folder",
                printable(&device),
                pins.file().display()
            )));
        }
        let node = client.connect()?;
        let found = block_on(node.handle.call(async move |link| identify(link, &principal).await));
        let what = format!("learn the key of {}", printable(&device));
        accepted.push((pins, found.map_err(|fault| fault.while_trying_to(what))?.pin(&device)));
    }
    for (pins, pin) in accepted {
        pins.trust(pin.clone())?;
        let file = pins.file().to_string_lossy();
        client.common.output.result(
            json!({ "node": device, "key": pin.key, "file": file }),
            format!("{} now stands for the key {} in {file}", printable(&device), pin.key),
        );
    }
    Ok(())
}
