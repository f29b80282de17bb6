//! A root's folder: noticing that its registry has been rolled back, and restoring it on purpose.
//!
//! Either way no number is given out again, and every permit is void.

use std::fs::{self, File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::database::{self, Database};
use super::watermark::{WATERMARK_FILE, Watermark};
use super::{Change, Contents, Device, REGISTRY_FILE, RESTORING_FILE, SNAPSHOT_FILE};
use crate::error::{Error, ErrorKind, Result};
use crate::identity::state::LOCAL_HUB_FILE;
use crate::identity::{Grant, PublicKey, random};
use crate::settings::AuthSettings;
use crate::wire::NodeId;

const LOG_FILE: &str = "registry.db-wal";
/// Long enough for a hub that was just killed to be gone.
const LOCK_WAIT: Duration = Duration::from_millis(500);
const MIN_SKIP: u32 = 1024;

/// What a restore has made of a backup. The lists hold devices' names.
#[derive(Debug, Default)]
pub struct Restored {
    pub highest: NodeId,
    pub void_permits: usize,
    /// The replaced registry knew of every change since the backup.
    pub complete: bool,
    /// Those that can log in.
    pub devices: Vec<String>,
    /// Changes since the backup that are kept.
    pub revoked: Vec<String>,
    pub lowered: Vec<String>,
    pub rekeyed: Vec<String>,
    /// Enrolled since the backup.
    pub dropped: Vec<String>,
    /// The root's own key, if it was replaced since the backup.
    pub root_key: Option<String>,
}

/// A highest number for when the true one is not known. It is random, so that two restores of one
/// backup give different numbers, and a share of what is left, so that many restores fit.
fn skip_ahead(highest: NodeId) -> NodeId {
    let left = NodeId::LAST_DEVICE.0.saturating_sub(highest.0);
    let skip = (left / 32).max(MIN_SKIP) + u32::from_ne_bytes(random()) % (left / 8 + 1);
    NodeId(highest.0 + skip.min(left))
}

/// Keeps a root and a restore apart, even while the registry's file is missing. `None` if it is held.
fn lock(folder: &Path) -> Result<Option<File>> {
    let failed = |cause| Error::io(format!("cannot open {}", folder.display()), cause);
    let (file, started) = (File::open(folder).map_err(failed)?, Instant::now());
    // On a file system that cannot lock a folder, SQLite's lock is the only one.
    while let Err(TryLockError::WouldBlock) = file.try_lock() {
        if started.elapsed() > LOCK_WAIT {
            return Ok(None);
        }
        std::thread::sleep(LOCK_WAIT / 50);
    }
    Ok(Some(file))
}

/// Gives the folder's lock too, and whether this is the tree's first start.
pub fn open_root(folder: &Path, contents: &mut Contents) -> Result<(Database, File, bool)> {
    let path = folder.join(REGISTRY_FILE);
    let failed =
        |cause: &str| Error::io(format!("cannot open the registry {}", path.display()), cause);
    let lock = lock(folder)?.ok_or_else(|| failed(database::IN_USE))?;
    if folder.join(RESTORING_FILE).exists() {
        return Err(failed("a restore is unfinished; run `ringhaul admin restore` again"));
    }
    let mark = Watermark::read(folder).map_err(|cause| {
        failed(&format!("{WATERMARK_FILE}: {cause}; restore a backup, or delete that file"))
    })?;
    let is_empty = path.metadata().map_or(true, |file| file.len() == 0);
    let was_root = folder.join(LOCAL_HUB_FILE).exists() && !folder.join("branch.db").exists();
    let mut database = Database::open(&path, contents)?;
    let found = database.watermark()?;
    let reached = match &mark {
        Some(mark) => mark.is_ahead_of(&found).then(|| mark.clone()),
        // Its last hub wrote no watermark.
        None if is_empty && was_root => {
            Some(Watermark { highest: skip_ahead(found.highest), ..Watermark::default() })
        }
        None => None,
    };
    if let Some(Watermark { tree, highest, serial, .. }) = reached.clone() {
        let id = if found.tree.is_empty() { tree } else { found.tree };
        let mut changes = void_permits(contents);
        let highest = highest.max(found.highest);
        changes.extend([Change::Tree { id, highest }, Change::Serial { serial, lost: true }]);
        database.apply(changes, contents)?;
        tracing::error!(
            "{} was missing, or older than the rest of its folder. All permits are void, and new \
             numbers start above {highest}. Revocations may be lost: check `ringhaul admin \
             devices`, or stop the hub and use `ringhaul admin restore`",
            path.display()
        );
    }
    let is_new = is_empty && mark.is_none() && reached.is_none();
    database.keep_watermark(folder, mark)?;
    Ok((database, lock, is_new))
}

fn void_permits(contents: &Contents) -> Vec<Change> {
    contents.permits.keys().cloned().map(Change::Spend).collect()
}

/// Fails with `Busy` if the hub is running. The registry stays in the format that it has.
pub fn snapshot_of_stopped(folder: &Path) -> Result<()> {
    let path = folder.join(REGISTRY_FILE);
    let failed = |cause| Error::io(format!("cannot copy {}", path.display()), cause);
    match database::connect(&path, Duration::ZERO) {
        Err(cause) if database::is_busy(&cause) => {
            Err(Error::new(ErrorKind::Busy, database::IN_USE))
        }
        Err(cause) => Err(failed(cause.into())),
        Ok(registry) => database::snapshot(&registry, &folder.join(SNAPSHOT_FILE)).map_err(failed),
    }
}

/// Also moves a readable registry's write-ahead log into its file.
pub fn lock_stopped(folder: &Path) -> Result<File> {
    let is_open = |file| {
        let path = folder.join(file);
        path.exists() && database::connect(&path, LOCK_WAIT).is_err_and(|it| database::is_busy(&it))
    };
    let lock = lock(folder)?.filter(|_| !is_open(REGISTRY_FILE) && !is_open("branch.db"));
    lock.ok_or_else(|| Error::new(ErrorKind::Busy, "the hub is running: stop it, then restore"))
}

/// The files that [`install`] replaces.
pub fn files_in(folder: &Path) -> [PathBuf; 3] {
    [REGISTRY_FILE, LOG_FILE, WATERMARK_FILE].map(|file| folder.join(file))
}

/// From a copy in `scratch`, since opening a registry may migrate it.
fn read_replaced(folder: &Path, scratch: &Path) -> Option<(Contents, Watermark)> {
    let (copy, mut contents) = (scratch.join("replaced.db"), Contents::default());
    fs::copy(folder.join(REGISTRY_FILE), &copy).ok()?;
    if folder.join(LOG_FILE).exists() {
        fs::copy(folder.join(LOG_FILE), scratch.join("replaced.db-wal")).ok()?;
    }
    let database = Database::open(&copy, &mut contents).ok()?;
    let mark = database.check().and_then(|()| database.watermark()).ok()?;
    Some((contents, mark))
}

/// Checks the backup's registry at `staged`, and makes it fit to replace the one in `folder`.
pub fn prepare_restore(
    staged: &Path,
    folder: &Path,
    key: &PublicKey,
    auth: &AuthSettings,
) -> Result<Restored> {
    let mut backup = Contents::default();
    let mut database = Database::open(staged, &mut backup)?;
    database.check()?;
    let is_of_key = |it: &Contents| {
        it.devices.get(&NodeId::ROOT).is_some_and(|root| root.pubkey == key.encode())
    };
    if !is_of_key(&backup) {
        return Err(Error::invalid("the backup's registry does not belong to the backup's key"));
    }
    let taken = database.watermark()?;
    let mark = Watermark::read(folder).ok().flatten();
    let replaced = read_replaced(folder, staged.parent().expect("it is in a folder"));
    // Version 1 has no name for its tree.
    let replaced = replaced.filter(|(it, _)| match it.tree.is_empty() || backup.tree.is_empty() {
        true => is_of_key(it),
        false => it.tree == backup.tree,
    });
    let (later, reached) = replaced.unwrap_or_default();
    let knows =
        |it: &Device| later.devices.contains_key(&it.node) || later.numbers.contains_key(&it.name);
    let complete = !mark.as_ref().is_some_and(|mark| mark.is_ahead_of(&reached))
        && reached.serial >= taken.serial
        && reached.lost_at <= taken.lost_at
        && backup.devices.values().all(knows);

    let (mark, void_permits) = (mark.unwrap_or_default(), void_permits(&backup));
    let highest = taken.highest.max(reached.highest).max(mark.highest);
    let highest = if complete { highest } else { skip_ahead(highest) };
    let mut restored =
        Restored { highest, complete, void_permits: void_permits.len(), ..Restored::default() };
    let mut changes = void_permits;
    changes
        .extend(carry_over(&backup, &later, auth, &mut restored).into_iter().map(Change::Device));
    changes.extend(later.logins.records().map(|login| Change::Login { login, forget_before: 0 }));
    let id = if taken.tree.is_empty() { reached.tree } else { taken.tree };
    let serial = reached.serial.max(mark.serial);
    changes.extend([Change::Tree { id, highest }, Change::Serial { serial, lost: !complete }]);
    database.apply(changes, &mut backup)?;
    let live = backup.devices.values().filter(|it| !it.revoked && it.node != NodeId::ROOT);
    restored.devices = live.map(|device| device.name.clone()).collect();
    database.close()?;
    Ok(restored)
}

/// The records that keep what `later` has taken away from the devices of `backup`.
fn carry_over(
    backup: &Contents,
    later: &Contents,
    auth: &AuthSettings,
    report: &mut Restored,
) -> Vec<Device> {
    let [then, now] = [backup, later].map(|it| it.devices.get(&NodeId::ROOT));
    let new_root = now.filter(|now| then.is_some_and(|then| then.pubkey != now.pubkey));
    report.root_key = new_root.map(|root| root.pubkey.clone());
    let mut records: Vec<_> = new_root.into_iter().cloned().collect();
    for old in backup.devices.values().filter(|it| !it.revoked && it.node != NodeId::ROOT) {
        let mut device = old.clone();
        if let Some(new) = later.devices.get(&old.node).filter(|new| new.name == old.name) {
            (device.revoked, device.tls) = (new.revoked, old.tls || new.tls);
            device.unproven &= new.unproven;
            let [then, now] = [old, new].map(|it| Grant::of(auth, &it.role));
            // A role that these settings do not define cannot be shown to be the higher one.
            let is_raised = !then.perms.is_empty() && now.covers(&then.perms);
            let is_lowered = if report.complete { !is_raised } else { then.covers(&now.perms) };
            if old.role != new.role && is_lowered {
                device.role = new.role.clone();
                report.lowered.push(old.name.clone());
            }
            if new.pubkey != old.pubkey && new.has_had(&old.pubkey) {
                (device.pubkey, device.former_keys) = (new.pubkey.clone(), new.former_keys.clone());
                report.rekeyed.push(old.name.clone());
            }
        } else if let Some(node) = later.numbers.get(&old.name).filter(|node| **node > old.node) {
            // A name passes to a new number only by a revocation, or after a loss.
            let successor = &later.devices[node];
            device.revoked = report.complete || successor.revoked || successor.pubkey != old.pubkey;
        }
        report.revoked.extend(device.revoked.then(|| old.name.clone()));
        records.extend((device != *old).then_some(device));
    }
    let is_new = |it: &&Device| {
        !backup.devices.contains_key(&it.node) && !backup.numbers.contains_key(&it.name)
    };
    for new in later.devices.values().filter(is_new) {
        if new.revoked {
            report.revoked.push(new.name.clone());
            records.push(new.clone());
        } else {
            report.dropped.push(new.name.clone());
        }
    }
    records
}

/// Puts the staged registry in place, with a watermark to match.
pub fn install(staged: &Path, folder: &Path) -> io::Result<()> {
    let registry = database::connect(staged, Duration::ZERO).map_err(io::Error::other)?;
    let mark = Watermark::of(&registry).map_err(io::Error::other)?;
    drop(registry);
    if folder.join(LOG_FILE).exists() {
        fs::remove_file(folder.join(LOG_FILE))?;
        File::open(folder)?.sync_all()?;
    }
    File::open(staged)?.sync_all()?;
    fs::rename(staged, folder.join(REGISTRY_FILE))?;
    File::open(folder)?.sync_all()?;
    mark.write(folder)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Settings;
    use crate::wire::auth::FormerKey;

    #[test]
    fn skipping_ahead_never_passes_the_last_number() {
        let mut highest = NodeId::ROOT;
        for _ in 0..20 {
            let next = skip_ahead(highest);
            assert!(next.0 > highest.0 + MIN_SKIP && next < NodeId::LAST_DEVICE);
            highest = next;
        }
        assert_eq!(skip_ahead(NodeId(NodeId::LAST_DEVICE.0 - 1)), NodeId::LAST_DEVICE);
    }

    #[test]
    fn a_replaced_key_is_carried_forward_and_never_back() {
        let old = Device {
            node: NodeId(2),
            name: "pc".into(),
            pubkey: "old".into(),
            ..Device::default()
        };
        let former_keys = vec![FormerKey { pubkey: "old".into(), sig: String::new() }];
        let new = Device { pubkey: "new".into(), former_keys, ..old.clone() };
        let [then, now] = [&old, &new].map(|device| {
            let mut contents = Contents::default();
            contents.apply(Change::Device(device.clone()));
            contents
        });
        let (auth, mut report) = (Settings::default().auth, Restored::default());
        assert_eq!(carry_over(&then, &now, &auth, &mut report), [new]);
        assert_eq!(carry_over(&now, &then, &auth, &mut report), []);
        assert_eq!(report.rekeyed, ["pc"]);
    }
}
