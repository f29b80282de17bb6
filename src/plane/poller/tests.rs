use std::io::{ErrorKind, Read, Write as _};
use std::net::{TcpListener, TcpStream};

use super::*;

/// epoll, and the ring with each set of features.
fn pollers() -> impl Iterator<Item = Poller> {
    let ring = |bits: u8| {
        let [defer_taskrun, multishot_poll, multishot_recv] = [1, 2, 4].map(|bit| bits & bit != 0);
        (Io::Auto, UringFeatures { defer_taskrun, multishot_poll, multishot_recv })
    };
    let all = (0..8).map(ring).chain([(Io::Epoll, UringFeatures::default())]);
    all.map(|(io, features)| Poller::new(io, features).unwrap())
}

fn connected(poller: &mut Poller, token: Token) -> (Arc<TcpStream>, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let far = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let near = Arc::new(listener.accept().unwrap().0);
    near.set_nonblocking(true).and_then(|()| far.set_nodelay(true)).unwrap();
    poller.add(token, near.clone()).unwrap();
    (near, far)
}

fn next(poller: &mut Poller) -> (Token, Event) {
    loop {
        match poller.next_event() {
            Some(event) => return event,
            None => poller.wait(true),
        }
    }
}

#[test]
fn no_byte_is_lost_or_reordered_whoever_reads_and_however_often_that_changes() {
    let mut random = fastrand::Rng::with_seed(1);
    let sent: Vec<u8> = (0..3 << 20).map(|_| random.u8(..)).collect();
    for mut poller in pollers() {
        let (near, mut far) = connected(&mut poller, 7);
        let (mut received, mut pieces) = (Vec::new(), random.fork());
        std::thread::scope(|scope| {
            let mut rest = &sent[..];
            scope.spawn(move || {
                while !rest.is_empty() {
                    let most = 1 << pieces.usize(..18);
                    let piece = rest.split_off(..most.min(rest.len())).unwrap();
                    far.write_all(piece).unwrap();
                }
            });
            let mut event = Event::Readable { ended: false };
            loop {
                match event {
                    Event::Received(bytes) => received.extend(bytes),
                    Event::Readable { .. } => match (&*near).read_to_end(&mut received) {
                        Ok(_) => break,
                        Err(cause) => {
                            assert_eq!(cause.kind(), ErrorKind::WouldBlock);
                            poller.watch_reads(7, random.bool());
                        }
                    },
                    Event::Writable => {}
                    Event::Removed => {
                        poller.add(7, near.clone()).unwrap();
                        event = Event::Readable { ended: false };
                        continue;
                    }
                }
                match random.u8(..16) {
                    0 => poller.remove(7),
                    1 => poller.stop_receiving(7),
                    _ => {}
                }
                event = next(&mut poller).1;
            }
        });
        assert!(received == sent, "{} {}", poller.io(), poller.features());
    }
}

#[test]
fn more_sources_than_buffers_or_entries_are_all_heard() {
    const SOURCES: Token = 300;
    for mut poller in pollers() {
        let mut ends: Vec<_> = (0..SOURCES).map(|token| connected(&mut poller, token)).collect();
        for (token, (_, far)) in (0..).zip(&mut ends) {
            poller.watch_reads(token, true);
            far.write_all(&Token::to_be_bytes(token)).unwrap();
        }
        let mut writes = Vec::new();
        while writes.len() < ends.len() {
            let (token, event) = next(&mut poller);
            let mut bytes = Vec::new();
            match event {
                Event::Received(received) => bytes.extend(received),
                Event::Readable { .. } => drop((&*ends[token as usize].0).read_to_end(&mut bytes)),
                _ => {}
            }
            writes.extend((!bytes.is_empty()).then(|| Write::new(token, bytes.into())));
        }
        poller.send_all(&mut writes);
        assert!(writes.iter().all(|write| write.outcome == Ok(8)));
        for (token, (_, far)) in (0..).zip(&mut ends) {
            let mut echo = [0; 8];
            far.read_exact(&mut echo).unwrap();
            assert_eq!(Token::from_be_bytes(echo), token);
        }
    }
}

#[test]
fn a_full_socket_holds_up_no_other_write_and_is_reported_once_it_has_room() {
    for mut poller in pollers() {
        let [(_, mut slow), (_, _quick)] = [0, 1].map(|token| connected(&mut poller, token));
        let (block, mut written) = (Bytes::from(vec![0; 1 << 20]), 0);
        loop {
            let mut writes = [Write::new(0, block.clone()), Write::new(1, block.slice(..1))];
            poller.send_all(&mut writes);
            assert_eq!(writes[1].outcome, Ok(1));
            match writes[0].outcome {
                Ok(count) => written += count as u64,
                Err(cause) => break assert_eq!(cause, rustix::io::Errno::AGAIN),
            }
        }
        assert!(block.is_unique());
        poller.watch_writes(0);
        io::copy(&mut (&mut slow).take(written), &mut io::sink()).unwrap();
        while next(&mut poller) != (0, Event::Writable) {}
    }
}

#[test]
fn a_full_socket_whose_peer_has_half_closed_is_not_reported_again_and_again() {
    for mut poller in pollers() {
        let (near, far) = connected(&mut poller, 0);
        far.shutdown(std::net::Shutdown::Write).unwrap();
        let mut reports = 0;
        for _ in 0..100 {
            while (&*near).write(&[0; 64 << 10]).is_ok() {}
            poller.watch_writes(0);
            poller.wait(false);
            let events = std::iter::from_fn(|| poller.next_event());
            reports += events.filter(|event| *event == (0, Event::Writable)).count();
        }
        assert!(reports < 50, "{reports}");
    }
}

#[test]
fn a_source_is_held_until_it_is_reported_removed_or_the_poller_is_gone() {
    for mut poller in pollers() {
        let [(first, _a), (second, _b)] = [0, 1].map(|token| connected(&mut poller, token));
        [0, 1].into_iter().for_each(|token| poller.watch_reads(token, true));
        poller.remove(0);
        while next(&mut poller) != (0, Event::Removed) {}
        assert_eq!([&first, &second].map(Arc::strong_count), [1, 2]);
        drop(poller);
        assert_eq!(Arc::strong_count(&second), 1);
    }
}
