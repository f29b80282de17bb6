//! The registry's file. `user_version` holds the format's version.

use std::error::Error as AnyError;
use std::fs::OpenOptions;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use rusqlite::types::FromSqlError;
use rusqlite::{Connection, ErrorCode, Transaction, params};

use super::watermark::Watermark;
use super::{Change, Contents, Device, Permit, SNAPSHOT_FILE, Written};
use crate::error::{Error, Result};
use crate::identity::LoginRecord;
use crate::wire::NodeId;

/// Each turns the format of its index into the next.
const MIGRATIONS: [&str; 2] = [VERSION_1, VERSION_2];
const VERSION_1: &str = "
    CREATE TABLE devices (
        node INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE, pubkey TEXT NOT NULL,
        role TEXT NOT NULL, revoked INTEGER NOT NULL, above TEXT
    ) STRICT;
    CREATE TABLE permits (
        digest TEXT PRIMARY KEY, name TEXT NOT NULL, role TEXT NOT NULL,
        expires_at INTEGER NOT NULL, issuer INTEGER NOT NULL
    ) STRICT;
    CREATE TABLE logins (
        signed_at INTEGER, digest INTEGER, PRIMARY KEY (signed_at, digest)
    ) STRICT, WITHOUT ROWID;
";
const VERSION_2: &str = "
    ALTER TABLE devices ADD COLUMN tls INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE devices ADD COLUMN former_keys TEXT NOT NULL DEFAULT '[]';
    ALTER TABLE devices ADD COLUMN unproven INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE logins ADD COLUMN device INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE logins ADD COLUMN home INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE permits ADD COLUMN needs TEXT NOT NULL DEFAULT '';
    ALTER TABLE permits ADD COLUMN perms TEXT NOT NULL DEFAULT '[]';
    CREATE TABLE tree (
        id TEXT NOT NULL, highest INTEGER NOT NULL, serial INTEGER NOT NULL, lost_at INTEGER NOT NULL
    ) STRICT;
    INSERT INTO tree SELECT '', coalesce(max(node), 1), 0, 0 FROM devices;
";
const RETRY_EVERY: Duration = Duration::from_secs(1);

pub const IN_USE: &str = "another hub is using it; give this one its own --name or --state";

pub struct Database {
    connection: Connection,
    path: PathBuf,
    /// The folder in which a root keeps its watermark.
    root_folder: Option<PathBuf>,
}

/// Takes the file for this process alone.
pub fn connect(path: &Path, wait: Duration) -> rusqlite::Result<Connection> {
    let connection = Connection::open(path)?;
    connection.busy_timeout(wait)?;
    connection.execute_batch(
        "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL;
         PRAGMA synchronous = FULL; PRAGMA cache_size = -256; BEGIN EXCLUSIVE; COMMIT;",
    )?;
    Ok(connection)
}

pub fn is_busy(error: &rusqlite::Error) -> bool {
    error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy)
}

/// A consistent copy, which appears at `path` only once it is whole.
pub fn snapshot(registry: &Connection, path: &Path) -> Result<(), Box<dyn AnyError + Send + Sync>> {
    // SQLite would read a relative path that starts with `file:` as a URI.
    let path = std::path::absolute(path)?;
    let copy = tempfile::NamedTempFile::new_in(path.parent().expect("a file in a folder"))?;
    registry
        .execute("VACUUM INTO CAST(? AS TEXT)", [copy.path().as_os_str().as_encoded_bytes()])?;
    Ok(copy.persist(path).map(drop)?)
}

impl Database {
    /// Takes the file for this process alone, and reads it into `contents`.
    pub fn open(path: &Path, contents: &mut Contents) -> Result<Self> {
        Self::try_open(path, contents).map_err(|cause| {
            let busy = cause.downcast_ref().is_some_and(is_busy);
            let cause = if busy { IN_USE.into() } else { cause.to_string() };
            Error::io(format!("cannot open the registry {}", path.display()), cause)
        })
    }

    fn try_open(
        path: &Path,
        contents: &mut Contents,
    ) -> Result<Self, Box<dyn AnyError + Send + Sync>> {
        // Only a new file: closing one that this process has locked would release the lock.
        let _ = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path);
        // Long enough for a hub that was just killed to be gone.
        let mut connection = connect(path, Duration::from_millis(500))?;
        let setup =
            connection.transaction_with_behavior(rusqlite::TransactionBehavior::Exclusive)?;
        let version: u32 = setup.pragma_query_value(None, "user_version", |row| row.get(0))?;
        let newer = || format!("its format {version} needs a newer ringhaul");
        for (sql, next) in
            MIGRATIONS.get(version as usize..).ok_or_else(newer)?.iter().zip(version + 1..)
        {
            setup.execute_batch(&format!("{sql} PRAGMA user_version = {next};"))?;
        }
        load(&setup, contents)?;
        setup.commit()?;
        Ok(Self { connection, path: path.into(), root_folder: None })
    }

    fn failure(&self, cause: impl Into<Box<dyn AnyError + Send + Sync>>) -> Error {
        Error::io(format!("cannot use the registry {}", self.path.display()), cause)
    }

    pub fn check(&self) -> Result<()> {
        let verdict = self.connection.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0));
        let verdict: String = verdict.map_err(|cause| self.failure(cause))?;
        if verdict == "ok" { Ok(()) } else { Err(self.failure(verdict)) }
    }

    pub fn watermark(&self) -> Result<Watermark> {
        Watermark::of(&self.connection).map_err(|cause| self.failure(cause))
    }

    /// Brings the watermark in `folder` up to date from `stored`, now and with each change.
    pub fn keep_watermark(&mut self, folder: &Path, stored: Option<Watermark>) -> Result<()> {
        let mark = self.watermark()?;
        if stored.as_ref() != Some(&mark) {
            mark.write(folder).map_err(|cause| self.failure(cause))?;
        }
        self.root_folder = Some(folder.into());
        Ok(())
    }

    /// Makes changes at once, in the file and in `contents`.
    pub fn apply(&mut self, changes: Vec<Change>, contents: &mut Contents) -> Result<()> {
        let batch: Vec<_> = (0..).zip(changes).collect();
        self.write(&batch).map_err(|cause| self.failure(cause))?;
        batch.into_iter().for_each(|(_, change)| contents.apply(change));
        Ok(())
    }

    /// Leaves all of it in the one file. Dropping it only tries to.
    pub fn close(self) -> Result<()> {
        let moved = self.connection.query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], |_| Ok(()));
        moved.map_err(|cause| self.failure(cause))
    }

    /// Whatever queued up during one sync shares the next. A failed batch is kept and tried again.
    pub fn write_until_closed(
        mut self,
        queue: &Receiver<(u64, Change)>,
        reports: &Sender<Written>,
    ) {
        let mut batch = Vec::new();
        loop {
            let first =
                queue.recv_timeout(if batch.is_empty() { Duration::MAX } else { RETRY_EVERY });
            let closed = matches!(first, Err(RecvTimeoutError::Disconnected));
            batch.extend(first.into_iter().chain(queue.try_iter()));
            if let Some(&(revision, _)) = batch.last() {
                let outcome = self.write(&batch).map_err(|cause| cause.to_string());
                if outcome.is_ok() {
                    batch.clear();
                }
                // Fails only when the hub is stopping.
                let _ = reports.send((revision, outcome));
            }
            if closed {
                return;
            }
        }
    }

    fn write(&mut self, batch: &[(u64, Change)]) -> Result<(), Box<dyn AnyError + Send + Sync>> {
        let changes = || batch.iter().map(|(_, change)| change);
        let counts = changes().any(|it| !matches!(it, Change::Login { .. } | Change::Snapshot));
        let transaction = self.connection.transaction()?;
        if counts {
            store(&transaction, &Change::Serial { serial: 0, lost: false })?;
        }
        changes().try_for_each(|change| store(&transaction, change))?;
        transaction.commit()?;
        let Some(folder) = &self.root_folder else { return Ok(()) };
        if counts {
            Watermark::of(&self.connection)?.write(folder)?;
        }
        if changes().any(|change| matches!(change, Change::Snapshot))
            && let Err(cause) = snapshot(&self.connection, &folder.join(SNAPSHOT_FILE))
        {
            tracing::error!("cannot copy the registry for a backup: {cause}");
        }
        Ok(())
    }
}

fn load(file: &Transaction, contents: &mut Contents) -> rusqlite::Result<()> {
    let mut each = |sql, read: fn(&rusqlite::Row) -> rusqlite::Result<Change>| {
        let mut query = file.prepare(sql)?;
        query.query_map([], read)?.try_for_each(|change| change.map(|it| contents.apply(it)))
    };
    each("SELECT id, highest FROM tree", |row| {
        Ok(Change::Tree { id: row.get(0)?, highest: NodeId(row.get(1)?) })
    })?;
    each("SELECT * FROM devices", |row| {
        Ok(Change::Device(Device {
            node: NodeId(row.get("node")?),
            name: row.get("name")?,
            pubkey: row.get("pubkey")?,
            role: row.get("role")?,
            revoked: row.get("revoked")?,
            above: row.get::<_, Option<_>>("above")?.map(from_json).transpose()?,
            tls: row.get("tls")?,
            former_keys: from_json(row.get("former_keys")?)?,
            unproven: row.get("unproven")?,
        }))
    })?;
    each("SELECT digest, name, role, expires_at, issuer, needs, perms FROM permits", |row| {
        let (digest, name, role, expires_at, issuer, needs, perms) = row.try_into()?;
        let (issuer, perms) = (NodeId(issuer), from_json(perms)?);
        Ok(Change::Permit(Permit { digest, name, role, expires_at, issuer, needs, perms }))
    })?;
    each("SELECT signed_at, digest, device, home FROM logins", |row| {
        let (signed_at, digest, device, home): (_, i64, _, _) = row.try_into()?;
        let login = LoginRecord {
            device: NodeId(device),
            id: (signed_at, digest as u64),
            home: NodeId(home),
        };
        Ok(Change::Login { login, forget_before: 0 })
    })
}

fn from_json<T: serde::de::DeserializeOwned>(json: String) -> Result<T, FromSqlError> {
    serde_json::from_str(&json).map_err(|cause| FromSqlError::Other(cause.into()))
}

fn store(file: &Transaction, change: &Change) -> rusqlite::Result<()> {
    let run =
        |sql, values: &[&dyn rusqlite::ToSql]| file.prepare_cached(sql)?.execute(values).map(drop);
    match change {
        Change::Device(Device {
            node,
            name,
            pubkey,
            role,
            revoked,
            above,
            tls,
            former_keys,
            unproven,
        }) => {
            let former_keys = serde_json::json!(former_keys).to_string();
            let above = above.as_ref().map(|above| serde_json::json!(above).to_string());
            let values =
                params![node.0, name, pubkey, role, revoked, above, tls, former_keys, unproven];
            run("UPDATE tree SET highest = ?1 WHERE highest < ?1", params![node.0])?;
            run("REPLACE INTO devices VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)", values)
        }
        Change::Forget(node) => run("DELETE FROM devices WHERE node = ?", params![node.0]),
        Change::Permit(Permit { digest, name, role, expires_at, issuer, needs, perms }) => {
            let perms = serde_json::json!(perms).to_string();
            let values = params![digest, name, role, expires_at, issuer.0, needs, perms];
            run("REPLACE INTO permits VALUES (?, ?, ?, ?, ?, ?, ?)", values)
        }
        Change::Serial { serial, lost } => {
            let now = jiff::Timestamp::now().as_millisecond();
            run("UPDATE tree SET serial = max(serial + 1, ? + 1, ?)", params![serial, now])?;
            run("UPDATE tree SET lost_at = serial WHERE ?", params![lost])
        }
        Change::Snapshot => Ok(()),
        Change::Spend(digest) => run("DELETE FROM permits WHERE digest = ?", params![digest]),
        Change::Tree { id, highest } => {
            run("UPDATE tree SET id = ?, highest = ?", params![id, highest.0])
        }
        Change::Login {
            login: LoginRecord { device, id: (signed_at, digest), home },
            forget_before,
        } => {
            run("DELETE FROM logins WHERE signed_at < ?", params![forget_before])?;
            run(
                "REPLACE INTO logins VALUES (?, ?, ?, ?)",
                params![signed_at, *digest as i64, device.0, home.0],
            )
        }
    }
}
