//! The files and folders that our own user named for sending.
//!
//! A path that the user wrote is followed wherever it leads. Beneath it, no link is.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use rustix::fs;

use super::fault::Context;
use super::share::READ;
use super::walk::{describe, not_utf8};
use super::{Source, Store, Walker};
use crate::wire::file::{Code, Dir, Entry, Fault, Kind, Name};

/// Each path, by the name that it has at the destination.
#[derive(Debug, Default)]
pub struct LocalPaths(HashMap<String, PathBuf>);

impl LocalPaths {
    /// The entry for `path`, and for a folder a walk through it. It goes by `name`, or else its own.
    pub fn add(
        &mut self,
        path: &Path,
        name: Option<Name>,
    ) -> Result<(Entry, Option<Walker>), Fault> {
        let stat = fs::stat(path).context("open it")?;
        let name = name.map_or_else(|| own_name(path), Ok)?;
        if self.0.contains_key(name.as_str()) {
            let cause = "an earlier path has the same name, and would be overwritten";
            return Err(Fault::new(Code::INVALID, cause));
        }
        let mut entry = Entry { path: name.as_str().into(), ..Entry::default() };
        describe(&mut entry, &stat, fs::CWD, path)?;
        let walker = match entry.kind {
            Kind::File => None,
            Kind::Dir => Some(Store::existing(path)?.walk(&Dir::default(), true)?),
            _ => {
                let cause = "it is a special file; to send what it gives, pipe that to `send -`";
                return Err(Fault::new(Code::INVALID, cause));
            }
        };
        self.0.insert(entry.path.clone(), path.into());
        Ok((entry, walker))
    }

    /// Opens the file whose entry has this path.
    pub fn open(&self, entry: &str) -> Result<Source, Fault> {
        match entry.split_once('/') {
            None => Source::open(&self.0[entry]),
            Some((name, rest)) => {
                let opened = Store::existing(&self.0[name])?.open_directly(rest, READ);
                Source::new(opened.context("open the file")?)
            }
        }
    }
}

/// `.` and `..` go by the name of the folder that they stand for.
fn own_name(path: &Path) -> Result<Name, Fault> {
    let real = match path.file_name() {
        Some(_) => path.into(),
        None => path.canonicalize().context("find the folder")?,
    };
    Name::parse(real.file_name().unwrap_or_default().to_str().ok_or_else(not_utf8)?)
}
