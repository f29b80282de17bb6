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
    let (settings, join_target) = (client.prepare()?, client.join_target()?);
    let dialer = Dialer::new(
        join_target.hubs,
        &join_target.name,
        &join_target.state,
        Number::Temporary,
        &settings,
    )?;
    let (node, key) = dialer.replace_key()?;
    let (name, fingerprint) = (printable(&join_target.name), key.public().fingerprint());
    client.common.output.report(
        json!({ "name": join_target.name, "node": node, "fingerprint": fingerprint }),
        format!("{name} is still node {node}, and its key is now {fingerprint}.\n"),
    );
    Ok(())
}
