//! Answering management requests: who we are, and that we are there.

use super::Server;
use crate::wire::Header;
use crate::wire::envelope::{self, Envelope};
use crate::wire::file::{Base64, Code};
use crate::wire::management::{NODE_ECHO, NODE_INFO, Request, Response};

impl Server {
    pub fn handle_management(&self, header: &Header, message: &Envelope) {
        let link = &self.link;
        let invalid = |cause| Response::failure(Code::INVALID.0.cast_unsigned(), cause);
        let response = match (message.action.as_str(), message.data::<Request>()) {
            // The silence of a node that is stopping lets its successor have the number.
            (NODE_ECHO, _) if link.check().is_err() => return,
            (_, Err(_)) => invalid("malformed request"),
            (NODE_ECHO, Ok(request)) => Response { echo: request.message, ..Response::ok() },
            (NODE_INFO, Ok(Request { hello, .. })) if !hello.0.is_empty() => {
                match link.accept_hello(header.source, &hello.0) {
                    Ok(reply) => Response { reply: Base64(reply), ..Response::ok() },
                    Err(fault) => Response::failure(fault.code.0.cast_unsigned(), fault.cause),
                }
            }
            (NODE_INFO, _) => Response { items: link.own_info.0.clone(), ..Response::ok() },
            _ => invalid("a node does not serve this action"),
        };
        let payload = envelope::encode(&envelope::response_to(&message.action), &response);
        link.outbox.message(header.reply(link.node), payload.into());
    }
}
