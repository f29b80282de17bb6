//! The registry's file. `user_version` holds the format's version.

use std::error::Error as AnyError;
use std::fs::OpenOptions;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, Sender};
use rusqlite::types::FromSqlError;
use rusqlite::{Connection, ErrorCode, Transaction, params};

use super::{Change, Contents, Device, Permit, Written};
use crate::error::{Error, Result};
use crate::identity::Use;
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
    ALTER TABLE logins ADD COLUMN device INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE logins ADD COLUMN home INTEGER NOT NULL DEFAULT 0;
    CREATE TABLE tree (id TEXT NOT NULL, highest INTEGER NOT NULL) STRICT;
    INSERT INTO tree SELECT '', coalesce(max(node), 1) FROM devices;
";
const RETRY_EVERY: Duration = Duration::from_secs(1);

pub struct Database(Connection);

impl Database {
    /// Takes the file for this process alone, and reads it into `contents`.
    pub fn open(path: &Path, contents: &mut Contents) -> Result<Self> {
        Self::try_open(path, contents).map_err(|cause| {
            let code = cause.downcast_ref().and_then(rusqlite::Error::sqlite_error_code);
            let cause = match code {
                Some(ErrorCode::DatabaseBusy) => {
                    "another hub is using it; give this one its own --name or --state".into()
                }
                _ => cause.to_string(),
            };
            Error::io(format!("cannot open the registry {}", path.display()), cause)
        })
    }

    fn try_open(path: &Path, contents: &mut Contents) -> Result<Self, Box<dyn AnyError>> {
        // Only a new file: closing one that this process has locked would release the lock.
        let _ = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path);
        let mut connection = Connection::open(path)?;
        // Long enough for a hub that was just killed to be gone.
        connection.busy_timeout(Duration::from_millis(500))?;
        connection.execute_batch(
            "PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = WAL;
             PRAGMA synchronous = FULL; PRAGMA cache_size = -256;",
        )?;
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
        Ok(Self(connection))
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

    fn write(&mut self, batch: &[(u64, Change)]) -> rusqlite::Result<()> {
        let transaction = self.0.transaction()?;
        batch.iter().try_for_each(|(_, change)| store(&transaction, change))?;
        transaction.commit()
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
    each(
        "SELECT node, name, pubkey, role, revoked, above, tls, former_keys FROM devices",
        |row| {
            let (node, name, pubkey, role, revoked, above, tls, former_keys): (
                _,
                _,
                _,
                _,
                _,
                Option<_>,
                _,
                _,
            ) = row.try_into()?;
            let (above, former_keys) = (above.map(from_json).transpose()?, from_json(former_keys)?);
            let node = NodeId(node);
            Ok(Change::Device(Device {
                node,
                name,
                pubkey,
                role,
                revoked,
                above,
                tls,
                former_keys,
            }))
        },
    )?;
    each("SELECT digest, name, role, expires_at, issuer FROM permits", |row| {
        let (digest, name, role, expires_at, issuer) = row.try_into()?;
        Ok(Change::Permit(Permit { digest, name, role, expires_at, issuer: NodeId(issuer) }))
    })?;
    each("SELECT signed_at, digest, device, home FROM logins", |row| {
        let (signed_at, digest, device, home): (_, i64, _, _) = row.try_into()?;
        let login =
            Use { device: NodeId(device), mark: (signed_at, digest as u64), home: NodeId(home) };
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
        Change::Device(Device { node, name, pubkey, role, revoked, above, tls, former_keys }) => {
            let former_keys = serde_json::json!(former_keys).to_string();
            let above = above.as_ref().map(|above| serde_json::json!(above).to_string());
            let values = params![node.0, name, pubkey, role, revoked, above, tls, former_keys];
            run("UPDATE tree SET highest = ?1 WHERE highest < ?1", params![node.0])?;
            run("REPLACE INTO devices VALUES (?, ?, ?, ?, ?, ?, ?, ?)", values)
        }
        Change::Forget(node) => run("DELETE FROM devices WHERE node = ?", params![node.0]),
        Change::Permit(Permit { digest, name, role, expires_at, issuer }) => {
            let values = params![digest, name, role, expires_at, issuer.0];
            run("REPLACE INTO permits VALUES (?, ?, ?, ?, ?)", values)
        }
        Change::Spend(digest) => run("DELETE FROM permits WHERE digest = ?", params![digest]),
        Change::Tree { id, highest } => {
            run("UPDATE tree SET id = ?, highest = ?", params![id, highest.0])
        }
        Change::Login { login: Use { device, mark: (signed_at, digest), home }, forget_before } => {
            run("DELETE FROM logins WHERE signed_at < ?", params![forget_before])?;
            run(
                "REPLACE INTO logins VALUES (?, ?, ?, ?)",
                params![signed_at, *digest as i64, device.0, home.0],
            )
        }
    }
}
