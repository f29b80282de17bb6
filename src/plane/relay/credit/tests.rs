use super::*;
use crate::plane::relay::link::Link;
use crate::wire::NodeId;

const CHUNK: usize = 64 << 10;
const TICKS_PER_SWEEP: usize = 50;
const SWEEP: Duration = Duration::from_millis(500);
const TIME_LIMIT: Duration = Duration::from_secs(30);

fn flow(target: u32) -> Flow {
    Flow { source: NodeId(1), target: NodeId(target) }
}

fn batch([from, to]: &[Link; 2], target: u32) -> FrameBatch {
    static BYTES: [u8; CHUNK] = [0; CHUNK];
    FrameBatch::of_bytes(BYTES[..].into(), from, to, Some(flow(target)))
}

/// Two hubs, with a delay of five ticks each way. Flow `n` drains at `rates[n]` chunks in 100 ticks.
struct Pair {
    links: [Link; 2],
    outflows: Outflows,
    inflows: Inflows,
    down: VecDeque<Vec<FrameBatch>>,
    up: VecDeque<Vec<Grant>>,
    queued: Vec<usize>,
    most_queued: Vec<usize>,
    delivered: Vec<usize>,
}

impl Pair {
    fn new(flows: usize) -> Self {
        Self {
            links: Link::for_tests(0),
            outflows: Outflows::default(),
            inflows: Inflows::default(),
            down: (0..5).map(|_| Vec::new()).collect(),
            up: (0..5).map(|_| Vec::new()).collect(),
            queued: vec![0; flows],
            most_queued: vec![0; flows],
            delivered: vec![0; flows],
        }
    }

    fn run(&mut self, ticks: usize, rates: &[usize], sending: bool) {
        for tick in 0..ticks {
            let mut sent = self.outflows.apply(self.up.pop_front().unwrap().into_iter());
            let mut grants = Vec::new();
            for target in (0..rates.len() as u32).filter(|_| sending) {
                // A source without a window, which stops only once a batch of its is held.
                while !self.outflows.held().any(|it| it.charge.flow() == Some(flow(target))) {
                    sent.extend(self.outflows.admit(batch(&self.links, target), false));
                }
            }
            self.down.push_back(sent);
            for flow in self.down.pop_front().unwrap().iter().filter_map(|it| it.charge.flow()) {
                self.inflows.queue(flow, CHUNK);
                self.inflows.arrived(flow, CHUNK);
                self.queued[flow.target.0 as usize] += 1;
            }
            for (target, rate) in rates.iter().enumerate() {
                let count = self.queued[target].min((tick + 1) * rate / 100 - tick * rate / 100);
                self.queued[target] -= count;
                self.delivered[target] += count;
                self.most_queued[target] = self.most_queued[target].max(self.queued[target]);
                if count > 0 && self.inflows.dequeue(flow(target as u32), count * CHUNK) {
                    grants.extend(self.inflows.grant(flow(target as u32)));
                }
            }
            if tick % TICKS_PER_SWEEP == TICKS_PER_SWEEP - 1 {
                grants.extend(self.inflows.sweep());
                assert!(self.outflows.sweep(SWEEP, TIME_LIMIT).is_empty());
            }
            self.up.push_back(grants);
        }
    }
}

#[test]
fn a_slow_flow_queues_little_while_a_fast_one_fills_the_path() {
    let mut pair = Pair::new(3);
    pair.run(4000, &[0, 3, 1000], true);
    assert!(pair.most_queued[..2].iter().all(|chunks| chunks * CHUNK <= 1 << 20));
    assert!(pair.delivered[1] >= 118 && pair.delivered[2] > 39_000, "{:?}", pair.delivered);
}

#[test]
fn a_window_shrinks_with_its_flows_rate_and_nothing_is_left_of_an_idle_flow() {
    let mut pair = Pair::new(1);
    pair.run(200, &[1000], true);
    assert!(pair.inflows.growth > 4 << 20);
    pair.run(6000, &[10], true);
    assert!(pair.queued[0] * CHUNK <= 2 << 20, "{}", pair.queued[0]);
    pair.run(300, &[1000], false);
    assert!(pair.outflows.0.is_empty() && pair.inflows.flows.is_empty());
    assert_eq!((pair.inflows.growth, pair.inflows.queued), (0, 0));
}

#[test]
fn a_flow_that_the_peer_never_names_waits_only_for_the_time_limit() {
    let (links, mut outflows) = (Link::for_tests(0), Outflows::default());
    let admitted = (0..10).filter_map(|_| outflows.admit(batch(&links, 2), false)).count();
    assert!(admitted == 8 && links[0].must_wait(false));
    assert!(outflows.sweep(TIME_LIMIT - SWEEP, TIME_LIMIT).is_empty());
    assert_eq!(outflows.sweep(SWEEP, TIME_LIMIT).len(), 2);
    assert!(!links[0].must_wait(false));
}

#[test]
fn frames_for_ever_new_targets_leave_a_bounded_number_of_flows() {
    let (mut inflows, mut granted) = (Inflows::default(), 0);
    for target in 0..4 * MAX_NEW_INFLOWS as u32 {
        if inflows.arrived(flow(target), 32) {
            granted += inflows.grant(flow(target)).len();
        }
        assert!(inflows.flows.len() <= MAX_NEW_INFLOWS);
    }
    assert_eq!(granted + inflows.sweep().len(), 4 * MAX_NEW_INFLOWS);
}

#[test]
fn nor_for_ever_one_that_is_named_and_never_given_any() {
    let (links, mut outflows) = (Link::for_tests(0), Outflows::default());
    (0..10).for_each(|_| drop(outflows.admit(batch(&links, 2), false)));
    let sweeps = (1..10_000).find(|_| {
        outflows.apply([Grant { flow: flow(2), bytes: 0 }].into_iter());
        !outflows.sweep(SWEEP, TIME_LIMIT).is_empty()
    });
    assert_eq!(sweeps, Some(1200));
}
