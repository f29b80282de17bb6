//! `ringhaul rekey`

use clap::Args;
use serde_json::json;

use super::Outcome;
use super::client::Client;
use crate::dial::{Dialer, Number};
use crate::wire::printable;

#[derive(Args)]
pub struct RekeyArgs {
    #[command(flatten)]
    client: Client,
}

pub fn run(RekeyArgs { client }: RekeyArgs) -> Outcome {
    let (settings, home) = (client.prepare()?, client.home()?);
    let dialer = Dialer::new(home.hubs, &home.name, &home.state, Number::Temporary, &settings)?;
    let (node, key) = dialer.replace_key()?;
    let (name, fingerprint) = (printable(&home.name), key.public().fingerprint());
    client.common.output.report(
        json!({ "name": home.name, "node": node, "fingerprint": fingerprint }),
        format!("{name} is still node {node}, and its key is now {fingerprint}.\n"),
    );
    Ok(())
}
