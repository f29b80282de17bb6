//! Which core a link should be on.
//!
//! A frame that must go to another core costs a wake-up and cold caches. So the two ends of a busy
//! flow are brought together while one core has room for both, and an overloaded core gives flows
//! to the idlest. Loads are in thousandths of a CPU.

use std::sync::atomic::Ordering::Relaxed;

use super::core::Core;
use super::link::{Link, LinkMail};

/// A turn costs about as much CPU as splicing this many bytes.
const TURN_COST_BYTES: u64 = 32 << 10;
/// A link that has cost less than this since the last sweep is not worth moving.
const MOVE_MIN_COST_BYTES: u64 = 1 << 20;
const MOVES_PER_SWEEP: usize = 256;
/// A core takes on a flow only up to this load, and gives one away only above the next. The gap
/// keeps links from moving back and forth.
const ROOM_BELOW: u32 = 750;
const OVERLOADED_ABOVE: u32 = 900;

/// What a link has sent since the last sweep.
#[derive(Default)]
pub(super) struct Traffic {
    turns: u32,
    /// The destination of most bytes, if one has most, and its lead (the Boyer-Moore vote).
    leader: Option<Link>,
    lead: usize,
}

impl Traffic {
    pub fn count_turn(&mut self) {
        self.turns = self.turns.saturating_add(1);
    }

    pub fn count_batch(&mut self, to: &Link, bytes: usize) {
        if self.leader.as_ref() == Some(to) {
            self.lead = self.lead.saturating_add(bytes);
        } else if let Some(lead) = self.lead.checked_sub(bytes) {
            self.lead = lead;
        } else {
            (self.leader, self.lead) = (Some(to.clone()), bytes - self.lead);
        }
    }
}

impl Link {
    /// For two links that are about to carry a flow, and need not wait for a sweep to show it.
    pub fn share_core_with(&self, other: &Self) {
        let load = |link: &Self| self.hub().stats[link.core()].load.load(Relaxed);
        let (staying, moving) =
            if load(self) <= load(other) { (self, other) } else { (other, self) };
        if moving.core() != staying.core() {
            moving.post(LinkMail::Move(staying.core()));
        }
    }
}

impl Core {
    /// `active` has the links that have sent us bytes since the last sweep, with their number.
    pub fn balance_cores(&mut self, load: u32, active: &[(u64, Link)]) {
        let take = |(bytes, link): &(u64, Link)| {
            let open = self.links.open.get_mut(&link.id());
            let traffic = open.map(|it| std::mem::take(&mut it.reader.traffic)).unwrap_or_default();
            (bytes + u64::from(traffic.turns) * TURN_COST_BYTES, traffic)
        };
        let costs: Vec<_> = active.iter().map(take).collect();
        let (cores, all) = (&self.hub.stats, costs.iter().map(|(cost, _)| cost).sum::<u64>());
        cores[self.index].load.store(load, Relaxed);
        let mut loads: Vec<_> = cores.iter().map(|core| core.load.load(Relaxed)).collect();
        let mut moves = 0;
        for ((bytes, link), (cost, traffic)) in active.iter().zip(costs) {
            let leader = traffic.leader.filter(|_| traffic.lead as u64 >= bytes / 2);
            // Of two links that send each other about as much, only one may decide.
            let sent = link.recently_sent().load(Relaxed);
            let is_first = leader.as_ref().is_none_or(|leader| link.id() < leader.id());
            let decides = if is_first { *bytes * 2 >= sent } else { *bytes > sent * 2 };
            if !decides || cost < MOVE_MIN_COST_BYTES || moves == MOVES_PER_SWEEP {
                continue;
            }
            let partner = leader.as_ref().map(|leader| Partner {
                core: leader.core(),
                exclusive: leader.recently_sent().load(Relaxed) <= bytes + bytes / 2,
            });
            let load = (u128::from(load) * u128::from(cost) / u128::from(all)) as u32;
            let Some(core) = choose(Sender { core: self.index, load, partner }, &loads) else {
                continue;
            };
            let leader = leader.filter(|_| partner.is_some_and(|it| it.exclusive));
            let to_move = [link].into_iter().chain(&leader).filter(|it| it.core() != core);
            to_move.for_each(|it| it.post(LinkMail::Move(core)));
            moves += 1;
            if core != self.index {
                loads[self.index] = loads[self.index].saturating_sub(load);
            }
            // So that other cores do not all choose the same one before its next sweep.
            loads[core] = cores[core].load.fetch_add(load, Relaxed) + load;
        }
    }
}

/// A link that sends more than it is sent.
#[derive(Debug, Clone, Copy)]
struct Sender {
    core: usize,
    /// Its part of that core's load.
    load: u32,
    /// The link to which most of its bytes go, if there is one.
    partner: Option<Partner>,
}

#[derive(Debug, Clone, Copy)]
struct Partner {
    core: usize,
    /// Most of what it is sent comes from this sender, so it may move for that sender's sake.
    exclusive: bool,
}

/// The core for a sender and its exclusive partner, if either is to move.
fn choose(sender: Sender, loads: &[u32]) -> Option<usize> {
    let Sender { core: own, load, partner } = sender;
    if let Some(Partner { core: other, exclusive }) = partner.filter(|it| it.core != own) {
        let target = if exclusive && loads[own] <= loads[other] { own } else { other };
        if loads[target] + load <= ROOM_BELOW {
            return Some(target);
        }
    }
    let idlest = (0..loads.len()).min_by_key(|core| loads[*core])?;
    (loads[own] > OVERLOADED_ABOVE && loads[idlest] + load <= ROOM_BELOW).then_some(idlest)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn from_core_0(load: u32, partner: (usize, bool), loads: &[u32]) -> Option<usize> {
        let partner = Some(Partner { core: partner.0, exclusive: partner.1 });
        choose(Sender { core: 0, load, partner }, loads)
    }

    #[test]
    fn the_ends_of_a_flow_meet_on_the_less_loaded_of_their_cores() {
        assert_eq!(from_core_0(100, (1, true), &[200, 500]), Some(0));
        assert_eq!(from_core_0(100, (1, true), &[500, 200]), Some(1));
        assert_eq!(from_core_0(100, (0, true), &[500, 0]), None);
    }

    #[test]
    fn a_destination_of_many_stays_and_senders_join_it_while_there_is_room() {
        assert_eq!(from_core_0(100, (1, false), &[200, 500]), Some(1));
        assert_eq!(from_core_0(100, (1, false), &[200, 700]), None);
    }

    #[test]
    fn an_overloaded_core_gives_away_a_flow_unless_that_only_moves_the_overload() {
        assert_eq!(from_core_0(500, (0, true), &[1000, 600, 0]), Some(2));
        assert_eq!(from_core_0(1000, (0, true), &[1000, 0]), None);
        assert_eq!(from_core_0(300, (0, true), &[1000, 800]), None);
    }
}
