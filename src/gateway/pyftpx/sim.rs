//! Both ends joined in memory by a seeded network that loses, repeats and reorders.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use super::frame::Frame;
use super::messages::{Hello, Offer, SHA256};
use super::receiver::{Receiver, Step};
use super::sender::Sender;
use crate::Assurance;
use crate::transfer::Hasher;
use crate::wire::file::{Algorithm, Code, Fault};

const TRANSFER: u64 = 1;
const CHUNK_BYTES: u16 = 1000;

#[derive(Clone, Copy, Default)]
struct NetworkConditions {
    loss: f64,
    duplication: f64,
    /// Each datagram takes 5 ms, and up to this much more.
    jitter_micros: u64,
    /// How long the destination takes over each block.
    write_time: Duration,
}

const LOSSY: NetworkConditions = NetworkConditions {
    loss: 0.1,
    duplication: 0.05,
    jitter_micros: 4000,
    write_time: Duration::ZERO,
};

struct Simulation {
    now: Instant,
    random: fastrand::Rng,
    conditions: NetworkConditions,
    /// By time of arrival and a tie-breaker: whether it is for the receiver, and the datagram.
    air: BTreeMap<(Instant, u64), (bool, Vec<u8>)>,
    sender: Sender,
    receiver: Receiver,
    source: Vec<u8>,
    written: Vec<u8>,
    writes: VecDeque<(Instant, usize)>,
    most_unwritten: usize,
    /// How well the destination keeps a file.
    assurance: Assurance,
    committed: bool,
    chunks_sent: usize,
}

fn sha256(bytes: &[u8]) -> [u8; 32] {
    *Hasher::digest_of(Algorithm::Sha256, bytes).parts().1
}

impl Simulation {
    fn new(seed: u64, size: usize, conditions: NetworkConditions) -> Self {
        let (now, mut random, mut source) =
            (Instant::now(), fastrand::Rng::with_seed(seed), vec![0; size]);
        random.fill(&mut source);
        let offer = Offer {
            name: "f".into(),
            size: size as u64,
            chunk_bytes: CHUNK_BYTES,
            algorithm: SHA256.into(),
            digest: sha256(&source).to_vec(),
            resume: true,
            ..Offer::default()
        };
        Self {
            now,
            random,
            conditions,
            air: BTreeMap::new(),
            sender: Sender::new(now, TRANSFER, offer, None),
            receiver: Receiver::new(now, TRANSFER, 1024),
            source,
            written: Vec::new(),
            writes: VecDeque::new(),
            most_unwritten: 0,
            assurance: Assurance::Verified,
            committed: false,
            chunks_sent: 0,
        }
    }

    fn transmit(&mut self, forward: bool, datagram: Vec<u8>) {
        for _ in 0..1 + usize::from(self.random.f64() < self.conditions.duplication) {
            let delay =
                Duration::from_micros(5000 + self.random.u64(..=self.conditions.jitter_micros));
            if self.random.f64() >= self.conditions.loss {
                self.air
                    .insert((self.now + delay, self.random.u64(..)), (forward, datagram.clone()));
            }
        }
    }

    fn drive_sender(&mut self) {
        while let Some(datagram) = self.sender.poll_control(self.now) {
            self.transmit(true, datagram);
        }
        while let Some(seq) = self.sender.poll_chunk(self.now) {
            let (offset, length) = self.sender.offer().extent(seq);
            let chunk = &self.source[offset as usize..][..length];
            let datagram = Frame::Data { seq, offset_low: offset as u32, chunk }.datagram(TRANSFER);
            self.transmit(true, datagram);
            self.chunks_sent += 1;
        }
    }

    fn drive_receiver(&mut self) {
        while let Some(step) = self.receiver.poll_step() {
            match step {
                Step::Open(_) => self.receiver.handle_opened(self.written.len() as u64, true),
                Step::Write(block) => {
                    let free = self.writes.back().map_or(self.now, |last| last.0);
                    self.writes.push_back((free + self.conditions.write_time, block.len()));
                    let unwritten = self.writes.iter().map(|write| write.1).sum();
                    self.most_unwritten = self.most_unwritten.max(unwritten);
                    self.written.extend(block);
                }
                Step::Commit(claimed) => {
                    let digest = sha256(&self.written);
                    self.committed = claimed == digest;
                    self.receiver.handle_checked(self.committed.then_some(self.assurance), digest);
                }
                Step::Abandon(_) => {}
            }
        }
        while let Some(&(at, bytes)) = self.writes.front()
            && at <= self.now
        {
            self.writes.pop_front();
            self.receiver.handle_written(self.now, bytes);
        }
        while let Some(datagram) = self.receiver.poll_transmit(self.now) {
            self.transmit(false, datagram);
        }
    }

    /// Jumps from one event to the next until the sender ends.
    fn run(&mut self) -> Result<Assurance, Fault> {
        loop {
            self.drive_sender();
            self.drive_receiver();
            if let Some(outcome) = self.sender.outcome() {
                return outcome.clone();
            }
            let incoming = self.air.first_key_value().map(|(key, _)| key.0);
            let timer = Some(self.receiver.deadline()).filter(|_| self.receiver.is_active());
            let times = [incoming, timer, self.writes.front().map(|write| write.0)];
            self.now = times.into_iter().flatten().fold(self.sender.deadline(), Instant::min);
            while let Some(entry) = self.air.first_entry().filter(|it| it.key().0 <= self.now) {
                match entry.remove() {
                    (true, datagram) => self.receiver.handle_datagram(self.now, &datagram),
                    (false, datagram) => self.sender.handle_datagram(self.now, &datagram),
                }
            }
        }
    }

    #[track_caller]
    fn delivers(&mut self, seed: u64) {
        assert_eq!(self.run(), Ok(self.assurance), "seed {seed}");
        assert!(self.committed && self.written == self.source, "seed {seed}");
    }
}

#[test]
fn a_file_arrives_whole_under_ten_percent_loss_with_duplication_and_reordering() {
    for seed in crate::seeds::chosen(0..40) {
        let size = [0, 1, 1000, 64_001, 500_000][seed as usize % 5];
        let mut sim = Simulation::new(seed, size, LOSSY);
        sim.delivers(seed);
        assert!(sim.chunks_sent <= size / 1000 * 3 / 2 + 10, "seed {seed}: {}", sim.chunks_sent);
    }
}

#[test]
fn a_clean_path_carries_each_chunk_once() {
    let mut sim = Simulation::new(0, 3_000_000, NetworkConditions::default());
    sim.delivers(0);
    assert_eq!(sim.chunks_sent, 3000);
}

#[test]
fn a_resumed_transfer_sends_only_what_is_missing() {
    for (held, chunks) in [(1, 11), (4000, 7), (4500, 7), (10_100, 1), (10_200, 0)] {
        let mut sim = Simulation::new(0, 10_200, NetworkConditions::default());
        sim.written = sim.source[..held].to_vec();
        sim.delivers(0);
        assert_eq!(sim.chunks_sent, chunks, "{held} bytes held");
    }
}

#[test]
fn a_slow_destination_holds_the_sender_back() {
    let conditions =
        NetworkConditions { write_time: Duration::from_secs(5), ..NetworkConditions::default() };
    let mut sim = Simulation::new(0, 12_000_000, conditions);
    sim.delivers(0);
    assert!(sim.most_unwritten < 6 << 20, "{}", sim.most_unwritten);
}

#[test]
fn a_source_that_changes_fails_the_digest() {
    let mut sim = Simulation::new(0, 5000, LOSSY);
    sim.source[4321] ^= 1;
    assert_eq!(sim.run().unwrap_err().code, Code::BAD_DIGEST);
}

#[test]
fn a_file_that_a_target_node_has_not_checked_is_not_called_verified() {
    Simulation { assurance: Assurance::Delivered, ..Simulation::new(0, 5000, LOSSY) }.delivers(0);
}

#[test]
fn a_receiver_that_cancels_is_not_taken_for_the_user() {
    let mut sim = Simulation::new(0, 5000, NetworkConditions::default());
    sim.receiver.abort(Fault::cancelled());
    assert_eq!(sim.run().unwrap_err().code, Code::CONFLICT);
}

#[test]
fn a_silent_sender_has_abandoned_the_transfer_only_when_it_is_its_turn() {
    let Simulation { now, mut receiver, source, .. } =
        Simulation::new(0, 1, NetworkConditions::default());
    let (algorithm, digest) = (SHA256.into(), sha256(&source).to_vec());
    let offer = Offer { size: 1, chunk_bytes: 1, chunks: 1, algorithm, digest, ..Offer::default() };
    let later = now + Duration::from_secs(2);
    let deserted_after = |receiver: &mut Receiver, frame: Frame| {
        receiver.handle_datagram(now, &frame.datagram(TRANSFER));
        while receiver.poll_transmit(now).is_some() {}
        receiver.is_abandoned(later)
    };
    deserted_after(&mut receiver, Frame::Hello(Hello::ours(1200, None)));
    assert!(!deserted_after(&mut receiver, Frame::Offer(offer.clone())));
    receiver.handle_opened(0, true);
    assert!(receiver.is_abandoned(later) && !receiver.is_abandoned(now));
    assert!(!deserted_after(&mut receiver, Frame::Data { seq: 0, offset_low: 0, chunk: &source }));
    receiver.handle_written(now, 1);
    assert!(!deserted_after(&mut receiver, Frame::Fin { last: 0, digest: offer.digest }));
}

#[test]
fn a_dead_path_ends_in_a_timeout() {
    let mut sim = Simulation::new(0, 5000, NetworkConditions { loss: 1.0, ..LOSSY });
    let fault = sim.run().unwrap_err();
    assert!(fault.code == Code::TIMED_OUT && fault.cause.contains("does not allow"), "{fault}");
}
