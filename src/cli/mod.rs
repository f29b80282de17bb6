//! The command line. Results go to stdout; progress, logs and errors to stderr.

mod args;
mod hub;
mod output;
mod process;

use std::process::ExitCode;

use clap::Parser;

use crate::error::Error;
use args::{Cli, Verb};

/// Why a command did not do all that it was asked.
enum Failure {
    /// Exit 1.
    Failed(Error),
    /// Exit 2.
    Usage(String),
    /// Exit 1 or 3. Each cause has been printed.
    Reported { some_done: bool },
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

type Outcome = Result<(), Failure>;

/// Runs the `ringhaul` command. It is not part of the library's interface.
pub fn main() -> ExitCode {
    process::raise_descriptor_limit();
    let outcome = match Cli::parse().verb {
        Verb::Hub(args) => hub::run(args),
    };
    ExitCode::from(match outcome {
        Ok(()) => 0,
        Err(Failure::Failed(error)) => {
            output::error(&error);
            1
        }
        Err(Failure::Usage(cause)) => {
            output::error(&cause);
            2
        }
        Err(Failure::Reported { some_done }) => 1 + 2 * u8::from(some_done),
    })
}
