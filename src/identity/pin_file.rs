//! A file of pinned keys in the state folder, which several processes read and change. All of it
//! blocks.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{StateDir, write_private};
use crate::error::{Error, Result};
use crate::wire::printable;

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    contents: T,
}

#[derive(Debug)]
pub struct PinFile {
    state: StateDir,
    path: PathBuf,
}

impl PinFile {
    pub fn new(state: &StateDir, path: PathBuf) -> Self {
        Self { state: state.clone(), path }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// A file that does not exist is empty.
    pub fn read<T: DeserializeOwned + Default>(&self) -> Result<T> {
        let file = self.path.display();
        let bytes = match fs::read(&self.path) {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => return Ok(T::default()),
            read => read.map_err(|cause| Error::io(format!("cannot read {file}"), cause))?,
        };
        let damaged = |cause| {
            let next = "restore it, or delete it to pin every device afresh";
            Error::invalid(format!("{file} is damaged ({cause}): {next}"))
        };
        // People pin keys by hand too, and some editors add a byte-order mark.
        let text = encoding_rs::UTF_8.decode(&bytes).0;
        let stored: Versioned<serde_json::Value> = serde_json::from_str(&text).map_err(damaged)?;
        if stored.version != VERSION {
            return Err(Error::invalid(format!("{file} needs a newer ringhaul")));
        }
        serde_json::from_value(stored.contents).map_err(damaged)
    }

    /// Changes the file in one durable step, while no other process does.
    pub fn update<T: Serialize + DeserializeOwned + Default>(
        &self,
        change: impl FnOnce(&mut T),
    ) -> Result<()> {
        let failed = |cause| Error::io(format!("cannot write {}", self.path.display()), cause);
        let within = self.path.parent().and_then(|it| it.strip_prefix(self.state.path()).ok());
        let folder = self.state.folder(within.expect("it is in the state folder"))?;
        let folder = File::open(folder).map_err(failed)?;
        // Some file systems have no locks, and pins are still worth keeping there.
        let _ = folder.lock();
        let mut contents = self.read()?;
        change(&mut contents);
        let json = serde_json::to_vec_pretty(&Versioned { version: VERSION, contents });
        write_private(&self.path, &json.expect("pins have only string keys")).map_err(failed)
    }

    /// `ringhaul trust` with these words, as it must be typed to reach this file.
    pub fn trust_command(&self, words: &[&str]) -> String {
        let is_default = StateDir::locate(None).is_ok_and(|it| it.path() == self.state.path());
        let state = std::path::absolute(self.state.path()).ok().filter(|_| !is_default);
        let flag = state.map(|it| format!(" --state {}", quoted(&it.to_string_lossy())));
        let words: Vec<_> = words.iter().map(|word| quoted(word)).collect();
        format!("ringhaul trust {}{}", words.join(" "), flag.unwrap_or_default())
    }
}

fn quoted(word: &str) -> String {
    match word.chars().all(|c| c.is_alphanumeric() || "-_./=".contains(c)) {
        true => word.to_owned(),
        false => format!("'{}'", printable(word).replace('\'', r"'\''")),
    }
}
