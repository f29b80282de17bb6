//! `ringhaul discover`

use std::time::Duration;

use clap::Args;
use serde_json::json;

use super::Outcome;
use super::output::{Output, print_line, print_table};
use crate::gateway::cherry::{Found, discover};
use crate::settings::duration;

#[derive(Args)]
pub struct DiscoverArgs {
    /// How long to listen for answers
    #[arg(long, value_name = "SECONDS", default_value = "3", value_parser = duration)]
    wait: Duration,
    #[command(flatten)]
    output: Output,
}

pub fn run(DiscoverArgs { wait, output }: DiscoverArgs) -> Outcome {
    let found = discover(wait)?;
    let url = |it: &Found| format!("cherry://{}", it.addresses[0]);
    if output.json {
        for it in &found {
            let Found { name, platform, addresses } = it;
            let url = url(it);
            print_line(
                json!({ "name": name, "url": url, "platform": platform, "addresses": addresses }),
            );
        }
    } else if found.is_empty() {
        output.note("no receiver answered; it must be on this network, and waiting for a transfer");
    } else {
        let row = |it: &Found| [it.name.clone(), it.platform.clone().unwrap_or_default(), url(it)];
        print_table(["NAME", "PLATFORM", "SEND TO"], found.iter().map(row));
    }
    Ok(())
}
