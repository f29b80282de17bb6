//! The digests of files that have been read before, by their stamps.
//!
//! It is only a cache. Each row proves itself, so one that is damaged counts as missing, and no
//! error of the database's goes further than this file.

use std::collections::HashMap;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use rusqlite::{Connection, ErrorCode, OptionalExtension};

use crate::threads::lock;
use crate::wire::file::{Algorithm, Digest};

const FILE: &str = "cache/digests.v1.db";
/// A database that has reached 128 MiB, at about two million files, is begun again.
const SETUP: &str = "PRAGMA page_size = 4096; PRAGMA max_page_count = 32768;
    PRAGMA journal_mode = MEMORY; PRAGMA synchronous = OFF; PRAGMA cache_size = -4096;
    CREATE TABLE IF NOT EXISTS digests (key INTEGER PRIMARY KEY, value BLOB NOT NULL)";
const BUSY_WAIT: Duration = Duration::from_millis(200);
const ROWS_PER_WRITE: usize = 1024;
/// The digest of a file this large is worth a write of its own.
const LARGE_BYTES: u64 = 8 << 20;

/// The default keeps nothing.
#[derive(Clone, Debug, Default)]
pub struct DigestCache {
    database: Option<Arc<Mutex<Database>>>,
    /// It still takes digests, but gives none.
    rereads: bool,
}

#[derive(Debug)]
struct Database {
    path: PathBuf,
    connection: Option<Connection>,
    unwritten: HashMap<i64, Vec<u8>>,
}

fn key(stamp: u64, algorithm: Algorithm) -> i64 {
    (stamp ^ algorithm as u64).cast_signed()
}

fn value(stamp: u64, digest: Digest) -> Vec<u8> {
    let (algorithm, bytes) = digest.parts();
    let proof = blake3::hash(&[&stamp.to_be_bytes()[..], &[algorithm as u8], bytes].concat());
    [bytes, &proof.as_bytes()[..8]].concat()
}

impl DigestCache {
    /// Touches nothing in the state folder until it is used.
    pub fn within(state: Option<&Path>) -> Self {
        let database = |state: &Path| {
            let (path, unwritten) = (state.join(FILE), HashMap::new());
            Arc::new(Mutex::new(Database { path, connection: None, unwritten }))
        };
        Self { database: state.map(database), rereads: false }
    }

    pub fn rereading(self, rereads: bool) -> Self {
        Self { rereads, ..self }
    }

    /// The digest for each of `stamps`, or `None` unless it has them all.
    pub fn get(&self, stamps: &[u64], algorithm: Algorithm) -> Option<Vec<Digest>> {
        let mut database = lock(self.database.as_ref().filter(|_| !self.rereads)?);
        let read = |connection: &Connection, unwritten: &HashMap<i64, Vec<u8>>| {
            let mut select =
                connection.prepare_cached("SELECT value FROM digests WHERE key = ?")?;
            let digest = |stamp: &u64| {
                let key = key(*stamp, algorithm);
                let row = match unwritten.get(&key) {
                    Some(row) => Some(row.clone()),
                    None => select.query_row([key], |row| row.get(0)).optional()?,
                };
                let digest = |row: &Vec<u8>| Some(Digest::new(algorithm, *row.first_chunk()?));
                Ok(row.and_then(|row| digest(&row).filter(|it| value(*stamp, *it) == row)))
            };
            stamps.iter().map(digest).collect()
        };
        database.transact(read)?
    }

    pub(super) fn put(&self, stamp: u64, size: u64, digest: Digest) {
        let Some(mut database) = self.database.as_deref().map(lock) else { return };
        database.unwritten.insert(key(stamp, digest.parts().0), value(stamp, digest));
        if size >= LARGE_BYTES || database.unwritten.len() >= ROWS_PER_WRITE {
            database.write();
        }
    }
}

impl Database {
    fn write(&mut self) {
        self.transact(|connection, unwritten| {
            let mut insert = connection.prepare_cached("REPLACE INTO digests VALUES (?, ?)")?;
            unwritten.iter().try_for_each(|row| insert.execute(row).map(drop))
        });
        self.unwritten.clear();
    }

    fn open(&self) -> rusqlite::Result<Connection> {
        let mut folders = std::fs::DirBuilder::new();
        let _ = self.path.parent().map(|it| folders.recursive(true).mode(0o700).create(it));
        let connection = Connection::open(&self.path)?;
        connection.busy_timeout(BUSY_WAIT)?;
        connection.execute_batch(SETUP).map(|()| connection)
    }

    fn transact<T>(
        &mut self,
        work: impl FnOnce(&Connection, &HashMap<i64, Vec<u8>>) -> rusqlite::Result<T>,
    ) -> Option<T> {
        let outcome =
            self.connection.take().map_or_else(|| self.open(), Ok).and_then(|mut open| {
                let transaction = open.transaction()?;
                let done = work(&transaction, &self.unwritten)?;
                transaction.commit()?;
                self.connection = Some(open);
                Ok(done)
            });
        if let Err(error) = &outcome {
            tracing::debug!("cannot use {}: {error}", self.path.display());
            let passing = [ErrorCode::DatabaseBusy, ErrorCode::CannotOpen, ErrorCode::ReadOnly];
            if error.sqlite_error_code().is_none_or(|code| !passing.contains(&code)) {
                let _ = std::fs::remove_file(&self.path);
            }
        }
        outcome.ok()
    }
}

impl Drop for Database {
    fn drop(&mut self) {
        if !self.unwritten.is_empty() {
            self.write();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cache_outlives_its_process_and_no_damage_makes_it_give_a_wrong_digest() {
        let (state, digest) = (tempfile::tempdir().unwrap(), Digest::Blake3([7; 32]));
        let cache = || DigestCache::within(Some(state.path()));
        cache().put(5, 1, digest);
        assert_eq!(cache().get(&[5], Algorithm::Blake3), Some(vec![digest]));
        assert_eq!(cache().get(&[5, 6], Algorithm::Blake3), None);
        assert_eq!(cache().get(&[4], Algorithm::Sha256), None);
        assert_eq!(cache().rereading(true).get(&[5], Algorithm::Blake3), None);
        let whole = std::fs::read(state.path().join(FILE)).unwrap();
        for at in (0..whole.len()).filter(|at| whole[*at] != 0) {
            let mut damaged = whole.clone();
            damaged[at] ^= 0x11;
            std::fs::write(state.path().join(FILE), damaged).unwrap();
            assert!(cache().get(&[5], Algorithm::Blake3).is_none_or(|found| found == [digest]));
        }
        std::fs::write(state.path().join(FILE), [9; 5000]).unwrap();
        assert_eq!(cache().get(&[5], Algorithm::Blake3), None);
        cache().put(5, 1, digest);
        assert_eq!(cache().get(&[5], Algorithm::Blake3), Some(vec![digest]));
    }
}
