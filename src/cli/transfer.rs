//! `ringhaul send` and `get`

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Instant;

use clap::Args;
use indicatif::HumanBytes;
use serde_json::json;

use super::client::Client;
use super::progress::Bar;
use super::remote::Remote;
use super::{Failure, Outcome, Tally};
use crate::wire::printable;
use crate::{Assurance, Node, TransferOptions, Transferred};

#[derive(Args)]
pub struct SendArgs {
    /// The files to send
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    /// The node, and the folder there in which each lands under its own name
    #[arg(value_name = "NODE:[DIR]")]
    to: Remote,
    #[command(flatten)]
    moving: Moving,
}

#[derive(Args)]
pub struct GetArgs {
    /// The files to get, then the folder to put them in [default: .]
    #[arg(value_name = "NODE:PATH... [DIR]", required = true)]
    paths: Vec<OsString>,
    #[command(flatten)]
    moving: Moving,
}

#[derive(Args)]
struct Moving {
    /// Leave a file that exists as it is
    #[arg(long, short = 'n')]
    no_clobber: bool,
    /// The size of the chunks that this end sends (file.chunk_bytes)
    #[arg(long, value_name = "SIZE")]
    chunk_bytes: Option<String>,
    #[command(flatten)]
    client: Client,
}

pub fn send(args: SendArgs) -> Outcome {
    let SendArgs { paths, to, moving } = args;
    let (node, mut tally) = (moving.connect()?, Tally::default());
    let target = node.resolve(&to.node)?;
    for path in &paths {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        tally.count(moving.watch("sent", &name, |how| node.send(path, target, &to.path, how)));
    }
    tally.outcome()
}

pub fn get(args: GetArgs) -> Outcome {
    let GetArgs { mut paths, moving } = args;
    let several = paths.len() > 1;
    let folder = paths.pop_if(|last| several && Remote::from_os(last).is_err());
    let folder = PathBuf::from(folder.unwrap_or(".".into()));
    let files: Result<Vec<_>, _> = paths.iter().map(|path| Remote::from_os(path)).collect();
    let files = files.map_err(Failure::Usage)?;
    let (node, mut tally) = (moving.connect()?, Tally::default());
    for file in &files {
        tally.count(moving.watch("got", &file.path, |how| {
            node.get(node.resolve(&file.node)?, &file.path, &folder, how)
        }));
    }
    tally.outcome()
}

impl Moving {
    fn connect(&self) -> Result<Arc<Node>, Failure> {
        let mut settings = self.client.common.settings()?;
        if let Some(size) = &self.chunk_bytes {
            settings.set("file.chunk_bytes", size).map_err(Failure::usage)?;
        }
        self.client.connect_with(settings)
    }

    /// Runs one transfer under a progress bar, and reports its success.
    fn watch(
        &self,
        verb: &str,
        label: &str,
        transfer: impl FnOnce(&TransferOptions) -> crate::Result<Transferred>,
    ) -> crate::Result<()> {
        let (output, started) = (self.client.common.output, Instant::now());
        let bar = Bar::new(output, label);
        let options = TransferOptions::new().overwrite(!self.no_clobber);
        let done = transfer(&options.progress(move |progress| bar.show(progress)))?;
        let (seconds, size) = (started.elapsed().as_secs_f64(), HumanBytes(done.size));
        let (assurance, meaning) = match done.assurance {
            Assurance::Verified => ("verified", "verified"),
            Assurance::SizeOnly => ("size_only", "checked by size alone"),
            Assurance::Delivered => ("delivered", "delivered, not verified"),
            Assurance::Unconfirmed => ("unconfirmed", "not confirmed"),
        };
        let json = json!({
            "path": done.name,
            "size": done.size,
            "moved": done.moved,
            "resumed_from": done.resumed_from,
            "digest": format!("{}:{}", done.digest.algorithm(), done.digest),
            "assurance": assurance,
            "seconds": seconds,
        });
        let (name, rate) =
            (printable(&done.name), HumanBytes((done.moved as f64 / seconds) as u64));
        let resumed = match done.resumed_from {
            0 => String::new(),
            offset => format!(", resumed at {}", HumanBytes(offset)),
        };
        output.report(json, format!("{verb} {name}: {size}, {rate}/s, {meaning}{resumed}"));
        Ok(())
    }
}
