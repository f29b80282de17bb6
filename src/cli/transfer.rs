//! `ringhaul send` and `get`

use std::ffi::OsString;
use std::io::stdout;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use clap::Args;

use super::account::{Account, Voice};
use super::client::{Client, stop_when_interrupted};
use super::process::{self, WaryStdin};
use super::remote::Remote;
use super::{Failure, Outcome};
use crate::dial::Backoff;
use crate::gateway::{Outgoing, cherry, pyftpx};
use crate::identity::host_name;
use crate::plane::runtime::spawn_thread;
use crate::settings::{bytes, duration};
use crate::wire::file::Fault;
use crate::{
    Algorithm, Cancel, ErrorKind, Event, Kind, Node, NodeId, TransferOptions, Transferred,
};

#[derive(Args)]
#[command(override_usage = "ringhaul send [OPTIONS] PATH... NODE:[DIR]\n       \
                            ringhaul send [OPTIONS] FILE... cherry://HOST[:PORT]\n       \
                            ringhaul send [OPTIONS] FILE... pyftpx://HOST[:PORT][/DIR]")]
pub struct SendArgs {
    /// The files and folders to send, or - for stdin; then the node, and the folder there in which
    /// each lands under its own name
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    /// The name that stdin gets
    #[arg(long = "as", value_name = "NAME")]
    stdin_name: Option<String>,
    /// For pyftpx://, the most chunks in flight [default: what the receiver announces, or 64]
    #[arg(long, value_name = "CHUNKS")]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=i64::from(pyftpx::MAX_WINDOW)))]
    window: Option<u32>,
    #[command(flatten)]
    moving: Moving,
}

#[derive(Args)]
#[command(override_usage = "ringhaul get [OPTIONS] NODE:PATH... [DIR]")]
pub struct GetArgs {
    /// The files and folders to get, then the folder to put them in, or - for stdout [default: .]
    #[arg(value_name = "NODE:PATH", required = true)]
    paths: Vec<OsString>,
    #[command(flatten)]
    moving: Moving,
}

#[derive(Args)]
struct Moving {
    /// Leave a file that exists as it is
    #[arg(long, short = 'n')]
    no_clobber: bool,
    /// Change nothing, and list what would be moved
    #[arg(long)]
    dry_run: bool,
    /// Move at most this many bytes a second, such as 20M
    #[arg(long, value_name = "RATE", value_parser = |text: &str| bytes::<u64>(text, 1..=u64::MAX))]
    limit: Option<u64>,
    /// blake3 or sha256; a node that is not ringhaul always gets sha256
    #[arg(long, default_value = "blake3")]
    hash: Algorithm,
    /// The size of the chunks [default: the sender's file.chunk_bytes]
    #[arg(long, value_name = "SIZE", value_parser = |text: &str| bytes::<usize>(text, 1 << 10..=8 << 20))]
    chunk_bytes: Option<usize>,
    /// How long to keep trying while the hub or the node is away; if given, from the start too
    /// [default: 600]
    #[arg(long, value_name = "SECONDS", value_parser = patience)]
    retry_for: Option<Duration>,
    /// Name every entry
    #[arg(long, short)]
    verbose: bool,
    #[command(flatten)]
    client: Client,
}

fn patience(text: &str) -> Result<Duration, String> {
    if text.trim() == "0" { Ok(Duration::ZERO) } else { duration(text) }
}

fn usage(cause: &str) -> Outcome {
    Err(Failure::Usage(cause.into()))
}

fn label(first: &Path, count: usize) -> String {
    match count {
        1 => first.file_name().unwrap_or(first.as_os_str()).to_string_lossy().into(),
        count => format!("{count} paths"),
    }
}

pub fn send(args: SendArgs) -> Outcome {
    let SendArgs { mut paths, stdin_name, window, moving } = args;
    let Some(to) = paths.pop().filter(|_| !paths.is_empty()) else {
        return usage("say what to send, and where: ringhaul send PATH... NODE:[DIR]");
    };
    if window.is_some() && !to.to_string_lossy().starts_with("pyftpx://") {
        return usage("--window is only for pyftpx://");
    }
    if let Some((scheme, authority)) = to.to_str().and_then(|to| to.split_once("://")) {
        if stdin_name.is_some() || paths.iter().any(|path| path.as_os_str() == "-") {
            return usage("that protocol needs the size and the checksum first: send a file");
        }
        return send_by_url(&paths, scheme, authority.trim_end_matches('/'), window, &moving);
    }
    let to = Remote::from_os(to.as_os_str()).map_err(Failure::Usage)?;
    match (paths.iter().any(|path| path.as_os_str() == "-"), &stdin_name) {
        (true, None) => return usage("stdin needs a name: add --as NAME"),
        (false, Some(_)) => return usage("--as names stdin: give - as the path"),
        (true, _) if paths.len() > 1 || moving.dry_run => {
            return usage("stdin is sent alone, and not in a dry run");
        }
        _ => {}
    }
    let node = moving.connect()?;
    let target = moving.patiently(|| node.resolve(&to.node))?;
    let label = stdin_name.clone().unwrap_or_else(|| label(&paths[0], paths.len()));
    let account = moving.account("sent", &label, false);
    let options = account.attach(moving.options());
    account.close(match stdin_name {
        Some(name) => {
            account.unreported(node.send_stream(WaryStdin, target, &to.child(&name), &options))
        }
        None => node.send_all(&paths, target, &to.path, &options).map(drop),
    })
}

/// Sends each file straight to a program that speaks another protocol. No hub takes part.
fn send_by_url(
    paths: &[PathBuf],
    scheme: &str,
    authority: &str,
    window: Option<u32>,
    moving: &Moving,
) -> Outcome {
    let device = moving.client.common.name.clone().unwrap_or_else(host_name);
    let send: &dyn Fn(&Outgoing) -> Result<Transferred, Fault> = match scheme {
        "cherry" => &|file| cherry::send(file, authority, &device),
        "pyftpx" => &|file| pyftpx::send(file, authority, window),
        _ => return usage(&format!("{scheme}:// is no protocol that `send` knows; see --help")),
    };
    if authority.is_empty() || (scheme == "cherry" && authority.contains('/')) {
        return usage(&format!("write {scheme}://HOST:PORT: the receiver chooses the folder"));
    } else if moving.no_clobber {
        return usage("--no-clobber needs a node: here the receiver decides what it replaces");
    }
    moving.client.prepare()?;
    let (cancel, interrupted) = (Cancel::new(), process::interruption()?);
    let account = moving.account("sent", &label(&paths[0], paths.len()), false);
    let options = account.attach(moving.options().cancel_with(&cancel));
    spawn_thread("interrupt", move || {
        interrupted.recv().into_iter().for_each(|()| cancel.cancel())
    })?;
    for path in paths {
        let what = format!("send {} to {scheme}://{authority}", path.display());
        let failed = |fault: Fault| fault.while_trying_to(&what);
        let attempt = || {
            let (name, source) = Outgoing::open(path).map_err(failed)?;
            if moving.dry_run {
                let (path, size) = (name.as_str().into(), source.size());
                return Ok(Event::Planned { path, kind: Kind::File, size });
            }
            let file = Outgoing::new(name, source, &options).map_err(failed)?;
            moving.patiently(|| send(&file).map_err(failed)).map(Event::File)
        };
        account.record(&match attempt() {
            Err(error) if error.kind() == ErrorKind::Cancelled => return account.close(Err(error)),
            outcome => {
                outcome.unwrap_or_else(|error| Event::Failed { path: label(path, 1), error })
            }
        });
    }
    account.close(Ok(()))
}

pub fn get(args: GetArgs) -> Outcome {
    let GetArgs { mut paths, moving } = args;
    let several = paths.len() > 1;
    let folder = paths.pop_if(|last| several && Remote::from_os(last).is_err());
    let folder = PathBuf::from(folder.unwrap_or(".".into()));
    let remotes: Result<Vec<_>, _> = paths.iter().map(|path| Remote::from_os(path)).collect();
    let (remotes, to_stdout) = (remotes.map_err(Failure::Usage)?, folder.as_os_str() == "-");
    if to_stdout && (remotes.len() > 1 || moving.dry_run) {
        return usage("stdout takes one file, and not in a dry run");
    }
    let node = moving.connect()?;
    let account = moving.account("got", &label(remotes[0].path.as_ref(), remotes.len()), to_stdout);
    let mut wanted: Vec<(NodeId, String)> = Vec::new();
    for Remote { node: name, path } in remotes {
        match moving.patiently(|| node.resolve(&name)) {
            Ok(id) => wanted.push((id, path)),
            Err(error) => account.record(&Event::Failed { path, error }),
        }
    }
    let options = account.attach(moving.options());
    account.close(match &wanted[..] {
        [(id, path)] if to_stdout => {
            account.unreported(node.get_stream(*id, path, stdout(), &options))
        }
        _ => node.get_all(wanted, folder, &options).map(drop),
    })
}

impl Moving {
    fn connect(&self) -> Result<Arc<Node>, Failure> {
        let settings = self.client.prepare()?;
        let connect = |builder: crate::NodeBuilder| self.patiently(|| builder.clone().connect());
        stop_when_interrupted(self.client.join(settings, connect)?)
    }

    /// With `--retry-for`, repeats a step that comes before the transfer.
    fn patiently<T>(&self, step: impl Fn() -> crate::Result<T>) -> crate::Result<T> {
        let passing = [ErrorKind::Unreachable, ErrorKind::NotFound, ErrorKind::TimedOut];
        let (started, mut backoff, mut said) = (Instant::now(), Backoff::default(), false);
        loop {
            let left = self.retry_for.unwrap_or_default().saturating_sub(started.elapsed());
            match step() {
                Err(error) if passing.contains(&error.kind()) && !left.is_zero() => {
                    if !std::mem::replace(&mut said, true) {
                        self.client.common.output.note(format!("{error}; trying again"));
                    }
                    std::thread::sleep(backoff.pause().min(left).min(Duration::from_secs(1)));
                }
                outcome => return outcome,
            }
        }
    }

    fn account(&self, verb: &'static str, label: &str, stdout_taken: bool) -> Arc<Account> {
        let Self { verbose, dry_run, .. } = *self;
        let output = self.client.common.output;
        Account::new(Voice { output, verb, verbose, dry_run, stdout_taken }, label)
    }

    fn options(&self) -> TransferOptions {
        let mut options = TransferOptions::new().overwrite(!self.no_clobber).hash(self.hash);
        options = options.dry_run(self.dry_run).limit(self.limit.unwrap_or(0));
        options = self.chunk_bytes.into_iter().fold(options, TransferOptions::chunk_bytes);
        self.retry_for.into_iter().fold(options, TransferOptions::retry_for)
    }
}
