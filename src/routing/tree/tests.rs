use super::*;

type Hub = Tree<&'static str, (), ()>;

const HUB: NodeId = NodeId(2);
const NODE: NodeId = NodeId(7);

fn steps(hub: &mut Hub) -> Vec<Step<&'static str, (), ()>> {
    std::iter::from_fn(|| hub.poll()).collect()
}

/// The number of the announcement that the hub has just made.
fn announced(hub: &mut Hub) -> u64 {
    let [Step::Announce { id, .. }] = steps(hub)[..] else { panic!("no lone announcement") };
    id
}

fn log_in(hub: &mut Hub, link: &'static str, login: u64) -> u64 {
    let claim = Claim { node: NODE, home: HUB, login, signed_at: 0, proof: Some(()) };
    hub.claim(link, claim, false, ());
    announced(hub)
}

/// A hub with a parent, and with login 1 online on "a".
fn hub() -> Hub {
    let mut hub = Hub::new(HUB);
    hub.parent_joined("up");
    let id = log_in(&mut hub, "a", 1);
    hub.settle(id, Ok(()));
    steps(&mut hub);
    hub
}

/// The steps that follow the parent's answer to a second login, whose link closed first.
fn after_a_lost_login(answer: Result<(), Refusal>) -> Vec<Step<&'static str, (), ()>> {
    let mut hub = hub();
    let id = log_in(&mut hub, "b", 2);
    hub.link_closed(&"b");
    assert_eq!(steps(&mut hub), [Step::Answer((), Err(Refusal::NoRoute))]);
    hub.settle(id, answer);
    steps(&mut hub)
}

#[test]
fn a_login_that_was_replaced_only_above_is_evicted() {
    let withdrawal = Step::Withdraw { node: NODE, login: 2 };
    assert_eq!(after_a_lost_login(Ok(())), [Step::Cut("a"), Step::Route(NODE, None), withdrawal]);
}

#[test]
fn more_routes_are_repeated_at_once_to_a_parent_that_paces_them() {
    let mut hub = Hub::new(HUB);
    for node in (10..1000).map(NodeId) {
        let home = if node.0 == 10 { HUB } else { NodeId(10) };
        hub.claim("a", Claim { node, home, login: 1, signed_at: 0, proof: Some(()) }, false, ());
    }
    for (paces, window) in [(true, WIDE_REPEAT_WINDOW), (false, REPEAT_WINDOW)] {
        steps(&mut hub);
        hub.set_parent_paces(paces);
        hub.parent_joined("up");
        let id = announced(&mut hub);
        hub.settle(id, Ok(()));
        assert_eq!(steps(&mut hub).len(), window);
    }
}

#[test]
fn a_login_that_the_parent_refused_evicts_nobody() {
    assert_eq!(after_a_lost_login(Err(Refusal::Taken)), []);
}

#[test]
fn a_withdrawal_that_may_have_passed_its_announcement_is_sent_again() {
    let mut hub = hub();
    hub.parent_joined("other");
    let id = announced(&mut hub);
    hub.link_closed(&"a");
    let withdrawal = || Step::Withdraw { node: NODE, login: 1 };
    assert_eq!(steps(&mut hub), [Step::Route(NODE, None), withdrawal()]);
    hub.settle(id, Ok(()));
    assert_eq!(steps(&mut hub), [withdrawal()]);
}

#[test]
fn a_login_that_is_refused_after_a_reconnect_is_also_withdrawn() {
    let mut hub = hub();
    hub.parent_joined("other");
    let id = announced(&mut hub);
    hub.settle(id, Err(Refusal::NoRoute));
    let withdrawal = Step::Withdraw { node: NODE, login: 1 };
    assert_eq!(steps(&mut hub), [Step::Cut("a"), Step::Route(NODE, None), withdrawal]);
}

#[test]
fn a_withdrawal_also_ends_a_waiting_claim_of_the_same_login() {
    let mut hub = hub();
    let lost = log_in(&mut hub, "b", 2);
    hub.link_closed(&"b");
    steps(&mut hub);
    let waiting = log_in(&mut hub, "c", 2);
    hub.settle(lost, Ok(()));
    hub.settle(waiting, Ok(()));
    assert!(steps(&mut hub).contains(&Step::Answer((), Err(Refusal::NoRoute))));
    assert_eq!(hub.get(NODE), None);
}
