//! The one progress display. It draws on stderr, and only on a terminal.

use std::sync::Mutex;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

use super::output::Output;
use crate::wire::printable;
use crate::{Phase, Progress};

const MOVING: &str = "{prefix:.bold} {wide_bar} {binary_bytes}/{binary_total_bytes}  \
                      {binary_bytes_per_sec}  {eta} left";
const WORKING: &str = "{prefix:.bold} {msg} {wide_bar} {percent}%";
const WAITING: &str = "{prefix:.bold} {msg} {spinner}";
const LONGEST_LABEL: usize = 28;

/// Cleared from the terminal when dropped.
pub struct Bar {
    bar: ProgressBar,
    phase: Mutex<Option<Phase>>,
}

impl Bar {
    pub fn new(output: Output, label: &str) -> Self {
        let target =
            if output.quiet { ProgressDrawTarget::hidden() } else { ProgressDrawTarget::stderr() };
        let label: String = printable(label).chars().take(LONGEST_LABEL).collect();
        let bar = ProgressBar::with_draw_target(None, target).with_prefix(label);
        Self { bar, phase: Mutex::new(None) }
    }

    pub fn show(&self, progress: Progress) {
        let Progress { phase, done, total } = progress;
        let changed = self.phase.lock().is_ok_and(|mut shown| shown.replace(phase) != Some(phase));
        if changed {
            let (template, message) = match phase {
                Phase::Moving => (MOVING, ""),
                Phase::Hashing => (WORKING, "hashing"),
                Phase::Checking => (WORKING, "checking what arrived before"),
                Phase::Waiting => (WAITING, "waiting for the other node"),
                Phase::Finishing => (WAITING, "finishing"),
            };
            self.bar.set_style(ProgressStyle::with_template(template).expect("a valid template"));
            self.bar.set_message(message);
        }
        self.bar.update(|state| {
            state.set_len(total);
            state.set_pos(done);
        });
        if changed {
            // Bytes that were there before this phase say nothing about its rate.
            self.bar.reset_eta();
        }
    }
}

impl Drop for Bar {
    fn drop(&mut self) {
        self.bar.finish_and_clear();
    }
}
