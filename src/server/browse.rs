//! The requests that open no session: looking at the folder, and changing its names.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::request::Served;
use crate::store::{Links, Meter, Store, Walker};
use crate::wire::NodeId;
use crate::wire::file::{Code, Dir, Fault, FilePath, Op, Response, SessionId, Work};

/// Each open listing holds descriptors. The oldest of the device with the most makes way for a new one.
const OPEN_LISTINGS: usize = 32;
const LISTING_LIFE: Duration = Duration::from_secs(3600);

/// Paged listings that their readers have not finished.
#[derive(Default)]
pub(super) struct Cursors(RefCell<VecDeque<(NodeId, String, Instant, Walker)>>);

impl Cursors {
    /// Each page gets a new cursor, so a page that was lost cannot be skipped unnoticed.
    fn keep(&self, reader: NodeId, walker: Walker) -> String {
        let (mut open, cursor) = (self.0.borrow_mut(), SessionId::random().to_string());
        open.retain(|(_, _, since, _)| since.elapsed() < LISTING_LIFE);
        if open.len() == OPEN_LISTINGS {
            let held =
                |node: NodeId| open.iter().filter(|it| it.0.device() == node.device()).count();
            let oldest = (0..open.len()).rev().max_by_key(|place| held(open[*place].0));
            open.remove(oldest.expect("it is full"));
        }
        open.push_back((reader, cursor.clone(), Instant::now(), walker));
        cursor
    }

    /// Ends a listing whose reader has lost its right to it.
    pub(super) fn close(&self, reader: NodeId, cursor: &str) {
        drop(self.take(reader, cursor));
    }

    fn take(&self, reader: NodeId, cursor: &str) -> Result<Walker, Fault> {
        let mut open = self.0.borrow_mut();
        let place = open.iter().position(|(owner, id, ..)| (*owner, &**id) == (reader, cursor));
        let found = place.and_then(|place| open.remove(place)).map(|(.., walker)| walker);
        found.ok_or_else(|| Fault::new(Code::GONE, "the node has forgotten this listing"))
    }
}

impl Served {
    pub(super) async fn list(&self, store: Store) -> Result<(), Fault> {
        let (dir, recursive) = (Dir::parse(&self.request.dir)?, self.request.recursive);
        let _permit = self.large_answer().await?;
        let found =
            self.blocking(Work::Other, move |meter| store.list(&dir, recursive, meter)).await?;
        let (dirs, files) = (Some(found.dirs), Some(found.files));
        self.respond(&Response { dirs, files, ..self.request.granted() })
    }

    pub(super) async fn page(&self, store: Store) -> Result<(), Fault> {
        let (request, reader, cursors) = (&self.request, self.header.source, &self.server.cursors);
        let (dir, recursive) = (Dir::parse(&request.dir)?, request.recursive);
        let _permit = self.large_answer().await?;
        let begun = (!request.cursor.is_empty()).then(|| cursors.take(reader, &request.cursor));
        let (terms, scope) = (request.terms, store.clone());
        let shows_all = || scope.shows_all_of(&request.dir);
        let showed_all = shows_all();
        let links = if terms.follow { Links::Within } else { Links::None };
        let read = move |meter: &Meter| {
            let mut walker = match begun {
                Some(walker) => walker?.confined_to(store)?,
                None => store.walk(&dir, recursive)?.following(links),
            };
            let (mut entries, more) = walker.page(meter)?;
            entries.iter_mut().filter(|_| !terms.stamps).for_each(|entry| entry.stamp = 0);
            Ok((entries, more.then_some(walker)))
        };
        let (entries, rest) = self.blocking(Work::Other, read).await?;
        let cursor = rest.map(|walker| cursors.keep(reader, walker)).unwrap_or_default();
        let truncated = !(showed_all && shows_all());
        self.respond(&Response { entries, cursor, truncated, ..request.granted() })
    }

    /// `recursive` asks for what a link leads to.
    pub(super) async fn stat(&self, store: Store) -> Result<(), Fault> {
        let (path, follow) = (self.request.path()?, self.request.recursive);
        let entry = self.blocking(Work::Other, move |_| store.stat(&path, follow)).await?;
        self.respond(&Response { entries: vec![entry], ..self.request.granted() })
    }

    pub(super) async fn read_text(&self, store: Store) -> Result<(), Fault> {
        let (path, limit) = (self.request.path()?, self.request.max_bytes);
        let _permit = self.large_answer().await?;
        let preview = self.blocking(Work::Other, move |_| store.preview(&path, limit)).await?;
        self.respond(&Response {
            provider: self.link.node,
            consumer: self.header.source,
            size: preview.size,
            text: Some(preview.text),
            truncated: preview.truncated,
            ..self.request.granted()
        })
    }

    pub(super) async fn edit(&self, op: Op, store: Store) -> Result<(), Fault> {
        let (path, request) = (self.request.path()?, self.request.clone());
        let (shown, destination) = (path.clone(), self.authorization().destination.clone());
        let edit = move |meter: &Meter| match op {
            Op::Remove => match request.terms.stamp {
                Some(stamp) => store.remove_unchanged(&path, stamp),
                None => store.remove(&path, request.recursive, meter),
            },
            Op::Rename => store.rename_into(
                &path,
                (&destination, &FilePath::parse(&request.to)?),
                request.overwrite != Some(false),
            ),
            _ => store.mkdir(&path),
        };
        self.blocking(Work::Other, edit).await?;
        tracing::info!(
            audit = "edit",
            peer = self.header.source.device().0,
            "{} {shown} for node {}",
            op.as_str(),
            self.header.source
        );
        self.respond(&self.request.granted())
    }
}
