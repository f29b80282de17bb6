//! The real store on a real folder, with a fault injected at any one of its calls.
//!
//! Bundles, single files and deltas are delivered again and again. After each attempt, every destination
//! must be the old file or the whole new one, and each that was reported must be durable and at its
//! path. Once the faults stop, all must arrive and nothing else remain. `SIM_SEEDS=7` replays one
//! seed.

mod disk;

use std::fs;
use std::ops::Range;
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

pub(super) use disk::{observe, syncs_together};
use fastrand::Rng;

use self::disk::{Disk, InjectedFault, Kind as DiskKind};
use super::{Meter, Patch, Source, Store, UnpackPolicy, pack};
use crate::transfer::{Content, DiskStep, Hasher, Proof};
use crate::wire::file::{
    Algorithm, BUNDLE_DATA_BYTES, Copied, Copies, Dir, Entry, Fault, Kind, Reason, Terms,
};

const INJECTED_FAULTS: [InjectedFault; 5] = [
    InjectedFault::Kill,
    InjectedFault::PowerCut,
    InjectedFault::Error,
    InjectedFault::ReadOnly,
    InjectedFault::Moved,
];
const PATHS: [&str; 6] = ["a", "b", "x/c", "x/y/d", "x/e", "z/f"];
const INTO: &str = "in/to";
const OLD: &[u8] = b"the file that was there before";
/// This part of it is in each new file too.
const SHARED: Range<usize> = 4..20;

type CheckResult<T = ()> = Result<T, String>;

struct Simulation {
    rng: Rng,
    folder: tempfile::TempDir,
    /// Each path, its new content, and whether it has an old one.
    files: Vec<(&'static str, Vec<u8>, bool)>,
    overwrite: bool,
    bundled: bool,
    /// A single file that has an old one is built from it.
    patches: bool,
}

impl Simulation {
    fn new(seed: u64, bug: DiskKind) -> Self {
        let mut rng = Rng::with_seed(seed);
        let (overwrite, bundled) = (rng.u8(..3) > 0, rng.u8(..3) > 0);
        let mut file = |path| {
            let mut body: Vec<_> = (0..rng.usize(1..60)).map(|_| rng.u8(1..)).collect();
            let at = rng.usize(..=body.len());
            body.splice(at..at, OLD[SHARED].iter().copied());
            rng.bool().then(|| (path, body, overwrite && rng.bool()))
        };
        let files = PATHS.into_iter().filter_map(&mut file).collect();
        let kind = DiskKind {
            syncs_together: rng.bool(),
            lacks_no_replace: rng.bool(),
            lacks_links: rng.bool(),
            ..bug
        };
        let (patches, folder) = (rng.bool(), tempfile::tempdir().unwrap());
        let world = Self { rng, folder, files, overwrite, bundled, patches };
        for (path, body, has_old) in &world.files {
            let source = world.folder.path().join(path.replace('/', "-"));
            fs::write(source, body).unwrap();
            if *has_old {
                fs::create_dir_all(world.at(path).parent().unwrap()).unwrap();
                fs::write(world.at(path), OLD).unwrap();
            }
        }
        fs::create_dir_all(world.share()).unwrap();
        let mut disk = Disk::default();
        (disk.kind, disk.movable) =
            (kind, world.share().join(if seed.is_multiple_of(2) { "in" } else { "in/to/x" }));
        disk::install(Some(disk));
        world
    }

    fn share(&self) -> PathBuf {
        self.folder.path().join("share")
    }

    fn at(&self, path: &str) -> PathBuf {
        self.share().join(INTO).join(path)
    }

    /// As a job does it: a survey, then a bundle of what differs. Gives the paths reported.
    fn bundle(&self, store: &Store) -> Result<Vec<String>, Fault> {
        let (dir, meter) = (Dir::parse(INTO)?, Meter::default());
        let file = |(path, body, _): &(&str, Vec<u8>, bool)| Entry {
            path: (*path).into(),
            size: body.len() as u64,
            ..Entry::default()
        };
        let mut entries: Vec<_> = self.files.iter().map(file).collect();
        let found =
            store.survey((&dir, &entries), Some(Algorithm::Blake3), self.overwrite, &meter)?;
        entries.iter_mut().zip(found).for_each(|(entry, found)| entry.learn(found));
        let open = |path: &str| Source::open(&self.folder.path().join(path.replace('/', "-")));
        let mut bundle = pack(entries, open, (Algorithm::Blake3, BUNDLE_DATA_BYTES), &meter)?;
        let link = Entry {
            path: "x/link".into(),
            kind: Kind::Link,
            target: "c".into(),
            ..Entry::default()
        };
        bundle
            .entries
            .extend([link, Entry { path: "empty".into(), kind: Kind::Dir, ..Entry::default() }]);
        let entries =
            store.unpack(&dir, bundle, UnpackPolicy { overwrite: self.overwrite, max_size: 0 })?;
        Ok(entries.into_iter().filter(|it| it.fault.is_none()).map(|it| it.path).collect())
    }

    /// As a gateway does it, with an interruption half-way.
    fn single(&self, store: &Store, path: &str, body: &[u8]) -> Result<(), Fault> {
        let proof = Proof::Digest(Hasher::digest_of(Algorithm::Sha256, body));
        let content = Content { size: body.len() as u64, proof };
        let write = |end: usize| {
            let partial = store.receive(&Dir::parse(INTO)?.join(path)?, self.overwrite)?;
            let mut writer = partial.writer(content, &Terms::default(), true)?;
            writer.append(&body[end.min(writer.size() as usize)..end]).map(|()| writer)
        };
        write(body.len() / 2)?.keep();
        write(body.len())?.commit()
    }

    /// As a delta's session does it, with an interruption half-way.
    fn patched(&self, store: &Store, path: &str, body: &[u8]) -> Result<(), Fault> {
        let (path, hash) = (Dir::parse(INTO)?.join(path)?, Algorithm::Blake3);
        let new = body.windows(SHARED.len()).position(|it| it == &OLD[SHARED]).unwrap() as u64;
        let copied = Copied { new, old: SHARED.start as u64, length: SHARED.len() as u64 };
        let copies = Copies::new(vec![copied], body.len() as u64);
        let whole =
            (&Terms { hash: Some(hash), ..Terms::default() }, Hasher::digest_of(hash, body));
        let session = |divisor: usize| {
            let basis = (store.source(&path)?.into(), &copies);
            let (mut patch, start) = Patch::begin(store.receive(&path, true)?, basis, whole)?;
            let parts = copies.resumed_at(start).literals().into_iter();
            let literals = Vec::from_iter(parts.flatten().map(|at| body[at as usize]));
            let mut steps = DiskStep::commit(0).into_iter().filter(|_| divisor == 1);
            let outcome = patch.append(&literals[..literals.len() / divisor], &|| Ok(()));
            let outcome =
                outcome.and_then(|()| steps.try_for_each(|it| patch.apply(it, &|| Ok(()))));
            patch.close();
            outcome
        };
        match session(2).and_then(|()| session(1)) {
            // An earlier attempt has replaced the old file, or it has been moved away.
            Err(fault) if matches!(fault.reason, Some(Reason::StaleBasis | Reason::Missing)) => {
                self.single(store, &path.joined()[INTO.len() + 1..], body)
            }
            outcome => outcome,
        }
    }

    fn attempt(&self) -> CheckResult<usize> {
        let (store, mut reported) = (Store::open(&self.share()).unwrap(), 0);
        if self.bundled {
            let paths = self.bundle(&store).unwrap_or_default();
            self.check_destinations()?;
            paths.iter().try_for_each(|path| self.check_success(path))?;
            reported = self.files.iter().filter(|it| paths.contains(&it.0.into())).count();
        }
        for (path, body, has_old) in self.files.iter().filter(|_| !self.bundled) {
            let deliver = if self.patches && *has_old { Self::patched } else { Self::single };
            match deliver(self, &store, path, body) {
                Ok(()) => self.check_destinations().and_then(|()| self.check_success(path))?,
                Err(fault) if fault.is_exists() => {}
                Err(_) => continue,
            }
            reported += 1;
        }
        self.check_destinations().map(|()| reported)
    }

    /// Guarantee 1.
    fn check_success(&self, path: &str) -> CheckResult {
        let wanted = self.files.iter().find(|file| file.0 == path).map(|file| &file.1);
        let found = fs::read(self.at(path)).ok();
        if self.at(path).symlink_metadata().is_err()
            || wanted.is_some_and(|it| Some(it) != found.as_ref())
        {
            return Err(format!("{path} was reported, but is not at its path"));
        }
        let durable = disk::with(|disk| disk.is_durable(&self.at(path)));
        durable.then_some(()).ok_or(format!("{path} was reported, but is not durable"))
    }

    /// Guarantee 2.
    fn check_destinations(&self) -> CheckResult {
        if let Some(name) = disk::with(|disk| disk.torn.pop()) {
            return Err(format!("a power cut could leave {name} a torn file"));
        }
        self.files.iter().try_for_each(|(path, body, has_old)| match fs::read(self.at(path)) {
            Ok(found) if found == *body || found == OLD => Ok(()),
            Err(_) if !has_old => Ok(()),
            _ => Err(format!("{path} is neither the old file nor the new one")),
        })
    }

    /// Gives how many faults were injected.
    fn run(mut self) -> CheckResult<usize> {
        let mut injected_count = 0;
        for _ in 0..3 {
            let injected =
                (INJECTED_FAULTS[self.rng.usize(..INJECTED_FAULTS.len())], self.rng.usize(..50));
            disk::with(|disk| disk.scheduled = Some(injected));
            // A move takes the old files with it.
            self.files.iter_mut().for_each(|file| file.2 &= injected.0 != InjectedFault::Moved);
            self.attempt().map_err(|fault| format!("{fault}, after {injected:?}"))?;
            injected_count += usize::from(disk::with(|disk| {
                disk.scheduled.take().is_none() & disk.injected.take().is_some()
            }));
        }
        if self.attempt()? < self.files.len() {
            return Err("it did not finish once the mishaps had stopped".into());
        }
        let store = Store::open(&self.share()).unwrap();
        store.expire(SystemTime::now() + Duration::from_secs(60), &Meter::default());
        match store.walk(&Dir::default(), true).unwrap().find(|it| it.kind == Kind::Partial) {
            Some(left) => Err(format!("{} was left behind", left.path)),
            None => Ok(injected_count),
        }
    }
}

fn simulate(seed: u64, bug: DiskKind) -> CheckResult<usize> {
    let result = Simulation::new(seed, bug).run();
    disk::install(None);
    result.map_err(|fault| format!("SIM_SEEDS={seed}: {fault}"))
}

fn holds(usual: Range<u64>) {
    let seeds = crate::seeds::chosen(usual);
    let injected_count: usize =
        seeds.clone().map(|seed| simulate(seed, DiskKind::default()).unwrap()).sum();
    println!("seeds {seeds:?}: {injected_count} injected faults");
    assert!(injected_count > 0 || seeds.count() < 100, "nothing ever went wrong");
}

#[test]
fn bundles_files_and_deltas_keep_the_guarantees_whatever_call_fails() {
    holds(0..300);
}

#[test]
#[ignore = "20,000 seeds take minutes"]
fn twenty_thousand_deliveries_keep_the_guarantees() {
    holds(0..20_000);
}

#[test]
fn a_removed_sync_is_caught_in_bundles_and_in_files() {
    let usual = DiskKind::default();
    for (bug, expected_error) in [
        (DiskKind { skips_file_syncs: true, ..usual }, "torn file"),
        (DiskKind { skips_folder_syncs: true, ..usual }, "not durable"),
    ] {
        for bundled in [true, false] {
            let caught = |seed| {
                let result = Simulation { bundled, ..Simulation::new(seed, bug) }.run();
                result.is_err_and(|fault| fault.contains(expected_error))
            };
            assert!((0..100).any(caught), "{bug:?} went unnoticed");
        }
    }
}
