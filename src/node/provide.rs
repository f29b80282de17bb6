//! Runs a [`Provider`] against a real file and link.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::task::{Context, Poll};
use std::time::Instant;

use bytes::Bytes;

use super::gauge::{Share, ready_if};
use super::link::Link;
use super::sessions::{Event, Session};
use super::{Phase, Report};
use crate::plane::disk::{DiskFile, Operation};
use crate::plane::runtime::{timeout, yield_now};
use crate::store::{Source, disk_fault};
use crate::transfer::{Provider, ProviderStep, Receipt};
use crate::wire::Major;
use crate::wire::file::{Abilities, Fault};

/// Left in a frame for the DATA header.
const FRAME_SPARE_BYTES: usize = 64;

impl Link {
    pub fn chunk_bytes(&self) -> usize {
        let settings = &self.config.settings;
        settings.file.chunk_bytes.min(settings.link.max_frame_bytes as usize - FRAME_SPARE_BYTES)
    }
}

/// Sends `source` from `start` on, and tells the peer if that fails.
pub(super) async fn provide(
    session: &Session<'_>,
    source: &Source,
    start: u64,
    peer: Abilities,
    report: &Report,
) -> Result<Receipt, Fault> {
    let link = session.link;
    let (range, window) = ((start, source.content().size), link.abilities().window);
    let run = async {
        let mut sending = Sending {
            session,
            source,
            provider: Provider::new(Instant::now(), range, peer, link.chunk_bytes(), window),
            file: DiskFile::new(source.file())
                .map_err(|error| disk_fault("read the file", error))?,
            reads: VecDeque::new(),
            reading: link.outbox.data_bytes.take(0),
        };
        sending.run(report).await
    };
    session.listen();
    run.await.inspect_err(|fault| session.abort(peer, fault))
}

struct Sending<'a> {
    session: &'a Session<'a>,
    source: &'a Source,
    provider: Provider,
    file: DiskFile,
    reads: VecDeque<(u64, Operation<Bytes>)>,
    reading: Share,
}

impl Sending<'_> {
    async fn run(&mut self, report: &Report) -> Result<Receipt, Fault> {
        let link = self.session.link;
        loop {
            let now = Instant::now();
            self.take_events(now);
            let mut started_a_read = false;
            while let Some(step) =
                self.provider.poll(now, !started_a_read && link.outbox.data_bytes.room() > 0)
            {
                match step {
                    ProviderStep::Read { offset, length } => {
                        self.reads.push_back((offset, self.file.read(offset, length)));
                        started_a_read = true;
                    }
                    ProviderStep::Send(chunk) => {
                        let header = link.header(Major::Msg, self.session.key.peer);
                        link.outbox.data(header, &chunk.prefix(self.session.key.id), chunk.body);
                    }
                    ProviderStep::Done(outcome) => return outcome,
                }
                self.reading.set(self.provider.reading_bytes());
            }
            let phase = if self.provider.sent_all() { Phase::Finishing } else { Phase::Moving };
            report.progress(phase, self.provider.acked(), self.source.content().size);
            if started_a_read {
                // One read a turn: the sessions on a full link share it evenly.
                yield_now().await;
            }
            let wait = self.provider.deadline().saturating_duration_since(now);
            timeout(wait, poll_fn(|context| self.poll_news(context))).await;
        }
    }

    fn take_events(&mut self, now: Instant) {
        let inbox = &self.session.inbox;
        while let Some(Event::Ack(ack)) = inbox.next_event() {
            self.provider.handle_ack(now, ack);
        }
        if let Some(cause) = inbox.take_stop() {
            self.provider.stop(cause);
        }
    }

    fn poll_news(&mut self, context: &mut Context) -> Poll<()> {
        let mut news = self.session.inbox.poll_arrival(context);
        if let Some((offset, read)) = self.reads.front_mut()
            && let Poll::Ready(body) = read.as_mut().poll(context)
        {
            let body = body.map_err(|error| disk_fault("read the file", error));
            // Asked after the read, so that no byte of a later version is ever sent.
            self.provider.handle_read(*offset, self.source.check_unchanged().and(body));
            self.reads.pop_front();
            news = true;
        }
        let room = &self.session.link.outbox.data_bytes;
        ready_if(news || (self.provider.wants_to_read() && room.poll_room(context)))
    }
}
