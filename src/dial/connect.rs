//! Opening a TCP connection to whichever of a name's addresses answers first (RFC 8305).

use std::collections::VecDeque;
use std::io;
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use socket2::Socket;

use crate::plane::tcp_socket;

/// The RFC's Connection Attempt Delay.
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);
const CANCEL_INTERVAL: Duration = Duration::from_millis(100);

/// Starts one attempt after another, each as soon as the last has failed or has had
/// [`ATTEMPT_DELAY`], and gives each `limit`. It fails with `Interrupted` once `is_cancelled`.
/// The stream blocks. `pace_loopback` is as for [`tcp_socket`].
pub fn connect(
    addresses: &[SocketAddr],
    limit: Duration,
    pace_loopback: bool,
    is_cancelled: impl Fn() -> bool,
) -> io::Result<TcpStream> {
    let (mut untried, mut next_at) = (interleave(addresses), Instant::now());
    let mut attempts: Vec<(Socket, Instant)> = Vec::new();
    let mut failure = io::Error::other("the name has no address");
    while !(untried.is_empty() && attempts.is_empty()) {
        let now = Instant::now();
        if is_cancelled() {
            return Err(io::ErrorKind::Interrupted.into());
        } else if now >= next_at
            && let Some(address) = untried.pop_front()
        {
            match start(address, pace_loopback) {
                Ok(socket) => {
                    attempts.push((socket, now + limit));
                    next_at = now + ATTEMPT_DELAY;
                }
                Err(error) => failure = more_informative(failure, error),
            }
            continue;
        }
        let until = if untried.is_empty() { now + CANCEL_INTERVAL } else { next_at };
        let outcome = match first_finished(&attempts, (until - now).min(CANCEL_INTERVAL))? {
            Some(index) => finish(attempts.remove(index).0),
            None if attempts.first().is_some_and(|(_, due)| *due <= now) => {
                attempts.remove(0);
                Err(Errno::TIMEDOUT.into())
            }
            None => continue,
        };
        match outcome {
            Ok(stream) => return Ok(stream),
            Err(error) => (failure, next_at) = (more_informative(failure, error), now),
        }
    }
    Err(failure)
}

/// The two families in turns, beginning with the one that the resolver put first.
fn interleave(addresses: &[SocketAddr]) -> VecDeque<SocketAddr> {
    let (first, other): (Vec<SocketAddr>, Vec<_>) =
        addresses.iter().partition(|it| it.is_ipv6() == addresses[0].is_ipv6());
    (0..addresses.len()).flat_map(|at| [first.get(at), other.get(at)]).flatten().copied().collect()
}

/// A refusal shows that the host is there, which says more than another address's lack of a route.
fn more_informative(earlier: io::Error, later: io::Error) -> io::Error {
    if earlier.kind() == io::ErrorKind::ConnectionRefused { earlier } else { later }
}

fn start(address: SocketAddr, pace_loopback: bool) -> io::Result<Socket> {
    let socket = tcp_socket(address, pace_loopback)?;
    socket.set_nonblocking(true)?;
    match rustix::net::connect(&socket, &address) {
        Ok(()) | Err(Errno::INPROGRESS) => Ok(socket),
        Err(error) => Err(error.into()),
    }
}

fn first_finished(attempts: &[(Socket, Instant)], wait: Duration) -> io::Result<Option<usize>> {
    let mut polled: Vec<_> = attempts.iter().map(|it| PollFd::new(&it.0, PollFlags::OUT)).collect();
    match poll(&mut polled, Some(&Timespec::try_from(wait).unwrap_or_default())) {
        Ok(_) | Err(Errno::INTR) => Ok(polled.iter().position(|it| !it.revents().is_empty())),
        Err(error) => Err(error.into()),
    }
}

fn finish(socket: Socket) -> io::Result<TcpStream> {
    socket.take_error()?.map_or(Ok(()), Err)?;
    socket.set_nonblocking(false).map(|()| socket.into())
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::*;

    /// A listener whose backlog is full drops each SYN, as a dead route does.
    fn silent() -> (SocketAddr, TcpListener, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        rustix::net::listen(&listener, 0).unwrap();
        (address, listener, TcpStream::connect(address).unwrap())
    }

    fn refusing() -> (SocketAddr, Socket) {
        let any: SocketAddr = ([127, 0, 0, 1], 0).into();
        let socket = tcp_socket(any, true).unwrap();
        socket.bind(&any.into()).unwrap();
        (socket.local_addr().unwrap().as_socket().unwrap(), socket)
    }

    #[test]
    fn a_live_address_is_reached_while_silent_ones_are_still_being_tried() {
        let (dead, closed, live) =
            (silent(), refusing(), TcpListener::bind("127.0.0.1:0").unwrap());
        let addresses = [dead.0, closed.0, dead.0, live.local_addr().unwrap()];
        let (limit, started) = (Duration::from_secs(3600), Instant::now());
        let stream = connect(&addresses, limit, true, || started.elapsed().as_secs() > 30);
        assert_eq!(stream.unwrap().peer_addr().unwrap(), addresses[3]);
    }

    #[test]
    fn a_refusal_is_reported_rather_than_a_time_out() {
        let (dead, closed) = (silent(), refusing());
        let failure = |addresses: &[_]| {
            connect(addresses, Duration::from_millis(50), true, || false).unwrap_err().kind()
        };
        assert_eq!(failure(&[dead.0]), io::ErrorKind::TimedOut);
        assert_eq!(failure(&[closed.0, dead.0]), io::ErrorKind::ConnectionRefused);
        assert_eq!(failure(&[]), io::ErrorKind::Other);
    }

    #[test]
    fn the_families_take_turns() {
        let [a, b, c, x] =
            ["[::1]:1", "[::1]:2", "[::1]:3", "127.0.0.1:1"].map(|it| it.parse().unwrap());
        assert_eq!(interleave(&[a, b, c, x]), [a, x, b, c]);
        assert_eq!(interleave(&[x, a, b]), [x, a, b]);
    }
}
