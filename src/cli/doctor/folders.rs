//! The shared folder and the state folder. One that is missing is judged by where it would be made.

use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use indicatif::HumanBytes;
use rustix::fs::{Access, access};

use super::{Finding, Level};
use crate::cli::output::quoted;
use crate::error::Result;
use crate::identity::StateDir;
use crate::store::{Health, Store};

const ENOUGH_FREE_BYTES: u64 = 1 << 30;

/// `path`, or the nearest thing above it that exists.
fn nearest(path: &Path) -> &Path {
    path.ancestors().find(|above| above.symlink_metadata().is_ok()).unwrap_or(Path::new("."))
}

fn writable(check: &'static str, path: &Path, level: Level, remedy: &str) -> Finding {
    let (near, shown) = (nearest(path), path.display());
    let allowed = match near.is_dir() {
        true => access(near, Access::WRITE_OK | Access::EXEC_OK).map_err(io::Error::from),
        false => Err(io::ErrorKind::NotADirectory.into()),
    };
    let found = match &allowed {
        Ok(()) if near == path => format!("{shown} is writable"),
        Ok(()) => format!("{shown} will be made on first use"),
        Err(cause) if near == path => format!("cannot write into {shown}: {cause}"),
        Err(cause) => format!("cannot make {shown} in {}: {cause}", near.display()),
    };
    Finding::new(check, found).unless(allowed.is_ok(), level, remedy)
}

pub fn shared(given: Option<PathBuf>) -> Vec<Finding> {
    // Most commands share nothing, so a default that is no good is no fault.
    let level = if given.is_some() { Level::Fail } else { Level::Note };
    let path = given.unwrap_or("./file".into());
    let remedy = "to take files, give it to this user with chown, or choose another --dir";
    let mut findings = vec![writable("folder", &path, level, remedy)];
    match Store::existing(nearest(&path)).and_then(|store| store.health()) {
        Ok(health) => findings.extend(judge(&health)),
        Err(_) if findings[0].level != Level::Ok => {}
        Err(fault) => {
            let remedy = "nothing can be shared or received there until that is mended";
            findings[0] = Finding::new("folder", fault.cause).rated(Level::Fail, remedy);
        }
    }
    findings
}

fn judge(&Health { free_bytes, has_locks, syncs_at_once }: &Health) -> [Finding; 3] {
    let room = "make room: a file that replaces another needs space for both until it is whole";
    let locks = match has_locks {
        true => "flock keeps two writers of one file apart",
        false => "this file system has no flock",
    };
    let sync = match syncs_at_once {
        true => "syncfs is trusted here, so small files are synced together",
        false => "syncfs is not trusted here, so each small file gets its own fsync",
    };
    let faster = "for many small files, use ext4, XFS, Btrfs or F2FS on Linux 5.17 or later";
    let alone = "let only one ringhaul process write into this folder";
    [
        Finding::new("space", format!("{} is free", HumanBytes(free_bytes))).unless(
            free_bytes >= ENOUGH_FREE_BYTES,
            Level::Warn,
            room,
        ),
        Finding::new("locks", locks).unless(has_locks, Level::Warn, alone),
        Finding::new("sync", sync).unless(syncs_at_once, Level::Note, faster),
    ]
}

pub fn state(state: Result<StateDir>) -> Finding {
    let remedy = "give it to this user with chown, or choose another --state";
    let path = match &state {
        Ok(state) => state.path(),
        Err(error) => return Finding::new("state", error).rated(Level::Fail, "or set HOME"),
    };
    let finding = writable("state", path, Level::Fail, remedy);
    let is_open = |path: &Path| path.metadata().is_ok_and(|found| found.mode() & 0o044 != 0);
    let keys = path.join("keys");
    let mut files = keys.read_dir().into_iter().flatten().flatten();
    if finding.level != Level::Ok || !is_open(&keys) || !files.any(|key| is_open(&key.path())) {
        return finding;
    }
    let remedy = format!("chmod -R go= {}", quoted(&keys.to_string_lossy()));
    Finding::new("state", "other users can read a device's key").rated(Level::Warn, remedy)
}
