//! Further quirks of MyFlowHub's hub and desktop client.

use super::*;
use crate::session::Phase;
use crate::wire::envelope::{self, Envelope};
use crate::wire::file::{Op, Request};

const HUB: NodeId = NodeId::ROOT;

impl Peer {
    /// Answers the next `count` management requests, as whichever node was asked.
    fn manage(&mut self, count: usize, answer: impl Fn(u32, &str) -> Value) {
        for _ in 0..count {
            let Frame { header, payload } = Frame::read_from(&mut self.transport);
            let action = Envelope::parse(&payload).unwrap().action;
            let data = answer(header.target.0, &action);
            let payload = envelope::encode(&envelope::response_to(&action), &data);
            let frame = Frame::new(header.reply(header.target), payload);
            self.transport.write_all(&frame.encode()).unwrap();
        }
    }
}

fn myflowhub_hub() -> Value {
    json!({"code": 1, "items": {"module": "github.com/yttydcs/myflowhub-server"}})
}

#[test]
fn names_are_found_beneath_a_hub_that_the_root_lists_under_a_departed_devices_number() {
    let (rig, mut peer) = rig();
    let listing =
        |nodes: [u32; 3]| json!({"code": 1, "nodes": nodes.map(|node| json!({ "node_id": node }))});
    let nodes = scope(|threads| {
        let asking = threads.spawn(|| block_on(rig.handle.call(async |link| link.nodes().await)));
        peer.manage(7, |node, action| match (node, action) {
            (1, "list_subtree") => listing([1, 2, 5]),
            (3, "list_subtree") => listing([3, 6, 5]),
            (1 | 3, _) => myflowhub_hub(),
            (6, _) => json!({"code": 1, "items": {"display_name": "desk"}}),
            _ => json!({"code": 404}),
        });
        asking.join().unwrap().unwrap()
    });
    let nodes: Vec<_> =
        nodes.iter().map(|it| (it.node_id.0, it.display_name.as_str(), it.hub_id.0)).collect();
    assert_eq!(nodes, [(1, "", 0), (2, "node", 1), (3, "", 1), (6, "desk", 3)]);
}

#[test]
fn an_empty_file_for_a_go_hub_reuses_one_session_and_is_unconfirmed() {
    let (rig, mut peer) = rig();
    let sent = scope(|threads| {
        let sending = threads.spawn(|| {
            let peer = block_on(rig.handle.call(async |link| link.identify(PEER, None).await))?;
            rig.offer((peer, &TransferOptions::new()), b"")
        });
        peer.manage(1, |_, _| myflowhub_hub());
        peer.answer_offer(json!({"code": 1, "accept": true}));
        assert_eq!((peer.session, peer.chunk().fin), (SessionId::EMPTY_FILE, true));
        sending.join().unwrap().unwrap()
    });
    assert_eq!(sent.assurance, Assurance::Unconfirmed);
}

#[test]
fn an_offer_with_no_size_and_no_data_is_accepted_in_so_many_words_and_committed() {
    let (rig, mut peer) = rig();
    let offer = json!({"op": "offer", "name": "f", "session_id": peer.session.to_string()});
    peer.write(Major::Cmd, 7, Action::Write.encode(&offer));
    assert_eq!(peer.control().1["accept"], true);
    peer.until_ack(0);
    assert_eq!(rig.file(), b"");
}

#[test]
fn the_answer_to_a_pull_repeats_all_that_the_desktop_matches_on() {
    let (rig, mut peer) = rig();
    fs::create_dir(rig.folder.path().join("d")).unwrap();
    fs::write(rig.folder.path().join("d/there"), "abc").unwrap();
    for (name, code) in [("absent", 404), ("there", 1)] {
        let pull = json!({"op": "pull", "dir": "d", "name": name});
        peer.write(Major::Cmd, 7, Action::Read.encode(&pull));
        let (header, FileMessage::Control(json)) = peer.read() else { panic!("DATA came first") };
        let answer = serde_json::from_slice::<Value>(&json).unwrap()["data"].take();
        assert!(matches!(header.major, Major::Ok | Major::Err));
        assert_eq!((header.source, header.msg_id, &answer["code"]), (NODE, 7, &json!(code)));
        assert!(["op", "dir", "name"].iter().all(|key| answer[key] == pull[key]), "{answer}");
    }
}

#[test]
fn an_operation_that_a_hub_lacks_is_blamed_on_that_hub() {
    let (rig, mut peer) = rig();
    let fault = scope(|threads| {
        let asking = threads.spawn(|| {
            let how = (client::Peer::unknown(PEER), &TransferOptions::new());
            rig.attempt(how, async |it| it.request(Op::Mkdir, Request::default()).await)
        });
        let (msg_id, _) = peer.control();
        peer.id = HUB;
        let refusal = json!({"code": 400, "msg": "invalid op"});
        peer.write(Major::Ok, msg_id, Action::WriteResp.encode(&refusal));
        asking.join().unwrap().unwrap_err()
    });
    assert_eq!(fault.cause, "hub 1, or one beyond it, lacks the operation mkdir");
}

#[test]
fn an_offer_that_a_person_has_yet_to_accept_is_shown_as_waiting() {
    let (rig, mut peer) = rig();
    let (tell, phases) = crossbeam_channel::unbounded();
    let options = TransferOptions::new().progress(move |it| tell.send(it.phase).unwrap());
    scope(|threads| {
        let sending = threads.spawn(|| rig.offer((client::Peer::unknown(PEER), &options), b"abc"));
        while phases.recv_timeout(Duration::from_secs(20)).unwrap() != Phase::Waiting {}
        peer.answer_offer(json!({"code": 1, "accept": true}));
        peer.chunk();
        peer.ack(3);
        assert_eq!(sending.join().unwrap().unwrap().assurance, Assurance::Delivered);
    });
}

#[test]
fn a_peer_with_some_features_is_asked_for_those_alone() {
    let (rig, mut peer) = rig();
    fs::write(rig.folder.path().join("f"), "abc").unwrap();
    let (paths, options) = (vec![rig.folder.path().join("f")], TransferOptions::new());
    scope(|threads| {
        let send = async |job: &client::Job| job.send(paths, PEER, Default::default()).await;
        let sending = threads.spawn(|| block_on(rig.handle.run(&options, |_| (), send)));
        peer.manage(1, |_, _| json!({"code": 1, "items": {"features": "seal,attrs,teleport"}}));
        let (msg_id, offer) = peer.control();
        let offer: Request = serde_json::from_value(offer).unwrap();
        assert_eq!(
            (offer.op.as_str(), offer.form.as_str(), offer.name.as_str()),
            ("offer", "", "f")
        );
        assert_eq!((offer.terms.hash, offer.sha256.as_str()), (Some(Algorithm::Sha256), ""));
        assert!(offer.terms.attrs.is_some());
        peer.write(Major::Ok, msg_id, Action::WriteResp.encode(&json!({"code": 403})));
        sending.join().unwrap().unwrap();
    });
}

#[test]
fn empty_files_that_queue_for_a_go_hubs_one_session_are_progress() {
    let (rig, mut peer) = rig();
    let paths: Vec<_> = (0..4).map(|name| rig.folder.path().join(name.to_string())).collect();
    paths.iter().for_each(|path| fs::write(path, "").unwrap());
    // Each waits two seconds for an ACK, so together they take longer than this.
    let options = TransferOptions::new().busy_timeout(Duration::from_secs(5));
    let observe = |event: &client::Event| {
        assert!(!matches!(event, client::Event::Failed { .. }), "{event:?}")
    };
    scope(|threads| {
        let send = async |job: &client::Job| job.send(paths, PEER, Default::default()).await;
        let sending = threads.spawn(|| block_on(rig.handle.run(&options, observe, send)));
        peer.manage(1, |_, _| myflowhub_hub());
        for _ in 0..4 {
            let (msg_id, offer) = peer.control();
            let data = json!({"code": 1, "accept": true, "session_id": offer["session_id"]});
            peer.write(Major::Ok, msg_id, Action::WriteResp.encode(&data));
        }
        sending.join().unwrap().unwrap();
    });
}
