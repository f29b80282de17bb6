//! `ringhaul tune`: measures the way to a node at several chunk and window sizes, and names the best.

mod chart;
mod findings;
mod page;

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, value_parser};
use tracing::Level;

use super::bench::figures::warn_of_debug_build;
use super::bench::latency::Pinger;
use super::bench::load::{Load, LoadParams, Path};
use super::bench::payload::Payload;
use super::bench::scratch::Scratch;
use super::bench::testbed::{Layout, Testbed};
use super::client::Client;
use super::progress::Bar;
use super::{Failure, Outcome};
use crate::Progress;
use crate::error::{Error, ErrorKind, Result};
use crate::identity::random_hex;
use crate::settings::{self, Settings};
use findings::{Findings, Point, Stages, Sweep};

const CHUNKS: [u64; 7] = [16 << 10, 64 << 10, 128 << 10, 256 << 10, 512 << 10, 1 << 20, 2 << 20];
const WINDOWS: [u64; 8] =
    [512 << 10, 1 << 20, 2 << 20, 4 << 20, 8 << 20, 16 << 20, 32 << 20, 64 << 20];
const PINGS_PER_SECOND: u32 = 200;
/// TCP and the window both need some round trips to open.
const RAMP_UP_RTTS: u32 = 10;
const MIN_RAMP_UP: Duration = Duration::from_millis(50);
/// The file for the disk's test takes about this many runs' time, within these sizes.
const DISK_RUNS: f64 = 4.0;
const DISK_BYTES: (u64, u64) = (1 << 20, 512 << 20);

#[derive(Args)]
pub struct TuneArgs {
    /// The node to measure the way to [default: one on this machine, through a hub of its own]
    node: Option<String>,
    /// Write the recommended settings to the settings file
    #[arg(long)]
    save: bool,
    /// Also write a report: SVG if the name ends in .svg, and HTML otherwise
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    /// The length of each run
    #[arg(long, default_value = "0.4", value_parser = settings::duration)]
    seconds: Duration,
    /// Runs of each setting
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u16).range(1..))]
    repeats: u16,
    #[command(flatten)]
    client: Client,
}

pub fn run(args: TuneArgs) -> Outcome {
    let common = &args.client.common;
    // `--save` may be about to make the file.
    let settings = common.read_settings(args.save).map_err(Failure::Usage)?;
    let file = common.config.clone().or_else(settings::default_file).filter(|_| args.save);
    if args.save && file.is_none() {
        return Err(Failure::Usage("--save has no file to write: give --config FILE".into()));
    }
    common.output.start_log(Level::ERROR);
    let findings = Scratch::with(|scratch| match &args.node {
        Some(name) => {
            let node = args.client.join(settings.clone(), crate::NodeBuilder::connect)?;
            Tuner::new(&args, (&node, node.resolve(name)?), scratch)?.measure(&settings)
        }
        None => {
            let (mut wide, layout) = (settings.clone(), Layout { pairs: 1, hops: 1, cores: None });
            wide.file.window_bytes = WINDOWS[WINDOWS.len() - 1] as usize;
            let testbed = Testbed::start(None, layout, common, &wide, scratch)?;
            Tuner::new(&args, testbed.paths()[0], scratch)?.measure(&settings)
        }
    })?;
    common.output.result(findings.json(), chart::draw(&findings));
    warn_of_debug_build(common.output);
    if let Some(path) = &args.report {
        let is_svg = path.extension().is_some_and(|it| it.eq_ignore_ascii_case("svg"));
        let text = if is_svg { page::svg(&findings) } else { page::html(&findings) };
        std::fs::write(path, text)
            .map_err(|it| Error::io(format!("cannot write {}", path.display()), it))?;
        common.output.note(format!("the report is in {}", path.display()));
    }
    match file {
        Some(file) => {
            settings::save(&file, &findings.settings())?;
            common.output.note(format!("saved in {}", file.display()));
        }
        None => common.output.note("run it with --save to keep these settings"),
    }
    Ok(())
}

struct Tuner<'a> {
    args: &'a TuneArgs,
    load: Load<'a>,
    pinger: Pinger<'a>,
    times: (Duration, Duration),
}

impl<'a> Tuner<'a> {
    fn new(args: &'a TuneArgs, path: Path<'a>, scratch: &'a Scratch) -> Result<Self> {
        let pinger = Pinger::new(path, PINGS_PER_SECOND)?;
        let ramp_up = (pinger.idle * RAMP_UP_RTTS).max(MIN_RAMP_UP.min(args.seconds));
        let times = (ramp_up, args.seconds.max(pinger.idle * RAMP_UP_RTTS));
        Ok(Self { args, load: Load { paths: vec![path], scratch }, pinger, times })
    }

    fn measure(&self, settings: &Settings) -> Result<Findings> {
        let usual = LoadParams {
            chunk_bytes: None,
            window: Some(settings.file.window_bytes as u64),
            hashed: true,
            bare: false,
        };
        let receiver_window = self.load.relay(usual, self.times, None)?.receiver_window;
        let chunks = self.sweep("chunk sizes", &CHUNKS, |bytes| LoadParams {
            chunk_bytes: Some(bytes),
            ..usual
        })?;
        let chunk_bytes = Some(chunks.recommended());
        let useful = |window: &u64| Some(*window) >= chunk_bytes && *window <= receiver_window;
        let mut sizes: Vec<_> = WINDOWS.into_iter().filter(useful).collect();
        if sizes.is_empty() {
            sizes.push(receiver_window);
        }
        let windows = self.sweep("windows", &sizes, |bytes| LoadParams {
            chunk_bytes,
            window: Some(bytes),
            ..usual
        })?;
        let stages =
            self.stages(LoadParams { chunk_bytes, window: Some(windows.recommended()), ..usual })?;
        let (node, idle) = (self.args.node.clone(), self.pinger.idle);
        Ok(Findings { node, idle, receiver_window, chunks, windows, stages })
    }

    /// The values take turns, so that a slow stretch of time falls on all of them.
    fn sweep(
        &self,
        label: &str,
        values: &[u64],
        params: impl Fn(u64) -> LoadParams,
    ) -> Result<Sweep> {
        let bar = Bar::counting(self.args.client.common.output, label);
        let mut points: Vec<_> = values.iter().copied().map(Point::new).collect();
        let runs = points.len() * usize::from(self.args.repeats);
        for run in 0..runs {
            bar.show(Progress::moving(run as u64, runs as u64));
            let point = &mut points[run % values.len()];
            let cost = self.load.relay(params(point.bytes), self.times, Some(&self.pinger))?;
            point.rates.push(cost.rate());
            point.latency.add(&cost.latency);
        }
        Ok(Sweep(points))
    }

    /// The best of some runs with the path alone, with the digest, and with the disks too.
    fn stages(&self, params: LoadParams) -> Result<Stages> {
        let mut stages = Stages::default();
        for _ in 0..self.args.repeats {
            let bare = self.load.relay(LoadParams { hashed: false, ..params }, self.times, None)?;
            stages.bare = stages.bare.max(bare.rate());
            stages.busy = stages.busy.max(bare.cpu.process.div_duration_f64(bare.elapsed));
            stages.hashed = stages.hashed.max(self.load.relay(params, self.times, None)?.rate());
        }
        let size = (stages.hashed * self.times.1.as_secs_f64() * DISK_RUNS) as u64;
        stages.stored = self.with_disks(size.clamp(DISK_BYTES.0, DISK_BYTES.1), params)?;
        Ok(stages)
    }

    /// `None` if the node would not let us remove the file afterwards.
    fn with_disks(&self, size: u64, params: LoadParams) -> Result<Option<f64>> {
        let ((sender, to), scratch) = (self.load.paths[0], self.load.scratch);
        let folder = format!(".ringhaul-tune-{}", random_hex::<8>());
        if sender.remove(to, &folder, true).is_err_and(|error| error.kind() != ErrorKind::NotFound)
        {
            return Ok(None);
        }
        scratch.check_room(2 * size)?;
        let payload = Payload::generate(size, scratch, self.args.client.common.output)?;
        let sent = self.load.send(&payload, &folder, params, None);
        let removed = sender.remove(to, &folder, true);
        sent.and_then(|cost| removed.map(|()| Some(cost.rate())))
    }
}
