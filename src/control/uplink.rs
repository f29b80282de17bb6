//! The thread that dials a hub's parent, again whenever the link is lost.

use std::time::Instant;

use crossbeam_channel::{Receiver, Sender};

use crate::dial::{Address, Backoff, Dialer, Joined};
use crate::error::{Error, ErrorKind, Result};
use crate::plane::runtime::spawn_thread;
use crate::wire::auth::Reply;
use crate::wire::printable;
use crate::wire::tree::{Ancestor, TreePosition};

pub(super) enum UplinkEvent {
    /// The hubs that the parent has, or wants, above it.
    Ancestors(Vec<Ancestor>),
    Joined(Box<Joined>, Box<Reply>, Address),
}

/// The thread ends once this is dropped.
pub struct Uplink {
    pub(super) events: Receiver<UplinkEvent>,
    lost: Sender<()>,
}

impl Uplink {
    /// `duplicate` hears each time that another process turns out to have this hub's identity.
    pub fn start(dialer: Dialer, own: Ancestor, duplicate: Sender<Error>) -> Result<Self> {
        let ((tell, events), (lost, losses)) =
            (crossbeam_channel::bounded(1), crossbeam_channel::bounded(1));
        spawn_thread("uplink", move || keep_dialling(&dialer, &own, &tell, &losses, &duplicate))?;
        Ok(Self { events, lost })
    }

    pub(super) fn dial_again(&self) {
        let _ = self.lost.try_send(());
    }
}

fn keep_dialling(
    dialer: &Dialer,
    own: &Ancestor,
    tell: &Sender<UplinkEvent>,
    losses: &Receiver<()>,
    duplicate: &Sender<Error>,
) {
    let (mut backoff, mut last_error) = (Backoff::default(), String::new());
    let check_position = |position: &TreePosition| {
        let above = position.line.iter().take_while(|hub| *hub != own);
        let _ = tell.send(UplinkEvent::Ancestors(above.cloned().collect()));
        check_for_loop(own, position)
    };
    loop {
        match dialer
            .check_for_duplicate(&backoff)
            .and_then(|()| dialer.join_as_hub(&check_position))
        {
            Ok((joined, reply, address)) => {
                let since = Instant::now();
                if tell.send(UplinkEvent::Joined(joined.into(), reply.into(), address)).is_err()
                    || losses.recv().is_err()
                {
                    return;
                }
                backoff.held_for(since.elapsed());
                last_error.clear();
            }
            Err(error) => {
                if std::mem::replace(&mut last_error, error.to_string()) != last_error {
                    tracing::warn!("cannot join a parent yet: {error}");
                }
                if error.kind() == ErrorKind::Conflict {
                    let _ = duplicate.try_send(error);
                }
            }
        }
        if losses.recv_timeout(backoff.pause()).is_err_and(|end| end.is_disconnected()) {
            return;
        }
    }
}

/// Fails if `own` is among the hubs above its parent.
pub(super) fn check_for_loop(own: &Ancestor, parent: &TreePosition) -> Result<()> {
    let Some(end) = parent.line.iter().position(|hub| hub == own) else { return Ok(()) };
    let names = [own].into_iter().chain(&parent.line[..=end]).map(|hub| printable(&hub.name));
    let names = names.collect::<Vec<_>>().join(" -> ");
    let message = format!("the hubs would form a loop, {names}; start one without --parent");
    Err(Error::new(ErrorKind::Denied, message))
}
