//! Learning what another node holds.

use std::time::{Duration, SystemTime};

use crate::node::Errand;
use crate::wire::file::{Code, Dir, Entry, Fault, FilePath, Kind, Op, Request};

/// One entry of a node's folder. Its text is a peer's: escape it before showing it, and check it
/// before using it as a local path.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct FileInfo {
    /// Relative to the folder that was listed.
    pub path: String,
    /// What it is.
    pub kind: Kind,
    /// A file's size in bytes. Only ringhaul nodes give this and the fields below.
    pub size: Option<u64>,
    /// When it was last written.
    pub modified: Option<SystemTime>,
    /// Its permission bits, such as `0o644`.
    pub mode: Option<u32>,
    /// What a link holds.
    pub target: Option<String>,
    /// Why it cannot be read or transferred, if that is known.
    pub problem: Option<String>,
}

impl FileInfo {
    pub(crate) fn new(entry: Entry) -> Self {
        let Entry { path, kind, size, attrs, target, fault, .. } = entry;
        let modified = attrs.and_then(|attrs| {
            let (seconds, nanoseconds) = attrs.mtime;
            let (epoch, whole) =
                (SystemTime::UNIX_EPOCH, Duration::from_secs(seconds.unsigned_abs()));
            let second =
                if seconds < 0 { epoch.checked_sub(whole) } else { epoch.checked_add(whole) };
            second?.checked_add(Duration::from_nanos(nanoseconds.into()))
        });
        Self {
            path,
            kind,
            size: attrs.filter(|_| kind == Kind::File).map(|_| size),
            modified,
            mode: attrs.map(|attrs| attrs.mode & 0o777),
            target: (kind == Kind::Link).then_some(target),
            problem: fault.map(|fault| fault.to_string()),
        }
    }
}

/// Describes `path`, or with `follow` what it leads to. Only for a peer with the extensions.
pub fn stat(errand: Errand, path: &FilePath, follow: bool) -> Result<Entry, Fault> {
    let request = Request { recursive: follow, ..Request::about(path) };
    let entry = errand.ask(Op::Stat, request)?.entries.pop();
    let entry = entry.ok_or_else(|| Fault::new(Code::INVALID, "the answer describes nothing"))?;
    Ok(Entry { path: path.name.as_str().into(), ..entry })
}

/// Gives all that `dir` holds to `take`, a folder before its content. A plain peer's listing is
/// one page, with neither sizes nor times.
pub fn each_page(
    errand: Errand,
    (dir, recursive): (&Dir, bool),
    mut take: impl FnMut(Vec<Entry>) -> Result<(), Fault>,
) -> Result<(), Fault> {
    let mut request = Request { dir: dir.as_str().into(), recursive, ..Request::default() };
    if !errand.peer.extended {
        let listing = errand.ask(Op::List, request)?;
        let mut named = [(listing.dirs, Kind::Dir), (listing.files, Kind::File)].into_iter();
        let entry = |kind| move |path| Entry { path, kind, ..Entry::default() };
        return named.try_for_each(|(paths, kind)| {
            take(paths.into_iter().flatten().map(entry(kind)).collect())
        });
    }
    loop {
        let page = errand.ask(Op::Page, request.clone())?;
        if page.entries.is_empty() && !page.cursor.is_empty() {
            return Err(Fault::new(Code::INVALID, "the listing goes on without getting further"));
        }
        take(page.entries)?;
        if page.cursor.is_empty() {
            return Ok(());
        }
        request.cursor = page.cursor;
    }
}
