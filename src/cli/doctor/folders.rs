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
use crate::store::{Features, Health, NoReplace, Overlap, Store};

const ENOUGH_FREE_BYTES: u64 = 1 << 30;

/// `path`, or the nearest thing above it that exists.
fn nearest_existing(path: &Path) -> &Path {
    path.ancestors().find(|above| above.symlink_metadata().is_ok()).unwrap_or(Path::new("."))
}

fn writable(check: &'static str, path: &Path, level: Level, remedy: &str) -> Finding {
    let (existing, shown) = (nearest_existing(path), path.display());
    let allowed = match existing.is_dir() {
        true => access(existing, Access::WRITE_OK | Access::EXEC_OK).map_err(io::Error::from),
        false => Err(io::ErrorKind::NotADirectory.into()),
    };
    let found = match &allowed {
        Ok(()) if existing == path => format!("{shown} is writable"),
        Ok(()) => format!("{shown} will be made on first use"),
        Err(cause) if existing == path => format!("cannot write into {shown}: {cause}"),
        Err(cause) => format!("cannot make {shown} in {}: {cause}", existing.display()),
    };
    Finding::new(check, found).unless(allowed.is_ok(), level, remedy)
}

pub fn shared(given: Option<PathBuf>) -> Vec<Finding> {
    // Most commands share nothing, so a default that is no good is no fault.
    let level = if given.is_some() { Level::Fail } else { Level::Note };
    let path = given.unwrap_or("./file".into());
    let remedy = "to take files, give it to this user with chown, or choose another --dir";
    let mut findings = vec![writable("folder", &path, level, remedy)];
    if let Some(above) = path.parent().filter(|it| !Path::new(".").join(it).exists()) {
        let found = format!("{} does not exist, and only the last folder is made", above.display());
        findings.push(Finding::new("folder", found).rated(level, "mount its drive, or make it"));
    }
    match Store::existing(nearest_existing(&path)).and_then(|store| store.health()) {
        Ok(health) => {
            findings.extend(assess(&health));
            findings.extend(health.features.iter().flat_map(assess_features));
        }
        Err(_) if findings[0].level != Level::Ok => {}
        Err(fault) => {
            let remedy = "nothing can be shared or received there until that is mended";
            findings[0] = Finding::new("folder", fault.message()).rated(Level::Fail, remedy);
        }
    }
    findings
}

fn assess(&Health { free_bytes, has_locks, syncs_at_once, .. }: &Health) -> [Finding; 3] {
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

fn assess_features(features: &Features) -> [Finding; 5] {
    let &Features { no_replace, hard_links, symbolic_links, modes, tells_case_apart, tick } =
        features;
    let finding = |check, good: bool, found: [&str; 2], consequence: &str| {
        Finding::new(check, found[usize::from(!good)]).unless(good, Level::Note, consequence)
    };
    let renames = match no_replace {
        NoReplace::Flag => "a rename can refuse to replace a file",
        _ => "a hard link stands in for a rename that replaces nothing",
    };
    let hard = if hard_links { "hard links work" } else { "there are no hard links" };
    [
        finding(
            "renames",
            no_replace != NoReplace::Check,
            [renames, "no rename here can refuse to replace a file"],
            "-n and mv look first: let no other program make the same names meanwhile",
        ),
        finding(
            "links",
            symbolic_links,
            [
                &format!("symbolic links work; {hard}"),
                &format!("there are no symbolic links; {hard}"),
            ],
            "a link that is sent here fails, and is named",
        ),
        finding(
            "modes",
            modes,
            ["permission bits are kept", "permission bits are not kept"],
            "the mount's options decide who can read a private file here",
        ),
        finding(
            "case",
            tells_case_apart,
            ["names that differ in case are told apart", "names that differ in case are one name"],
            "of two such names the second fails, and is named",
        ),
        finding(
            "times",
            tick.is_zero(),
            ["times are kept precisely", &format!("times are kept in steps of {tick:?}")],
            "a file that has just changed here is sent once that step has passed",
        ),
    ]
}

/// Only if one of the two folders is within the other.
pub fn overlap(share: &Path, state: &StateDir) -> Option<Finding> {
    let (shared, kept) = (share.display(), state.path().display());
    let (found, level, remedy) = match Overlap::of(share, state.path()) {
        Overlap::None => return None,
        Overlap::HoldsState => (
            format!("{shared} holds the state folder {kept}, which is never served or written"),
            Level::Note,
            "other secrets in it are shared; share less, or limit devices with share.rules",
        ),
        Overlap::WithinState => (
            format!("{shared} is the state folder, or a private part of it, and cannot be shared"),
            Level::Fail,
            "choose another --dir",
        ),
    };
    Some(Finding::new("overlap", found).rated(level, remedy))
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
