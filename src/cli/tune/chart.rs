//! The findings, drawn for a terminal.

use super::findings::Findings;
use crate::cli::bench::figures::{MIB, rounded, size, time};

const EIGHTHS: [&str; 8] = ["", "▏", "▎", "▍", "▌", "▋", "▊", "▉"];

fn bar(share: f64, width: usize) -> String {
    let eighths = ((share * 8.0 * width as f64) as usize).clamp(1, 8 * width);
    format!("{:width$}", "█".repeat(eighths / 8) + EIGHTHS[eighths % 8])
}

pub fn draw(findings: &Findings) -> String {
    let mut lines = vec![findings.title()];
    for (key, sweep) in findings.sweeps() {
        let title = format!("MiB/s, ±{:.0}%", sweep.noise() * 100.0);
        lines.push(format!("\n{key:<19}{title:<33}p99 round trip"));
        for point in &sweep.0 {
            let (rate, trip) = (point.rate().median, point.p99());
            lines.push(format!(
                "{} {:>9}  {:>6} {}  {:>8} {}",
                if point.bytes == sweep.recommended() { "→" } else { " " },
                size(point.bytes),
                rounded(rate / MIB),
                bar(rate / sweep.best(), 30),
                time(trip),
                bar(trip.div_duration_f64(sweep.slowest_rtt()), 16).trim_end(),
            ));
        }
    }
    lines.push(String::new());
    lines.extend(findings.conclusions());
    lines.join("\n")
}
