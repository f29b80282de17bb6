//! Hands each incoming frame to whatever it is for.

use std::io;
use std::rc::Rc;

use super::link::Link;
use super::{management, serve};
use crate::plane::Connection;
use crate::plane::runtime::yield_now;
use crate::wire::file::{Action, Code, Control, Fault, FileMessage};
use crate::wire::{Frame, Header, Major, SubProto};

/// Room for the entries of a survey. Only responses may be larger.
const MAX_MESSAGE_BYTES: usize = 256 << 10;

/// Reads until the link fails.
pub(super) async fn read_from(link: &Rc<Link>, connection: &Connection) -> io::Error {
    loop {
        link.unwritten.wait_for_room().await;
        let Frame { header, payload } = match connection.recv().await {
            Ok(frame) => frame,
            Err(error) => return error,
        };
        if header.target != link.node {
            continue;
        }
        match header.sub {
            SubProto::MANAGEMENT => management::handle(link, &header, &payload),
            SubProto::AUTH if payload.len() <= MAX_MESSAGE_BYTES => {
                link.calls.handle_auth(&header, &payload);
            }
            SubProto::FILE => match FileMessage::decode(payload) {
                Some(FileMessage::Data(id, chunk)) => link.handle_data(header.source, id, chunk),
                Some(FileMessage::Seal(id, seal)) => link.handle_seal(header.source, id, seal),
                Some(FileMessage::Ack(id, ack)) => link.handle_ack(header.source, id, ack),
                Some(FileMessage::Control(json)) => {
                    handle_control(link, &header, &json);
                    // The task that this woke opens its session before the next frame needs it.
                    yield_now().await;
                }
                None => {}
            },
            _ => {}
        }
    }
}

fn handle_control(link: &Rc<Link>, header: &Header, json: &[u8]) {
    // Hubs check permission for Cmd frames alone, so no other frame is a request.
    let may_ask = header.major == Major::Cmd;
    let control = match Control::decode(json) {
        Ok(control) => control,
        Err(fault) if may_ask => return serve::start(link, *header, Action::Read, Err(fault), 0),
        Err(_) => return,
    };
    let small = json.len() <= MAX_MESSAGE_BYTES;
    match control.action() {
        Some(action @ (Action::Read | Action::Write)) if may_ask => {
            let too_long = || Err(Fault::new(Code::INVALID, "the request is too long"));
            let request = if small { control.data() } else { too_long() };
            serve::start(link, *header, action, request, json.len());
        }
        Some(action @ (Action::ReadResp | Action::WriteResp)) => {
            link.calls.handle_response(header, action, &control);
        }
        Some(Action::Abort) if small => {
            if let Ok(abort) = control.data() {
                link.sessions.handle_abort(header.source, abort);
            }
        }
        Some(Action::Pending) if small => {
            if let Ok(pending) = control.data() {
                link.calls.handle_pending(header, pending);
            }
        }
        _ => {}
    }
}
