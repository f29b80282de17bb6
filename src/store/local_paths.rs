//! The files and folders that our own user named: to send, or to get into.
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

const PAGE_ENTRIES: usize = 512;

/// The paths to send, and a walk through them.
pub struct LocalPaths {
    unlisted: std::vec::IntoIter<PathBuf>,
    new_name: Option<Name>,
    /// The name of the folder that is being walked.
    walking: Option<(String, Walker)>,
    /// Each path that has been listed, by the name that it has at the destination.
    by_name: HashMap<String, PathBuf>,
}

impl LocalPaths {
    /// Each goes by `new_name`, or else its own.
    pub fn new(paths: Vec<PathBuf>, new_name: Option<Name>) -> Self {
        Self { unlisted: paths.into_iter(), new_name, walking: None, by_name: HashMap::new() }
    }

    /// The next entries, or none at the end. A page ends after a folder only if it is very long.
    pub fn next_page(&mut self) -> Vec<Entry> {
        let mut page: Vec<Entry> = Vec::new();
        while page.len() < PAGE_ENTRIES
            || page.last().is_some_and(|it| it.kind == Kind::Dir) && page.len() < 8 * PAGE_ENTRIES
        {
            if let Some((name, walker)) = &mut self.walking
                && let Some(entry) = walker.next()
            {
                page.push(Entry { path: format!("{name}/{}", entry.path), ..entry });
                continue;
            }
            self.walking = None;
            let Some(path) = self.unlisted.next() else { break };
            let failed = |fault| Entry {
                path: path.to_string_lossy().into(),
                fault: Some(fault),
                ..Entry::default()
            };
            page.push(self.add(&path).unwrap_or_else(failed));
        }
        page
    }

    fn add(&mut self, path: &Path) -> Result<Entry, Fault> {
        let stat = fs::stat(path).context("open it")?;
        let name = self.new_name.clone().map_or_else(|| own_name(path), Ok)?;
        if self.by_name.contains_key(name.as_str()) {
            let cause = "an earlier path has the same name, and would be overwritten";
            return Err(Fault::new(Code::INVALID, cause));
        }
        let mut entry = Entry { path: name.as_str().into(), ..Entry::default() };
        describe(&mut entry, &stat, fs::CWD, path)?;
        self.walking = match entry.kind {
            Kind::File => None,
            Kind::Dir => {
                Some((entry.path.clone(), Store::existing(path)?.walk(&Dir::default(), true)?))
            }
            _ => {
                let fault = Fault::new(Code::INVALID, "it is a special file");
                return Err(fault.with_advice("to send what it gives, pipe that to `send -`"));
            }
        };
        self.by_name.insert(entry.path.clone(), path.into());
        Ok(entry)
    }

    /// Opens the file whose entry has this path.
    pub fn open(&self, entry: &str) -> Result<Source, Fault> {
        match entry.split_once('/') {
            None => Source::open(&self.by_name[entry]),
            Some((name, rest)) => {
                let opened = Store::existing(&self.by_name[name])?.open_directly(rest, READ);
                Source::new(opened.context("open the file")?)
            }
        }
    }
}

impl Store {
    /// Opens the folder to get into, and makes it. A dry run makes nothing, and so may have none.
    pub fn destination(
        state: Option<&Path>,
        folder: &Path,
        dry_run: bool,
    ) -> Result<Option<Self>, Fault> {
        // Collecting drops a slash at the end, with which a file in its place would not be found.
        let folder: PathBuf = Path::new(".").join(folder).components().collect();
        match folder.ancestors().find(|path| path.symlink_metadata().is_ok()) {
            Some(found) if !found.is_dir() => {
                Err(rustix::io::Errno::EXIST).context("make the folder")
            }
            _ if dry_run => Ok(Self::excluding(state, &folder, Self::existing).ok()),
            _ => Self::excluding(state, &folder, Self::open_with_parents).map(Some),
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
