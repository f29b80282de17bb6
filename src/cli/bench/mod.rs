//! `ringhaul bench`
//!
//! A [`Payload`] is made once, a [`Testbed`] is started for one choice of settings, and each
//! measurement borrows the two. All of their files are in one [`Scratch`] folder.

mod cpu;
mod latency;
mod payload;
mod report;
mod scratch;
mod testbed;
mod trial;

use std::path::PathBuf;

use clap::Args;
use tracing::Level;

use super::args::Common;
use super::{Failure, Outcome};
use crate::dial::Address;
use crate::error::Result;
use crate::settings::{self, Settings};
use payload::Payload;
use report::Report;
use scratch::Scratch;
use testbed::Testbed;
use trial::Trial;

#[derive(Args)]
pub struct BenchArgs {
    /// The file to relay [default: random data]
    file: Option<PathBuf>,
    /// How much random data to relay; it and its copy are kept in TMPDIR meanwhile
    #[arg(long, default_value = "512M", value_parser = size, conflicts_with = "file")]
    size: u64,
    /// File bytes in each frame, short for --set file.chunk_bytes=SIZE
    #[arg(long, value_name = "SIZE")]
    chunk_bytes: Option<String>,
    /// Relay through this hub [default: start one on loopback]
    // Not from the environment: a hub that others use is loaded only when asked for by name.
    #[arg(long, value_name = "ADDR")]
    hub: Option<Address>,
    #[command(flatten)]
    common: Common,
}

fn size(text: &str) -> Result<u64, String> {
    settings::bytes(text, 1..=1 << 50)
}

pub fn run(args: BenchArgs) -> Outcome {
    let output = args.common.output;
    let mut settings = args.common.settings()?;
    if let Some(size) = &args.chunk_bytes {
        settings.set("file.chunk_bytes", size).map_err(Failure::usage)?;
    }
    output.start_log(Level::WARN);
    let report = Scratch::with(|scratch| measure(&args, &settings, scratch))?;
    output.result(report.json(), &report);
    if cfg!(debug_assertions) {
        output.note("this is a debug build; build with --release for figures worth comparing");
    }
    Ok(())
}

fn measure(args: &BenchArgs, settings: &Settings, scratch: &Scratch) -> Result<Report> {
    let output = args.common.output;
    // A wrong file is named before any hub is dialled, and a wrong hub before any data is made.
    let given = args.file.as_deref().map(|file| Payload::open(file, scratch)).transpose()?;
    let testbed = Testbed::start(args.hub.as_ref(), &args.common, settings, scratch)?;
    let payload = given.map_or_else(|| Payload::generate(args.size, scratch, output), Ok)?;
    let trial = Trial { testbed: &testbed, payload: &payload, scratch, output };
    Ok(Report {
        file: args.file.clone(),
        bytes: payload.size,
        chunk_bytes: settings.file.chunk_bytes,
        route: testbed.route(),
        idle: trial.idle_latency()?,
        cost: trial.cost()?,
        loaded: trial.loaded_latency()?,
    })
}
