//! `ringhaul completions` and `ringhaul man`, both made from the definitions that parse the flags.

use std::path::PathBuf;

use clap::{Args, CommandFactory};
use clap_complete::Shell;

use super::args::Cli;
use super::{Outcome, output};
use crate::error::Error;

#[derive(Args)]
#[command(after_help = "For example, in ~/.bashrc: source <(ringhaul completions bash)")]
pub struct CompletionsArgs {
    /// The shell that is to read the script
    shell: Shell,
}

#[derive(Args)]
pub struct ManArgs {
    /// Where to put ringhaul.1 and a page for each verb, such as ~/.local/share/man/man1
    dir: PathBuf,
}

pub fn completions(args: CompletionsArgs) -> Outcome {
    // The generator panics if it cannot write, so it gets memory to write to.
    let mut script = Vec::new();
    clap_complete::generate(args.shell, &mut Cli::command(), "ringhaul", &mut script);
    output::print(&script);
    Ok(())
}

pub fn man(ManArgs { dir }: ManArgs) -> Outcome {
    let written = std::fs::create_dir_all(&dir);
    let written = written.and_then(|()| clap_mangen::generate_to(Cli::command(), &dir));
    Ok(written.map_err(|cause| Error::io(format!("cannot write into {}", dir.display()), cause))?)
}
