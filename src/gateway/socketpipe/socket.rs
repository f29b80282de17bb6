//! One WebSocket: the handshake, pings, and the bounded queues to and from its session's thread.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::ws::{Message, WebSocket};
use futures_util::stream::{SplitSink, SplitStream};
use futures_util::{SinkExt, StreamExt};
use tokio::sync::mpsc::{Receiver, Sender, channel};
use tokio::time::timeout;
use tokio_tungstenite::tungstenite;

use super::codec::{self, MAX_DATA_BYTES, Request, Terms};
use super::refusal::{Answer, Reason};
use super::session::Session;
use super::web::Gateway;
use crate::http::ConnectionSlot;

/// Room for a rename of the two longest paths that the fields can hold.
pub const MAX_MESSAGE_BYTES: usize = 192 << 10;
/// In each direction. A client that sends more is read no further for the while.
const QUEUED_MESSAGES: usize = 16;
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);
/// For a client to take one message.
pub const STALL_LIMIT: Duration = Duration::from_secs(60);
/// Closing a socket with unread bytes resets it, and our last message could be lost.
const LINGER: Duration = Duration::from_secs(1);
const MAX_PING_SECONDS: u16 = 300;

type Incoming = SplitStream<WebSocket>;

pub async fn serve_socket(socket: WebSocket, gateway: Arc<Gateway>, slot: ConnectionSlot) {
    let (sink, mut incoming) = socket.split();
    let (replies, outgoing) = channel(QUEUED_MESSAGES);
    let read_loop = async {
        let terms = match handshake(&mut incoming, &gateway, &slot).await {
            Ok(terms) => terms,
            Err(it) => {
                let _ = replies.send(codec::failure(codec::HANDSHAKE_RESPONSE, &it)).await;
                return drop(replies);
            }
        };
        let _ = replies.send(codec::handshake_response(terms)).await;
        let ((requests, queue), slot) = (channel(QUEUED_MESSAGES), slot.clone());
        let answers = replies.clone();
        tokio::task::spawn_blocking(move || {
            run_session(Session::new(&gateway, terms.data_bytes), queue, &answers);
            drop(slot);
        });
        tokio::select! {
            () = read_loop(&mut incoming, terms, &requests, replies) => {}
            () = requests.closed() => {}
        }
    };
    tokio::join!(read_loop, write_loop(sink, outgoing));
    let _ = timeout(LINGER, async { while let Some(Ok(_)) = incoming.next().await {} }).await;
}

fn is_too_long(error: &axum::Error) -> bool {
    let cause = error.source().and_then(|cause| cause.downcast_ref());
    matches!(cause, Some(tungstenite::Error::Capacity(_)))
}

/// `None` once the client has gone.
async fn next(incoming: &mut Incoming) -> Option<Answer<Request>> {
    loop {
        return Some(match incoming.next().await? {
            Ok(Message::Binary(bytes)) => Request::decode(bytes),
            Ok(Message::Text(_)) => Err(Reason::Protocol.because("messages must be binary")),
            Ok(Message::Close(_)) => return None,
            Ok(_) => continue,
            Err(error) if is_too_long(&error) => {
                let text = format!("a message may have {MAX_MESSAGE_BYTES} bytes at most");
                Err(Reason::TooLarge.because(text))
            }
            Err(_) => return None,
        });
    }
}

async fn handshake(
    incoming: &mut Incoming,
    gateway: &Gateway,
    slot: &ConnectionSlot,
) -> Answer<Terms> {
    let first = timeout(HANDSHAKE_LIMIT, next(incoming)).await.ok().flatten();
    let Some(Request::Handshake { major, files, terms, token }) = first.transpose()? else {
        return Err(Reason::WrongState.because("the first message must be a handshake"));
    };
    if major != 1 {
        return Err(Reason::Version.because("this server speaks SocketPipe 1.0"));
    }
    gateway.admit(&token, slot).await?;
    if !files {
        return Err(Reason::NotAllowed.because("only file transfer is served; set flag bit 4"));
    }
    let seconds = |asked: u16, usual| if asked == 0 { usual } else { asked.min(MAX_PING_SECONDS) };
    Ok(Terms {
        ping_seconds: seconds(terms.ping_seconds, 30),
        timeout_seconds: seconds(terms.timeout_seconds, 10),
        data_bytes: match terms.data_bytes {
            asked @ 1..MAX_DATA_BYTES => asked,
            _ => MAX_DATA_BYTES,
        },
    })
}

/// A ping is answered here, so that it need not wait for a slow request.
async fn read_loop(
    incoming: &mut Incoming,
    terms: Terms,
    requests: &Sender<Answer<Request>>,
    replies: Sender<Vec<u8>>,
) {
    let mut pinged = false;
    loop {
        let seconds = if pinged { terms.timeout_seconds } else { terms.ping_seconds };
        let heard = timeout(Duration::from_secs(seconds.into()), next(incoming)).await;
        let pinged_before = std::mem::replace(&mut pinged, heard.is_err());
        let goes_on = match heard {
            Err(_) if pinged_before => false,
            Err(_) => replies.send(codec::message(codec::PING, 0, &[])).await.is_ok(),
            Ok(None) => false,
            Ok(Some(Ok(Request::Pong | Request::TerminalControl))) => true,
            Ok(Some(Ok(Request::Ping(payload)))) => {
                replies.send(codec::message(codec::PONG, 0, &[&payload])).await.is_ok()
            }
            Ok(Some(request)) => requests.send(request).await.is_ok(),
        };
        if !goes_on {
            return;
        }
    }
}

async fn write_loop(mut sink: SplitSink<WebSocket, Message>, mut outgoing: Receiver<Vec<u8>>) {
    while let Some(reply) = outgoing.recv().await {
        let write = async {
            sink.feed(Message::Binary(reply.into())).await?;
            if outgoing.is_empty() { sink.flush().await } else { Ok(()) }
        };
        if !matches!(timeout(STALL_LIMIT, write).await, Ok(Ok(()))) {
            return;
        }
    }
    let _ = timeout(LINGER, sink.close()).await;
}

fn run_session(
    mut session: Session,
    mut queue: Receiver<Answer<Request>>,
    replies: &Sender<Vec<u8>>,
) {
    while let Some(request) = queue.blocking_recv() {
        let answer = session.answer(request);
        let is_last = answer.is_err();
        let (Ok(reply) | Err(reply)) = answer;
        // A long listing counts as a whole queue.
        if reply.len() > MAX_MESSAGE_BYTES {
            let _ =
                tokio::runtime::Handle::current().block_on(replies.reserve_many(QUEUED_MESSAGES));
        }
        if replies.blocking_send(reply).is_err() || is_last {
            return;
        }
    }
}
