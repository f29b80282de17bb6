//! The files and folders that our own user named: to send, or to get into.
//!
//! A path that the user wrote is followed wherever it leads. Beneath it, no link is,
//! unless the user asks for that.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use rustix::fs::{self, Mode, OFlags};

use super::edit::unlink_unchanged;
use super::fault::Context;
use super::share::{LOOK_UP, READ};
use super::source::open_fault;
use super::walk::{describe, not_utf8};
use super::{DigestCache, Links, Patterns, Source, Store, Walker};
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
    patterns: Patterns,
    links: Links,
    digests: DigestCache,
}

impl LocalPaths {
    /// Each goes by `new_name`, or else its own.
    pub fn new(
        paths: Vec<PathBuf>,
        new_name: Option<Name>,
        (patterns, links): (Patterns, Links),
        digests: DigestCache,
    ) -> Self {
        let (unlisted, (walking, by_name)) = (paths.into_iter(), Default::default());
        Self { unlisted, new_name, walking, by_name, patterns, links, digests }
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
            if own_name(&path).is_ok_and(|name| self.patterns.excludes(name.as_str(), false))
                && !path.is_dir()
            {
                continue;
            }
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
                let walker = Store::existing(path)?.walk(&Dir::default(), true)?;
                Some((
                    entry.path.clone(),
                    walker.following(self.links).excluding(self.patterns.clone()),
                ))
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
        let Some((name, rest)) = entry.split_once('/') else {
            return Ok(Source::open(&self.by_name[entry])?.cached_in(&self.digests));
        };
        let (folder, store) = (&self.by_name[name], Store::existing(&self.by_name[name])?);
        let opened = match self.links {
            Links::All => fs::open(folder.join(rest), READ | OFlags::CLOEXEC, Mode::empty()),
            _ => store.open_directly(rest, READ),
        };
        Ok(Source::new(opened.map_err(open_fault)?)?.cached_in(&self.digests))
    }

    /// Removes the file whose entry has this path, unless it has changed since it had `stamp`.
    pub fn remove_unchanged(&self, entry: &str, stamp: u64) -> Result<(), Fault> {
        let Some((name, rest)) = entry.split_once('/') else {
            return unlink_unchanged(fs::CWD, self.by_name[entry].as_path(), stamp);
        };
        let (above, rest) = rest.rsplit_once('/').unwrap_or(("", rest));
        let folder = Store::existing(&self.by_name[name])?.open_directly(above, LOOK_UP);
        unlink_unchanged(folder.context("open the folder")?, rest, stamp)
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
