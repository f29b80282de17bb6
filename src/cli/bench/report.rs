//! The figures of a run, for people and for programs.

use std::fmt::{self, Display, Formatter};
use std::path::PathBuf;
use std::time::Duration;

use serde_json::{Value, json};

use super::latency::{Latency, QUANTILES};
use super::testbed::Route;
use super::trial::Cost;
use crate::wire::printable;

const MIB: f64 = (1 << 20) as f64;
const GIB: f64 = (1 << 30) as f64;

pub struct Report {
    /// `None` for random data.
    pub file: Option<PathBuf>,
    pub bytes: u64,
    pub chunk_bytes: usize,
    pub route: Route,
    pub cost: Cost,
    pub idle: Latency,
    pub loaded: Latency,
}

impl Report {
    pub fn json(&self) -> Value {
        let Cost { elapsed, cpu } = &self.cost;
        let hub = match &self.route {
            Route::Own { cores, io } => json!({"own": true, "cores": cores, "io": io.to_string()}),
            Route::Given(address) => json!({"own": false, "address": address.to_string()}),
        };
        json!({
            "file": self.file.as_ref().map(|file| file.to_string_lossy()),
            "bytes": self.bytes,
            "chunk_bytes": self.chunk_bytes,
            "hub": hub,
            "seconds": elapsed.as_secs_f64(),
            "bytes_per_second": self.rate(*elapsed),
            "cpu_seconds_per_gib": {
                "process": self.per_gib(cpu.process),
                "hub": cpu.hub.map(|hub| self.per_gib(hub)),
            },
            "round_trip_us": {"idle": spread(&self.idle), "loaded": spread(&self.loaded)},
        })
    }

    fn rate(&self, time: Duration) -> f64 {
        self.bytes as f64 / time.as_secs_f64()
    }

    fn per_gib(&self, time: Duration) -> f64 {
        time.as_secs_f64() * GIB / self.bytes as f64
    }

    fn write_heading(&self, f: &mut Formatter) -> fmt::Result {
        let file = self.file.as_ref().map_or("random data".into(), |file| file.to_string_lossy());
        let (bytes, chunk) = (size(self.bytes), size(self.chunk_bytes as u64));
        writeln!(f, "Relayed {bytes} of {} in {chunk} chunks", printable(&file))?;
        match &self.route {
            Route::Own { cores: 1, io } => write!(f, "through a hub on loopback (1 core, {io})"),
            Route::Own { cores, io } => {
                write!(f, "through a hub on loopback ({cores} cores, {io})")
            }
            Route::Given(address) => write!(f, "through the hub at {address}"),
        }?;
        writeln!(f, ". The copy matches byte for byte.\n")
    }

    fn write_cost(&self, f: &mut Formatter) -> fmt::Result {
        let Cost { elapsed, cpu } = &self.cost;
        let mut row = |label: &str, figure: f64, unit: &str, meaning: &str| {
            writeln!(f, "{label:<14}{:>7} {unit:<5}   {meaning}", rounded(figure))
        };
        let meaning = format!("hashed, relayed, verified and synced in {}", time(*elapsed));
        row("Throughput", self.rate(*elapsed) / MIB, "MiB/s", &meaning)?;
        let process = match self.route {
            Route::Own { .. } => "the hub and both nodes",
            Route::Given(_) => "both nodes, without the hub",
        };
        row("CPU", self.per_gib(cpu.process), "s/GiB", process)?;
        cpu.hub.map_or(Ok(()), |hub| row("", self.per_gib(hub), "s/GiB", "the hub alone"))
    }

    fn write_latency(&self, f: &mut Formatter) -> fmt::Result {
        let mut row = |label: &str, cells: [String; QUANTILES.len()], pings: &dyn Display| {
            let cells = cells.map(|cell| format!("{cell:>10}")).concat();
            write!(f, "\n{label:<17}{cells}{pings:>8}")
        };
        row("Round trip", QUANTILES.map(|(name, _)| name.to_owned()), &"pings")?;
        for (label, latency) in [("  idle", &self.idle), ("  beside the data", &self.loaded)] {
            let cells =
                QUANTILES.map(|(_, quantile)| latency.at(quantile).map_or("-".into(), time));
            row(label, cells, &latency.samples())?;
        }
        Ok(())
    }
}

impl Display for Report {
    fn fmt(&self, f: &mut Formatter) -> fmt::Result {
        self.write_heading(f)?;
        self.write_cost(f)?;
        self.write_latency(f)
    }
}

fn spread(latency: &Latency) -> Value {
    let mut spread = json!({"pings": latency.samples()});
    for (name, quantile) in QUANTILES {
        spread[name] = json!(latency.at(quantile).map(|time| time.as_nanos() as f64 / 1e3));
    }
    spread
}

/// Three digits, or all of those before the point.
fn rounded(figure: f64) -> String {
    let decimals = [99.95, 9.995].iter().filter(|limit| figure < **limit).count();
    format!("{figure:.decimals$}")
}

fn time(time: Duration) -> String {
    match time.as_secs_f64() {
        seconds @ 0.9995.. => format!("{} s", rounded(seconds)),
        seconds @ 0.000_999_5.. => format!("{} ms", rounded(seconds * 1e3)),
        seconds => format!("{:.0} µs", seconds * 1e6),
    }
}

fn size(bytes: u64) -> String {
    indicatif::HumanBytes(bytes).to_string().replace(".00 ", " ")
}
