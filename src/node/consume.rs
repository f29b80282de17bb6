//! Runs a [`Consumer`] against a real partial file and link.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;

use super::gauge::{Share, ready_if};
use super::sessions::{Event, Session};
use super::{Phase, Report};
use crate::plane::disk::{DiskFile, Operation};
use crate::plane::runtime::{blocking, timeout};
use crate::store::{Partial, disk_fault};
use crate::transfer::{Consumer, ConsumerStep, Content, Hasher, SILENCE_LIMIT};
use crate::wire::file::{Abilities, Digest, Fault};

/// However soon partial files expire, a provider gets a few heartbeats' grace.
const MIN_SILENCE: Duration = Duration::from_secs(3);

/// Receives the rest of `content` after what `resumed` has hashed, and commits it. Tells the peer
/// if that fails.
pub(super) async fn consume(
    session: &Session<'_>,
    partial: Arc<Partial>,
    (content, resumed): (Content, Hasher),
    peer: Abilities,
    report: &Report,
) -> Result<Digest, Fault> {
    let link = session.link;
    // A session that outlived the time to live would keep its partial file from expiring.
    let silence = link.config.settings.file.incomplete_ttl.clamp(MIN_SILENCE, SILENCE_LIMIT);
    let run = async {
        let mut receiving = Receiving {
            session,
            content,
            consumer: Consumer::new(Instant::now(), content, resumed, peer, silence),
            file: DiskFile::new(partial.file()).map_err(|e| disk_fault("write the file", e))?,
            partial,
            writes: VecDeque::new(),
            disk_step: None,
            unwritten: link.unwritten.take(0),
            reordered: link.reordered.take(0),
        };
        receiving.run(report).await
    };
    session.listen();
    let outcome = run.await.inspect_err(|fault| session.abort(peer, fault));
    outcome.inspect(|_| session.remember_success(content.size))
}

struct Receiving<'a> {
    session: &'a Session<'a>,
    content: Content,
    consumer: Consumer,
    file: DiskFile,
    partial: Arc<Partial>,
    writes: VecDeque<(u64, Operation<()>)>,
    disk_step: Option<LocalBoxFuture<'static, Result<(), Fault>>>,
    unwritten: Share,
    reordered: Share,
}

impl Receiving<'_> {
    async fn run(&mut self, report: &Report) -> Result<Digest, Fault> {
        loop {
            let now = Instant::now();
            self.take_events(now);
            while let Some(step) = self.consumer.poll(now) {
                match step {
                    ConsumerStep::Write { offset, body } => {
                        self.writes.push_back((offset, self.file.write(offset, body)));
                    }
                    ConsumerStep::Disk(step) => {
                        let (partial, content) = (self.partial.clone(), self.content);
                        let running = blocking(move || partial.apply(step, content));
                        self.disk_step = Some(running.boxed_local());
                    }
                    ConsumerStep::Ack(ack) => self.session.send_ack(ack),
                    ConsumerStep::Done(outcome) => return outcome,
                }
            }
            let (written, size) = (self.consumer.written(), self.content.size);
            self.unwritten.set(self.consumer.unwritten_bytes());
            self.reordered.set(self.consumer.reordered_bytes());
            self.session.inbox.silent_since.set(self.consumer.silent_since());
            self.file.write_back(written);
            let phase = if written == size { Phase::Finishing } else { Phase::Moving };
            report.progress(phase, written, size);
            let wait = self.consumer.deadline(now).saturating_duration_since(now);
            timeout(wait, poll_fn(|context| self.poll_news(context))).await;
        }
    }

    fn take_events(&mut self, now: Instant) {
        let Session { link, inbox, .. } = self.session;
        while let Some(Event::Chunk(chunk, queued)) = inbox.next_event() {
            drop(queued);
            self.consumer.handle_chunk(now, chunk, link.reordered.room());
            self.reordered.set(self.consumer.reordered_bytes());
        }
        if let Some(cause) = inbox.take_stop() {
            self.consumer.stop(cause);
        }
    }

    fn poll_news(&mut self, context: &mut Context) -> Poll<()> {
        let mut news = self.session.inbox.poll_arrival(context);
        while let Some((offset, write)) = self.writes.front_mut()
            && let Poll::Ready(result) = write.as_mut().poll(context)
        {
            let result = result.map_err(|error| disk_fault("write the file", error));
            self.consumer.handle_written(*offset, result);
            self.writes.pop_front();
            news = true;
        }
        if let Some(step) = &mut self.disk_step
            && let Poll::Ready(result) = step.as_mut().poll(context)
        {
            self.consumer.handle_disk(result);
            self.disk_step = None;
            news = true;
        }
        ready_if(news)
    }
}
