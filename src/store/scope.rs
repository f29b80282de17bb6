//! Confining a store to the paths on which one device has a right.
//!
//! The way to such a path may hold no link. Beneath it the kernel follows only links that stay
//! beneath it, so no link carries a right to another place. Names are compared byte for byte:
//! another spelling of a path, on a file system that folds case, has no right at all.

use std::sync::{Arc, Mutex};

use rustix::io::Errno;

use super::Store;
use super::fault::Context;
use super::folder::Folder;
use super::listing::join;
use crate::threads::lock;
use crate::wire::file::{Code, Fault};

/// The error for a path that is out of scope. No file system gives it for a name.
pub(super) const OUT_OF_SCOPE: Errno = Errno::KEYREJECTED;

pub(super) fn parts(path: &str) -> impl Iterator<Item = &str> {
    path.split('/').filter(|part| !matches!(*part, "" | "."))
}

fn is_within(path: &str, top: &str) -> bool {
    let mut path = parts(path);
    parts(top).all(|part| path.next() == Some(part))
}

/// Some paths of a shared folder, each with all that is beneath it.
#[derive(Clone, Debug)]
pub struct Paths(Arc<[String]>);

impl<S: Into<String>> FromIterator<S> for Paths {
    fn from_iter<I: IntoIterator<Item = S>>(paths: I) -> Self {
        Self(paths.into_iter().map(Into::into).collect())
    }
}

impl Paths {
    /// The whole folder.
    pub fn all() -> Self {
        Self::from_iter([""])
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn covers(&self, path: &str) -> bool {
        self.depth_over(path).is_some()
    }

    /// Whether `path` is covered, or is a folder on the way to what is.
    pub fn reaches(&self, path: &str) -> bool {
        self.0.iter().any(|top| is_within(path, top) || is_within(top, path))
    }

    pub fn intersection(&self, other: &Self) -> Self {
        let ours = self.0.iter().filter(|path| other.covers(path));
        ours.chain(other.0.iter().filter(|path| self.covers(path))).collect()
    }

    /// The number of names in the shortest of the paths that cover `path`.
    pub fn depth_over(&self, path: &str) -> Option<usize> {
        self.0.iter().filter(|top| is_within(path, top)).map(|top| parts(top).count()).min()
    }
}

/// What one request may touch.
#[derive(Clone, Debug)]
pub struct Scope {
    pub paths: Paths,
    /// Where a new entry may take the place of an old one.
    pub replaceable: Paths,
}

impl Default for Scope {
    fn default() -> Self {
        Self { paths: Paths::all(), replaceable: Paths::all() }
    }
}

impl Store {
    /// The same folder, of which only `scope` can be reached.
    pub fn confined(&self, scope: Scope) -> Self {
        Self { scope: Arc::new(Mutex::new(scope)), ..self.clone() }
    }

    /// Changes the scope of a confined store and its clones, also for work that is under way.
    pub fn set_scope(&self, scope: Scope) {
        *lock(&self.scope) = scope;
    }

    /// Whether there is a link on the way to `path`.
    pub fn follows_link(&self, path: &str) -> bool {
        let path = path.trim_start_matches('/');
        self.open_directly(path, rustix::fs::OFlags::PATH).is_err_and(|error| error == Errno::LOOP)
    }

    /// Whether a listing of `dir` leaves out nothing for lack of a right.
    pub fn shows_all_of(&self, dir: &str) -> bool {
        self.paths().covers(dir)
    }

    pub(super) fn paths(&self) -> Paths {
        lock(&self.scope).paths.clone()
    }

    /// Gives the depth of the path whose right covers `path`.
    pub(super) fn check_covered(&self, path: &str) -> Result<usize, Fault> {
        self.paths().depth_over(path).ok_or(OUT_OF_SCOPE).context("use the path")
    }

    /// Whether a listing shows `path`.
    pub(super) fn shows(&self, path: &str, is_folder: bool) -> bool {
        if is_folder { self.paths().reaches(path) } else { self.paths().covers(path) }
    }
}

impl Folder {
    /// A link may have led here from where replacing is allowed, so the way is taken again.
    pub fn may_replace(&self, name: &str) -> bool {
        let paths = lock(&self.store.scope).replaceable.clone();
        match paths.depth_over(&join(&self.path, name)) {
            None => false,
            Some(0) => true,
            Some(_) => {
                let store = self.store.confined(Scope { paths, ..Scope::default() });
                store.folder(&self.path).is_ok_and(|found| found.id() == self.id())
            }
        }
    }
}

pub(super) fn not_replaceable() -> Fault {
    Fault::new(Code::FORBIDDEN, "it exists, and this node's rules give no right to delete it")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_covers_whole_names_spelt_as_it_spells_them() {
        let paths = Paths::from_iter(["a/pub"]);
        assert!(["a/pub", "./a//pub/x"].iter().all(|path| paths.covers(path)));
        assert!(!["a/public", "a/PUB", "a/pub.", "pub"].iter().any(|path| paths.reaches(path)));
        assert!(["", "a"].iter().all(|path| paths.reaches(path) && !paths.covers(path)));
        let both = paths.intersection(&Paths::from_iter(["a/pub/x", "b"]));
        assert!(both.covers("a/pub/x") && !both.covers("a/pub") && !both.reaches("b"));
    }
}
