//! The state folder: `keys/NAME.v1.pem` for each device name, and a hub's own files.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::DeviceKey;
use super::registry::REGISTRY_FILE;
use crate::error::{Error, Result};

/// Written at each start of a hub, for `ringhaul admin` to find it by.
pub(super) const LOCAL_HUB_FILE: &str = "address.v1.json";

/// As many as a device has temporary numbers.
const SLOTS: u32 = 1024;

/// A hub that has run with this state folder.
#[derive(Debug, Serialize, Deserialize)]
pub struct LocalHub {
    pub name: String,
    /// Where to dial it from this machine, and from others.
    pub local: String,
    pub public: String,
}

#[derive(Debug, Clone)]
pub struct StateDir(PathBuf);

impl StateDir {
    /// [`StateDir::locate`], and makes the folder if need be.
    pub fn open(path: Option<PathBuf>) -> Result<Self> {
        let state = Self::locate(path)?;
        state.folder("keys")?;
        Ok(state)
    }

    /// `path`, or by default `ringhaul` in the XDG state folder.
    pub fn locate(path: Option<PathBuf>) -> Result<Self> {
        let xdg = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from);
        let base = xdg.filter(|path| path.is_absolute());
        let base = base.or_else(|| Some(std::env::home_dir()?.join(".local/state")));
        let path = path.or(base.map(|base| base.join("ringhaul")));
        path.map(Self).ok_or_else(|| Error::invalid("there is no home folder: give --state DIR"))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    /// A private folder within, made if need be.
    pub fn folder(&self, name: impl AsRef<Path>) -> Result<PathBuf> {
        let path = self.0.join(name);
        make_folder(&path).map_err(|cause| {
            Error::io(format!("cannot make {} (choose another --state)", path.display()), cause)
        })?;
        Ok(path)
    }

    /// Where the hub called `name` keeps its registry.
    pub fn hub_path(&self, name: &str) -> PathBuf {
        self.0.join("hubs").join(file_name(name))
    }

    /// [`StateDir::hub_path`], made if need be.
    pub fn hub_folder(&self, name: &str) -> Result<PathBuf> {
        self.folder(Path::new("hubs").join(file_name(name)))
    }

    pub fn broker_folder(&self) -> Result<PathBuf> {
        self.folder(PathBuf::from("broker"))
    }

    pub fn note_hub(&self, hub: &LocalHub) -> Result<()> {
        let folder = self.hub_folder(&hub.name)?;
        let path = folder.join(LOCAL_HUB_FILE);
        // A command that read half of it would go to the default address instead.
        let written = tempfile::NamedTempFile::new_in(folder).and_then(|mut file| {
            file.write_all(serde_json::json!(hub).to_string().as_bytes())?;
            Ok(file.persist(&path).map(drop)?)
        });
        written.map_err(|cause| Error::io(format!("cannot write {}", path.display()), cause))
    }

    pub fn hubs(&self) -> Vec<LocalHub> {
        let folders = fs::read_dir(self.0.join("hubs")).into_iter().flatten().flatten();
        let notes = folders.filter_map(|folder| fs::read(folder.path().join(LOCAL_HUB_FILE)).ok());
        notes.filter_map(|note| serde_json::from_slice(&note).ok()).collect()
    }

    /// The names of the hubs that have a root's registry here.
    pub fn roots(&self) -> Vec<String> {
        let folders = fs::read_dir(self.0.join("hubs")).into_iter().flatten().flatten();
        let roots = folders.filter(|folder| folder.path().join(REGISTRY_FILE).exists());
        let names = roots.filter_map(|folder| folder.file_name().into_string().ok());
        names.map(|it| it.replace("%2E", ".").replace("%2F", "/").replace("%25", "%")).collect()
    }

    /// The lowest number that no running command of `name` holds, and the lock that holds it.
    pub fn lock_slot(&self, name: &str) -> Result<(u32, File)> {
        let folder = self.folder(Path::new("slots").join(file_name(name)))?;
        let failed =
            |cause| Error::io(format!("cannot lock a file in {}", folder.display()), cause);
        for number in 1..=SLOTS {
            let file = File::create(folder.join(number.to_string())).map_err(failed)?;
            match file.try_lock() {
                Ok(()) => return Ok((number, file)),
                Err(TryLockError::WouldBlock) => {}
                Err(TryLockError::Error(cause)) => return Err(failed(cause)),
            }
        }
        Err(Error::invalid(format!("{SLOTS} commands are running as {name}: wait for one to end")))
    }

    pub fn key_file(&self, name: &str) -> PathBuf {
        self.0.join("keys").join(format!("{}.v1.pem", file_name(name)))
    }

    /// The key of the device called `name`, made on first use.
    pub fn key(&self, name: &str) -> Result<DeviceKey> {
        self.folder("keys")?;
        let path = self.key_file(name);
        let pem = read_or_create(&path, || DeviceKey::generate().to_pem())?;
        DeviceKey::from_pem(&pem).ok_or_else(|| {
            let path = path.display();
            Error::invalid(format!("{path} is not a P-256 key: restore it, or use another --name"))
        })
    }
}

/// Reads a secret, or stores a new one with mode 0600. When several processes race, all get the
/// same one, and none sees half of it.
pub fn read_or_create(path: &Path, make: impl FnOnce() -> String) -> Result<String> {
    let create = || {
        let folder = path.parent().expect("a file in the state folder");
        let mut file = tempfile::NamedTempFile::new_in(folder)?;
        file.write_all(make().as_bytes())?;
        file.as_file().sync_all()?;
        match file.persist_noclobber(path) {
            Err(lost) if lost.error.kind() != io::ErrorKind::AlreadyExists => Err(lost.error),
            _ => File::open(folder)?.sync_all(),
        }
    };
    let secret = match fs::read_to_string(path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
            create().and_then(|()| fs::read_to_string(path))
        }
        other => other,
    };
    secret.map_err(|cause| Error::io(format!("cannot use {}", path.display()), cause))
}

/// Replaces `path` with a file of mode 0600. After a crash it is whole, and either old or new.
pub fn write_private(path: &Path, bytes: &[u8]) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let folder = path.parent().ok_or(io::ErrorKind::IsADirectory)?;
    let mut file = tempfile::NamedTempFile::new_in(folder)?;
    file.write_all(bytes)?;
    file.as_file().sync_all()?;
    file.persist(&path)?;
    File::open(folder)?.sync_all()
}

/// Each new folder's name is synced: a key that vanished in a power cut would lock its device out.
fn make_folder(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let Some(parent) = path.parent().filter(|_| !path.is_dir()) else {
        return Ok(());
    };
    make_folder(parent)?;
    DirBuilder::new().recursive(true).mode(0o700).create(&path)?;
    File::open(parent)?.sync_all()
}

/// A device name as a file name that no other device name maps to.
fn file_name(name: &str) -> String {
    let mut escaped = String::new();
    for (at, c) in name.char_indices() {
        match c {
            '/' | '%' => escaped.push_str(&format!("%{:02X}", c as u32)),
            '.' if at == 0 => escaped.push_str("%2E"),
            _ => escaped.push(c),
        }
    }
    escaped
}

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn racing_commands_get_one_private_key() {
        let folder = tempfile::tempdir().unwrap();
        let state = StateDir::open(Some(folder.path().join("a/b"))).unwrap();
        let keys = std::thread::scope(|scope| {
            [(); 4].map(|()| scope.spawn(|| state.key("../x").unwrap())).map(|t| t.join().unwrap())
        });
        assert!(keys.iter().all(|key| key.public() == keys[0].public()));
        let file = fs::metadata(folder.path().join("a/b/keys/%2E.%2Fx.v1.pem")).unwrap();
        assert_eq!(file.permissions().mode() & 0o777, 0o600);
    }

    #[test]
    fn a_key_of_version_1_opens() {
        let key = DeviceKey::from_pem(include_str!("../../tests/fixtures/test-only-key.v1.pem"));
        assert!(key.unwrap().public().encode().ends_with("un2t5jzpgimeBLedInhz0Q=="));
    }

    #[test]
    fn a_damaged_key_is_reported_and_kept() {
        let folder = tempfile::tempdir().unwrap();
        let state = StateDir::open(Some(folder.path().into())).unwrap();
        let path = folder.path().join("keys/x.v1.pem");
        fs::write(&path, "half a key").unwrap();
        assert!(state.key("x").unwrap_err().to_string().contains("x.v1.pem"));
        assert_eq!(fs::read_to_string(path).unwrap(), "half a key");
    }
}
