//! The figures of a benchmark, for people and for programs.

use std::fmt::{self, Display, Formatter};
use std::path::PathBuf;
use std::time::Duration;

use serde_json::{Value, json};

use super::figures::{MIB, Spread, rounded, size, time};
use super::latency::{Latency, QUANTILES};
use super::load::Cost;
use super::testbed::Route;
use crate::wire::printable;

pub struct Report {
    pub file: Option<PathBuf>,
    /// Of each pair's file. `None` if there was only a relay.
    pub bytes: Option<u64>,
    pub pairs: usize,
    pub chunk_bytes: u64,
    pub window_bytes: u64,
    pub route: Route,
    pub runs: Vec<Cost>,
    pub ping_rate: u32,
    pub idle: Latency,
    pub loaded: Latency,
    pub peak_memory: Option<u64>,
}

impl Report {
    pub fn json(&self) -> Value {
        let hub = match &self.route {
            Route::Own { hops, cores, io } => {
                json!({"own": true, "hops": hops, "cores": cores, "io": io.to_string()})
            }
            Route::Given(address) => json!({"own": false, "address": address.to_string()}),
        };
        let run =
            |cost: &Cost| json!({ "bytes": cost.bytes, "seconds": cost.elapsed.as_secs_f64() });
        json!({
            "mode": if self.bytes.is_some() { "disk" } else { "relay" },
            "file": self.file.as_ref().map(|file| file.to_string_lossy()),
            "bytes": self.bytes,
            "pairs": self.pairs,
            "chunk_bytes": self.chunk_bytes,
            "window_bytes": self.window_bytes,
            "hub": hub,
            "runs": self.runs.iter().map(run).collect::<Vec<_>>(),
            "bytes_per_second": Spread::of(self.runs.iter().map(Cost::rate)).map(Spread::json),
            "cpu_seconds_per_gib": {
                "process": self.per_gib(|cost| Some(cost.cpu.process)).map(Spread::json),
                "hub": self.per_gib(|cost| cost.cpu.hub).map(Spread::json),
            },
            "peak_memory_bytes": self.peak_memory,
            "round_trip_us": {"rate": self.ping_rate, "idle": self.idle.json(), "loaded": self.loaded.json()},
        })
    }

    fn per_gib(&self, spent: impl Fn(&Cost) -> Option<Duration>) -> Option<Spread> {
        let figure = |cost| Some(spent(cost)?.as_secs_f64() * 1024.0 * MIB / cost.bytes as f64);
        Spread::of(self.runs.iter().filter_map(figure))
    }

    fn write_heading(&self, f: &mut Formatter) -> fmt::Result {
        let file = self.file.as_ref().map_or("random data".into(), |file| file.to_string_lossy());
        match self.bytes {
            Some(bytes) => write!(f, "Sent {} of {}, disk to disk", size(bytes), printable(&file)),
            None => write!(f, "Relayed data with no disk and no digest"),
        }?;
        let pairs = if self.pairs == 1 {
            "one pair".into()
        } else {
            format!("each of {} pairs", self.pairs)
        };
        writeln!(f, ", between {pairs} of nodes,")?;
        write!(
            f,
            "in {} chunks with a window of {}, through ",
            size(self.chunk_bytes),
            size(self.window_bytes)
        )?;
        match &self.route {
            Route::Own { hops: 1, cores, io } => {
                write!(f, "a hub on loopback (cores: {cores}, {io})")
            }
            Route::Own { hops, cores, io } => {
                write!(f, "{hops} hubs on loopback (cores: {cores}, {io})")
            }
            Route::Given(address) => write!(f, "the hub at {address}"),
        }?;
        writeln!(
            f,
            ".{}\n",
            if self.bytes.is_some() {
                "\nEvery copy was verified, synced, and matches byte for byte."
            } else {
                ""
            }
        )
    }

    fn write_cost(&self, f: &mut Formatter) -> fmt::Result {
        writeln!(
            f,
            "{:<27}{:>10}{:>10}{:>10}",
            format!("Runs: {}", self.runs.len()),
            "median",
            "least",
            "most"
        )?;
        for (label, spread) in [
            ("  throughput, MiB/s", Spread::of(self.runs.iter().map(|cost| cost.rate() / MIB))),
            ("  CPU s/GiB, this process", self.per_gib(|cost| Some(cost.cpu.process))),
            ("  CPU s/GiB, the hub alone", self.per_gib(|cost| cost.cpu.hub)),
        ] {
            let Some(Spread { median, least, most }) = spread else { continue };
            let cells = [median, least, most].map(|figure| format!("{:>10}", rounded(figure)));
            writeln!(f, "{label:<27}{}", cells.concat())?;
        }
        self.peak_memory.iter().try_for_each(|peak| {
            writeln!(f, "{:<27}{:>10}", "  peak memory, MiB", rounded(*peak as f64 / MIB))
        })
    }

    fn write_latency(&self, f: &mut Formatter) -> fmt::Result {
        let mut row = |label: &str, cells: [String; QUANTILES.len()], pings: &dyn Display| {
            let cells = cells.map(|cell| format!("{cell:>10}")).concat();
            write!(f, "\n{label:<27}{cells}{pings:>8}")
        };
        let title = format!("Round trips, {} a second", self.ping_rate);
        row(&title, QUANTILES.map(|(name, _)| name.to_owned()), &"pings")?;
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
