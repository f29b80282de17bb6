//! Hands each incoming frame to whatever it is for.

use std::io;
use std::rc::Rc;

use crate::plane::Connection;
use crate::plane::runtime::yield_now;
use crate::server::Server;
use crate::wire::envelope::Envelope;
use crate::wire::file::{Action, Code, Control, Fault, FileMessage};
use crate::wire::{Frame, Header, Major, SubProto};

/// Room for the entries of a survey. Only responses may be larger.
const MAX_MESSAGE_BYTES: usize = 256 << 10;
const MAX_MANAGEMENT_REQUEST_BYTES: usize = 64 << 10;
const MAX_MANAGEMENT_RESPONSE_BYTES: usize = 2 << 20;

/// Reads until the link fails.
pub(super) async fn read_from(server: &Rc<Server>, connection: &Connection) -> io::Error {
    let link = &server.link;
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
            SubProto::MANAGEMENT => handle_management(server, &header, &payload),
            SubProto::AUTH if payload.len() <= MAX_MESSAGE_BYTES => {
                link.requests.handle_auth(&header, &payload);
            }
            SubProto::FILE => match FileMessage::decode(payload) {
                Some(FileMessage::Data(id, chunk)) => link.handle_data(header.source, id, chunk),
                Some(FileMessage::Seal(id, seal)) => link.handle_seal(header.source, id, seal),
                Some(FileMessage::Ack(id, ack)) => link.handle_ack(header.source, id, ack),
                Some(FileMessage::Control(json)) => {
                    handle_control(server, &header, &json);
                    // The task that this woke opens its session before the next frame needs it.
                    yield_now().await;
                }
                None => {}
            },
            _ => {}
        }
    }
}

fn handle_management(server: &Server, header: &Header, payload: &[u8]) {
    let fits = payload.len() <= MAX_MANAGEMENT_RESPONSE_BYTES;
    let Some(Ok(message)) = fits.then(|| Envelope::parse(payload)) else { return };
    if message.action.ends_with("_resp") {
        server.link.requests.handle_management(header, &message);
    } else if header.major == Major::Cmd && payload.len() <= MAX_MANAGEMENT_REQUEST_BYTES {
        server.handle_management(header, &message);
    }
}

fn handle_control(server: &Rc<Server>, header: &Header, json: &[u8]) {
    // Hubs check permission for Cmd frames alone, so no other frame is a request.
    let (link, may_ask) = (&server.link, header.major == Major::Cmd);
    let control = match Control::decode(json) {
        Ok(control) => control,
        Err(fault) if may_ask => {
            return server.handle_request(*header, Action::Read, Err(fault), 0);
        }
        Err(_) => return,
    };
    let small = json.len() <= MAX_MESSAGE_BYTES;
    match control.action() {
        Some(action @ (Action::Read | Action::Write)) if may_ask => {
            let too_long = || Err(Fault::new(Code::INVALID, "the request is too long"));
            let request = if small { control.data() } else { too_long() };
            server.handle_request(*header, action, request, json.len());
        }
        Some(action @ (Action::ReadResp | Action::WriteResp)) => {
            link.requests.handle_response(header, action, &control);
        }
        Some(Action::Abort) if small => {
            if let Ok(abort) = control.data() {
                link.sessions.handle_abort(header.source, abort);
            }
        }
        Some(Action::Pending) if small => {
            if let Ok(pending) = control.data() {
                link.requests.handle_pending(header, pending);
            }
        }
        _ => {}
    }
}
