//! The store on a real file system.

use std::fs;
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use super::*;
use crate::transfer::{Content, DiskStep, Hasher, Proof};
use crate::wire::file::{Algorithm, Attrs, Bundle, Code, Dir, Entry, Fault, FilePath, Kind, Terms};

const WHOLE: &[u8] = b"hello world";

struct Share {
    folder: tempfile::TempDir,
    store: Store,
}

fn path(text: &str) -> FilePath {
    FilePath::parse(text).unwrap()
}

fn hashed(bytes: &[u8]) -> Hasher {
    let mut hasher = Hasher::new(Algorithm::Sha256);
    hasher.update(bytes);
    hasher
}

fn content(bytes: &[u8]) -> Content {
    Content { size: bytes.len() as u64, proof: Proof::Digest(hashed(bytes).digest()) }
}

fn code<T>(result: Result<T, Fault>) -> Code {
    result.map_or_else(|fault| fault.code, |_| Code::OK)
}

fn commit(partial: Partial, bytes: &[u8]) -> Result<(), Fault> {
    partial.file().write_all_at(bytes, 0).unwrap();
    [DiskStep::Sync, DiskStep::Rename, DiskStep::SyncFolders]
        .into_iter()
        .try_for_each(|step| partial.apply(step, content(bytes)))
}

impl Share {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        Self { store: Store::open(folder.path()).unwrap(), folder }
    }

    fn at(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn names(&self) -> Vec<String> {
        let entries = fs::read_dir(self.folder.path()).unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }

    fn deliver(&self, name: &str, bytes: &[u8]) {
        commit(self.store.receive(&path(name), true).unwrap(), bytes).unwrap();
    }

    /// Writes eight bytes of [`WHOLE`], of which a checkpoint covers five.
    fn begin(&self, name: &str) -> Partial {
        let partial = self.store.receive(&path(name), true).unwrap();
        partial.file().write_all_at(&WHOLE[..8], 0).unwrap();
        partial.apply(DiskStep::Record(hashed(&WHOLE[..5]).checkpoint()), content(WHOLE)).unwrap();
        partial
    }

    fn resume_offset(&self, name: &str, bytes: &[u8]) -> u64 {
        let partial = self.store.receive(&path(name), true).unwrap();
        let found = partial.resumable(Some(content(bytes)), &Meter::default()).unwrap();
        found.map_or(0, |found| found.hasher.offset())
    }

    fn expire_all(&self) -> usize {
        self.store.expire(SystemTime::now() + Duration::from_secs(60), &Meter::default())
    }
}

#[test]
fn the_old_file_stays_until_the_commit_and_then_only_the_new_one_remains() {
    let share = Share::new();
    fs::write(share.at("a"), "old").unwrap();
    fs::set_permissions(share.at("a"), fs::Permissions::from_mode(0o600)).unwrap();
    let partial = share.begin("a");
    assert_eq!(share.names(), ["a", "a.part", "a.part.meta"]);
    assert_eq!(fs::read(share.at("a")).unwrap(), b"old");
    commit(partial, WHOLE).unwrap();
    assert_eq!(share.names(), ["a"]);
    assert_eq!(fs::read(share.at("a")).unwrap(), WHOLE);
    assert_eq!(fs::metadata(share.at("a")).unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn resuming_trusts_only_an_intact_checkpoint_of_the_same_content() {
    let share = Share::new();
    drop(share.begin("a"));
    assert_eq!(share.resume_offset("a", WHOLE), 5);
    assert_eq!(share.resume_offset("a", b"hello there"), 0);
    fs::File::options().write(true).open(share.at("a.part")).unwrap().write_at(b"J", 0).unwrap();
    assert_eq!(share.resume_offset("a", WHOLE), 0);
}

#[test]
fn the_longest_names_are_resumed_and_delivered() {
    for length in [245, 246, 250, 251, 255] {
        let (share, name) = (Share::new(), "n".repeat(length));
        drop(share.begin(&name));
        assert_eq!(share.resume_offset(&name, WHOLE), 5);
        share.deliver(&name, WHOLE);
        assert_eq!(share.names(), [name]);
    }
}

#[test]
fn a_users_part_files_are_never_resumed_overwritten_or_expired() {
    let (share, other) = (Share::new(), Share::new());
    drop(other.begin("a"));
    for name in ["a.part", "a.part.meta"] {
        share.deliver(name, &fs::read(other.at(name)).unwrap());
    }
    assert_eq!(share.resume_offset("a", WHOLE), 0);
    share.deliver("a", WHOLE);
    assert_eq!(share.expire_all(), 0);
    assert_eq!(share.names(), ["a", "a.part", "a.part.meta"]);
    assert_eq!(fs::read(share.at("a.part")).unwrap(), &WHOLE[..8]);
}

#[test]
fn a_partial_file_in_use_steps_aside_for_a_users_file_of_its_name() {
    let share = Share::new();
    let partial = share.begin("a");
    for name in ["a.part", "a.part.meta"] {
        commit(share.store.receive(&path(name), false).unwrap(), name.as_bytes()).unwrap();
    }
    assert!(share.store.receive(&path("a"), true).unwrap_err().is_busy());
    commit(partial, WHOLE).unwrap();
    assert_eq!(share.names(), ["a", "a.part", "a.part.meta"]);
    assert_eq!(fs::read(share.at("a")).unwrap(), WHOLE);
    assert_eq!(fs::read(share.at("a.part")).unwrap(), b"a.part");
}

#[test]
fn a_partial_file_that_was_swapped_is_not_committed() {
    let share = Share::new();
    let partial = share.begin("a");
    fs::write(share.at("theirs"), "the same sz").unwrap();
    fs::rename(share.at("theirs"), share.at("a.part")).unwrap();
    assert_eq!(code(commit(partial, WHOLE)), Code::INTERNAL);
    assert!(!share.at("a").exists());
}

#[test]
fn a_file_that_appears_meanwhile_is_kept_when_overwriting_is_off() {
    let share = Share::new();
    let partial = share.store.receive(&path("a"), false).unwrap();
    fs::write(share.at("a"), "theirs").unwrap();
    assert_eq!(code(commit(partial, WHOLE)), Code::CONFLICT);
    assert_eq!(code(share.store.receive(&path("a"), false)), Code::CONFLICT);
    assert_eq!(fs::read(share.at("a")).unwrap(), b"theirs");
}

#[test]
fn expiry_spares_partial_files_that_are_fresh_or_in_use() {
    let share = Share::new();
    let in_use = share.begin("a");
    drop((share.begin("deep/er/b"), share.begin(&"n".repeat(255))));
    assert_eq!(share.store.expire(SystemTime::UNIX_EPOCH, &Meter::default()), 0);
    assert_eq!(share.expire_all(), 2);
    drop(in_use);
    assert_eq!(share.expire_all(), 1);
    assert_eq!(share.names(), ["deep"]);
}

#[test]
fn no_link_leads_out_of_the_shared_folder() {
    let (share, outside) = (Share::new(), Share::new());
    fs::write(outside.at("secret"), "s").unwrap();
    symlink(outside.folder.path(), share.at("out")).unwrap();
    symlink("..", share.at("up")).unwrap();
    symlink(outside.at("secret"), share.at("file")).unwrap();
    let (store, meter) = (&share.store, Meter::default());
    assert_eq!(code(store.source(&path("out/secret"))), Code::FORBIDDEN);
    assert_eq!(code(store.preview(&path("file"), 0)), Code::FORBIDDEN);
    assert_eq!(code(store.receive(&path("out/new/x"), true)), Code::FORBIDDEN);
    assert_eq!(code(store.mkdir(&path("out/new"))), Code::FORBIDDEN);
    assert_eq!(code(store.list(&Dir::parse("up").unwrap(), false, &meter)), Code::FORBIDDEN);
    share.deliver("file", WHOLE);
    assert_eq!(outside.names(), ["secret"]);
    assert_eq!(fs::read(outside.at("secret")).unwrap(), b"s");
}

#[test]
fn a_fifo_is_refused_without_waiting_for_a_writer() {
    let share = Share::new();
    for name in ["pipe", "a.part.meta"] {
        rustix::fs::mkfifoat(rustix::fs::CWD, share.at(name), 0o600.into()).unwrap();
    }
    assert_eq!(code(share.store.source(&path("pipe"))), Code::NOT_FOUND);
    assert_eq!(code(Source::open(&share.at("pipe"))), Code::NOT_FOUND);
    share.deliver("a", WHOLE);
}

#[test]
fn a_listing_hides_our_partial_files_and_does_not_follow_a_loop() {
    let share = Share::new();
    share.deliver("sub/mine.part", WHOLE);
    let _partial = share.begin("sub/a");
    symlink(".", share.at("loop")).unwrap();
    let entries = share.store.list(&Dir::default(), true, &Meter::default()).unwrap();
    assert_eq!(entries.dirs, ["loop", "sub"]);
    assert_eq!(entries.files, ["sub/mine.part"]);
}

#[test]
fn making_a_folder_succeeds_twice_but_not_over_a_file() {
    let share = Share::new();
    share.deliver("file", WHOLE);
    let codes = ["x/y", "x/y", "file"].map(|name| code(share.store.mkdir(&path(name))));
    assert_eq!(codes, [Code::OK, Code::OK, Code::CONFLICT]);
    assert_eq!(code(share.store.receive(&path("x"), true)), Code::CONFLICT);
}

#[test]
fn a_source_notices_a_write_but_not_being_replaced() {
    let share = Share::new();
    share.deliver("a", WHOLE);
    let source = share.store.source(&path("a")).unwrap().hashed(&Meter::default()).unwrap();
    assert_eq!(source.content(None).0, content(WHOLE));
    let writer = fs::File::options().write(true).open(share.at("a")).unwrap();
    share.deliver("a", b"another file");
    assert_eq!(source.check_unchanged(), Ok(()));
    writer.set_len(3).unwrap();
    assert_eq!(code(source.check_unchanged()), Code::SOURCE_CHANGED);
}

#[test]
fn a_partial_file_that_is_also_the_destination_is_not_written_again() {
    let share = Share::new();
    share.store.receive(&path("a"), false).unwrap().file().write_all_at(WHOLE, 0).unwrap();
    fs::hard_link(share.at("a.part"), share.at("a")).unwrap();
    share.store.receive(&path("a"), true).unwrap().start_at(0, 0, &Terms::default()).unwrap();
    assert_eq!(fs::read(share.at("a")).unwrap(), WHOLE);
}

#[test]
fn a_pair_under_reserved_names_is_resumed_though_its_inode_numbers_have_changed() {
    let (share, remounted, name) = (Share::new(), Share::new(), "n".repeat(255));
    drop(share.begin(&name));
    for file in share.names() {
        fs::copy(share.at(&file), remounted.at(&file)).unwrap();
    }
    assert_eq!(remounted.resume_offset(&name, WHOLE), 5);
    remounted.deliver(&name, WHOLE);
    assert_eq!(remounted.names(), [name]);
}

#[test]
fn a_file_that_cannot_fit_is_refused_at_once_and_leaves_nothing() {
    let share = Share::new();
    let (partial, huge) =
        (share.store.receive(&path("a"), true), Content { size: 1 << 62, ..content(WHOLE) });
    let refusal = partial.unwrap().begin((huge, &Terms::default()), true, &Meter::default());
    assert!(refusal.unwrap_err().cause.contains("no space left"));
    assert!(share.names().is_empty());
}

#[test]
fn a_folder_gets_its_mode_even_if_its_contents_came_first() {
    let share = Share::new();
    let deliver = |path: &str, mode| {
        let attrs = Some(Attrs { mode, ..Attrs::default() });
        let entries = vec![Entry { path: path.into(), kind: Kind::Dir, attrs, ..Entry::default() }];
        let (bundle, rules) = (
            Bundle { entries, ..Bundle::default() },
            UnpackPolicy { overwrite: true, max_size: 0 },
        );
        assert_eq!(share.store.unpack(&Dir::default(), bundle, rules).unwrap()[0].fault, None);
        fs::metadata(share.at("a")).unwrap().permissions().mode() & 0o777
    };
    deliver("a/b", 0o700);
    assert_eq!([deliver("a", 0o700), deliver("a", 0o755)], [0o700; 2]);
}
