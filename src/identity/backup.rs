//! A root's backup: one JSON file with its registry, its key and its generated TLS key.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use serde::{Deserialize, Serialize};

use super::registry::{self, REGISTRY_FILE, RESTORING_FILE, Restored, SNAPSHOT_FILE};
use super::state::write_private;
use super::{DeviceKey, StateDir, digest_of};
use crate::error::{Error, ErrorKind, Result};
use crate::settings::AuthSettings;
use crate::wire::auth::name_violation;
use crate::wire::unix_now;

const VERSION: u32 = 1;
/// In a hub's folder: its self-signed certificate, then that one's PKCS #8 key.
pub const TLS_FILE: &str = "tls.v1.pem";

#[derive(Deserialize)]
struct Versioned {
    ringhaul_backup: u32,
}

#[derive(Serialize, Deserialize)]
pub struct Backup {
    /// The format's version.
    ringhaul_backup: u32,
    pub name: String,
    /// Unix seconds. Every change answered before then is in it.
    pub taken_at: i64,
    key: String,
    /// Empty if the hub has generated none.
    tls: String,
    /// The SQLite file, as base64. It has a version of its own.
    registry: String,
    /// Of the fields above.
    sha256: String,
}

/// What a restore has done to the hub's folder.
pub struct Installed {
    pub registry: Restored,
    /// Holds what was there before, if anything was.
    pub kept: Option<PathBuf>,
    /// The folder had another generated certificate.
    pub pin_changed: bool,
}

fn failed(verb: &str, path: &Path) -> impl FnOnce(io::Error) -> Error {
    let what = format!("cannot {verb} {}", path.display());
    move |cause| Error::io(what, cause)
}

fn unless_missing<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

impl Backup {
    /// A running hub has its registry locked, so `ask_hub` must make it write the snapshot.
    pub fn take(
        state: &StateDir,
        name: &str,
        ask_hub: impl FnOnce() -> Result<()>,
    ) -> Result<Self> {
        let (folder, key_file) = (state.hub_path(name), state.key_file(name));
        let (snapshot, tls_file) = (folder.join(SNAPSHOT_FILE), folder.join(TLS_FILE));
        let one_at_a_time = File::open(&key_file).map_err(failed("read", &key_file))?;
        // Where there are no locks, the worst outcome is that one of two backups fails.
        let _ = one_at_a_time.lock();
        let key = io::read_to_string(&one_at_a_time).map_err(failed("read", &key_file))?;
        let tls =
            unless_missing(fs::read_to_string(&tls_file)).map_err(failed("read", &tls_file))?;
        unless_missing(fs::remove_file(&snapshot)).map_err(failed("remove", &snapshot))?;
        let taken_at = unix_now();
        match registry::snapshot_of_stopped(&folder) {
            Err(error) if error.kind() == ErrorKind::Busy => ask_hub()?,
            other => other?,
        }
        let image = unless_missing(fs::read(&snapshot)).map_err(failed("read", &snapshot))?;
        let image = image.ok_or_else(|| Error::io("the hub made no copy", "see its log"))?;
        fs::remove_file(&snapshot).map_err(failed("remove", &snapshot))?;
        if DeviceKey::from_pem(&key).is_none() {
            return Err(Error::invalid(format!("{} is not a P-256 key", key_file.display())));
        }
        let backup = Self {
            ringhaul_backup: VERSION,
            name: name.into(),
            taken_at,
            key,
            tls: tls.unwrap_or_default(),
            registry: BASE64.encode(image),
            sha256: String::new(),
        };
        Ok(Self { sha256: backup.digest(), ..backup })
    }

    fn digest(&self) -> String {
        let Self { name, taken_at, key, tls, registry, .. } = self;
        digest_of(&format!("{name}\0{taken_at}\0{key}\0{tls}\0{registry}"))
    }

    pub fn encode(&self) -> String {
        serde_json::to_string_pretty(self).expect("text and numbers encode") + "\n"
    }

    /// The error says what is wrong with the file. It never quotes it, since it holds keys.
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let Ok(Versioned { ringhaul_backup: version }) = serde_json::from_slice(bytes) else {
            return Err("it is not a ringhaul backup, or it is cut short".into());
        };
        if version != VERSION {
            return Err(format!("its format {version} needs a newer ringhaul"));
        }
        let sound = |it: &Self| it.sha256 == it.digest() && name_violation(&it.name).is_none();
        serde_json::from_slice(bytes).ok().filter(sound).ok_or("it is damaged".into())
    }

    /// The new registry is made and checked aside. While the files are then replaced, a marker
    /// keeps the hub from starting, and at every step the restore can be run again.
    pub fn restore(&self, state: &StateDir, auth: &AuthSettings) -> Result<Installed> {
        let (Some(key), Ok(image)) =
            (DeviceKey::from_pem(&self.key), BASE64.decode(&self.registry))
        else {
            return Err(Error::invalid("the backup is damaged"));
        };
        let folder = state.hub_folder(&self.name)?;
        let _lock = registry::lock_stopped(&folder)?;
        let aside = tempfile::Builder::new().prefix(".restore-").tempdir_in(&folder);
        let aside = aside.map_err(failed("write into", &folder))?;
        let staged = aside.path().join(REGISTRY_FILE);
        write_private(&staged, &image).map_err(failed("write", &staged))?;
        let restored = registry::prepare_restore(&staged, &folder, &key.public(), auth)?;

        state.folder("keys")?;
        let (key_file, tls_file) = (state.key_file(&self.name), folder.join(TLS_FILE));
        let pin_changed =
            !self.tls.is_empty() && fs::read(&tls_file).is_ok_and(|old| old != self.tls.as_bytes());
        let old =
            registry::files_in(&folder).into_iter().chain([&key_file, &tls_file].map(Into::into));
        let kept = keep(old, &folder).map_err(failed("keep the old files in", &folder))?;
        let marker = folder.join(RESTORING_FILE);
        let replace = || {
            write_private(&marker, b"")?;
            // The backup's key may have been replaced because it had leaked.
            if restored.root_key.is_none() {
                write_private(&key_file, self.key.as_bytes())?;
            }
            if !self.tls.is_empty() {
                write_private(&tls_file, self.tls.as_bytes())?;
            }
            registry::install(&staged, &folder)?;
            fs::remove_file(&marker)?;
            File::open(&folder)?.sync_all()
        };
        replace().map_err(|cause| Error::io("the restore is unfinished; run it again", cause))?;
        Ok(Installed { registry: restored, kept, pin_changed })
    }
}

/// Links or copies those of `files` that exist into a new folder within `folder`.
fn keep(files: impl Iterator<Item = PathBuf>, folder: &Path) -> io::Result<Option<PathBuf>> {
    let files: Vec<_> = files.filter(|file| file.is_file()).collect();
    if files.is_empty() {
        return Ok(None);
    }
    let prefix = format!("replaced-{}-", jiff::Timestamp::now().strftime("%Y%m%dT%H%M%SZ"));
    let private = std::os::unix::fs::PermissionsExt::from_mode(0o700);
    let kept = tempfile::Builder::new().prefix(&prefix).permissions(private).tempdir_in(folder)?;
    for file in files {
        let copy = kept.path().join(file.file_name().expect("it is a file"));
        if fs::hard_link(file.canonicalize()?, &copy).is_err() {
            write_private(&copy, &fs::read(&file)?)?;
        }
    }
    File::open(kept.path())?.sync_all()?;
    Ok(Some(kept.keep()))
}
