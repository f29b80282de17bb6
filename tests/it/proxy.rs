//! A TCP proxy in this process, to put a bad network between a dialler and its hub.
//!
//! Rates, delays and counts are for all connections. Faults strike the connections that are open
//! when they are called for, so the dialler's next one works.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use crate::rig::wait_for;

const READ_BYTES: usize = 64 << 10;
/// Reads that may be under way in one direction: with a delay, this bounds the rate.
const READS_IN_FLIGHT: usize = 256;
/// A limited rate is dealt out in this many slices a second.
const SLICES: u64 = 100;
/// Where [`Proxy::damage`] strikes. Its first byte occurs in it only once.
pub const MARK: &[u8] = b"<damage this>";

#[derive(Debug, Clone, Copy)]
pub enum Way {
    /// From the dialler to the hub.
    Up,
    Down,
}

/// The index of a socket, and of the way that starts at it.
#[derive(Debug, Clone, Copy)]
pub enum Side {
    Dialler,
    Hub,
}

/// Dropping it closes its listener and every connection.
pub struct Proxy {
    listening: SocketAddr,
    address: String,
    shared: Arc<Shared>,
}

#[derive(Default)]
struct Shared {
    pairs: Mutex<Vec<Arc<Pair>>>,
    ways: [Flow; 2],
    delay: Mutex<Duration>,
    only_tls: AtomicBool,
    stopped: AtomicBool,
}

#[derive(Default)]
struct Flow {
    bytes: AtomicU64,
    /// Bytes a second on each connection, or 0 for no limit.
    rate: AtomicU64,
    /// The value of `bytes` at which to cut.
    cut_at: Mutex<Option<u64>>,
    /// How many more marks to damage.
    damages: AtomicU64,
}

struct Pair {
    sockets: [TcpStream; 2],
    frozen: AtomicBool,
}

impl Proxy {
    /// `hub` is an address as `--hub` takes it, with an IP address for its host.
    pub fn to(hub: &str) -> Self {
        let target: SocketAddr = hub.split('/').find_map(|part| part.parse().ok()).unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (listening, shared) = (listener.local_addr().unwrap(), Arc::<Shared>::default());
        let theirs = shared.clone();
        thread::spawn(move || {
            for dialler in listener.incoming().take_while(|_| !theirs.stopped.load(SeqCst)) {
                let is_tls = |dialler: &TcpStream| {
                    let mut first = [0];
                    dialler.peek(&mut first).is_ok() && first == [22]
                };
                let dialler = dialler.ok().filter(|it| !theirs.only_tls.load(SeqCst) || is_tls(it));
                if let Some(dialler) = dialler
                    && let Ok(hub) = TcpStream::connect(target)
                {
                    theirs.join([dialler, hub]);
                }
            }
        });
        let address = hub.replace(&target.to_string(), &listening.to_string());
        Self { listening, address, shared }
    }

    /// What to dial in place of the hub.
    pub fn address(&self) -> &str {
        &self.address
    }

    /// How many there have been.
    pub fn connections(&self) -> usize {
        self.shared.pairs.lock().unwrap().len()
    }

    /// How many have been passed on.
    pub fn bytes(&self, way: Way) -> u64 {
        self.shared.ways[way as usize].bytes.load(SeqCst)
    }

    /// 0 lifts the limit.
    pub fn limit(&self, way: Way, bytes_per_second: u64) {
        self.shared.ways[way as usize].rate.store(bytes_per_second, SeqCst);
    }

    /// Each way, so a round trip takes twice as long.
    pub fn delay(&self, time: Duration) {
        *self.shared.delay.lock().unwrap() = time;
    }

    /// Passes on nothing more, not even a close, until [`Self::thaw`].
    pub fn freeze(&self) {
        self.shared.each(|pair| pair.frozen.store(true, SeqCst));
    }

    pub fn thaw(&self) {
        self.shared.each(|pair| pair.frozen.store(false, SeqCst));
    }

    /// Closes the connection to one side. The other is told nothing until [`Self::thaw`].
    pub fn close(&self, side: Side) {
        self.freeze();
        self.shared.each(|pair| drop(pair.sockets[side as usize].shutdown(Shutdown::Both)));
    }

    pub fn cut(&self) {
        self.shared.each(Pair::cut);
    }

    /// The first is a dialler's link, and the others are its data connections.
    pub fn cut_all_but_first(&self) {
        self.shared.pairs.lock().unwrap().iter().skip(1).for_each(|pair| pair.cut());
    }

    /// As a firewall does that closes whatever does not start like TLS.
    pub fn pass_only_tls(&self) {
        self.shared.only_tls.store(true, SeqCst);
    }

    /// Changes one byte in each of the next `times` [`MARK`]s that pass.
    pub fn damage(&self, way: Way, times: u64) {
        self.shared.ways[way as usize].damages.store(times, SeqCst);
    }

    /// Cuts, once, the connection that passes on exactly `bytes` more.
    pub fn cut_after(&self, way: Way, bytes: u64) {
        *self.shared.ways[way as usize].cut_at.lock().unwrap() = Some(self.bytes(way) + bytes);
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.shared.stopped.store(true, SeqCst);
        // Wakes the listener.
        let _ = TcpStream::connect(self.listening);
        self.cut();
    }
}

impl Pair {
    fn cut(&self) {
        self.sockets.iter().for_each(|socket| drop(socket.shutdown(Shutdown::Both)));
        self.frozen.store(false, SeqCst);
    }
}

impl Shared {
    fn each(&self, act: impl Fn(&Pair)) {
        self.pairs.lock().unwrap().iter().for_each(|pair| act(pair));
    }

    fn join(self: &Arc<Self>, sockets: [TcpStream; 2]) {
        sockets.iter().for_each(|socket| drop(socket.set_nodelay(true)));
        let pair = Arc::new(Pair { sockets, frozen: false.into() });
        self.pairs.lock().unwrap().push(pair.clone());
        for from in 0..2 {
            let (reads, in_flight) = mpsc::sync_channel(READS_IN_FLIGHT);
            let (shared, reader, writer) = (self.clone(), pair.clone(), pair.clone());
            let damaging = self.clone();
            thread::spawn(move || {
                let (mut buffer, mut matched) = (vec![0; READ_BYTES], 0);
                loop {
                    // An empty read stands for the end.
                    let count = (&reader.sockets[from]).read(&mut buffer).unwrap_or(0);
                    damaging.ways[from].damage(&mut buffer[..count], &mut matched);
                    let sent = reads.send((Instant::now(), buffer[..count].to_vec()));
                    if count == 0 || sent.is_err() {
                        return;
                    }
                }
            });
            thread::spawn(move || {
                in_flight.iter().all(|(when, bytes)| shared.pass_on(&writer, from, when, &bytes));
                writer.cut();
            });
        }
    }

    /// Gives whether the connection goes on.
    fn pass_on(&self, pair: &Pair, from: usize, read_at: Instant, mut bytes: &[u8]) -> bool {
        let (flow, delay) = (&self.ways[from], *self.delay.lock().unwrap());
        thread::sleep(delay.saturating_sub(read_at.elapsed()));
        loop {
            while pair.frozen.load(SeqCst) {
                thread::sleep(Duration::from_millis(10));
            }
            let rate = flow.rate.load(SeqCst);
            let slice = if rate == 0 { u64::MAX } else { rate.div_ceil(SLICES) };
            let (count, last) = flow.take(slice.min(bytes.len() as u64));
            let (now, later) = bytes.split_at(count as usize);
            if (&pair.sockets[1 - from]).write_all(now).is_err() || last || now.is_empty() {
                return false;
            }
            if rate > 0 {
                thread::sleep(Duration::from_secs_f64(count as f64 / rate as f64));
            }
            if later.is_empty() {
                return true;
            }
            bytes = later;
        }
    }
}

impl Flow {
    /// `matched` is how much of a mark the earlier bytes ended in.
    fn damage(&self, bytes: &mut [u8], matched: &mut usize) {
        if self.damages.load(SeqCst) == 0 {
            return;
        }
        for byte in bytes {
            *matched =
                if *byte == MARK[*matched] { *matched + 1 } else { (*byte == MARK[0]).into() };
            if *matched == MARK.len() {
                *matched = 0;
                *byte ^= u8::from(
                    self.damages.fetch_update(SeqCst, SeqCst, |it| it.checked_sub(1)).is_ok(),
                );
            }
        }
    }

    /// Counts up to `wanted` bytes as passed on, and says whether the cut follows them.
    fn take(&self, wanted: u64) -> (u64, bool) {
        let (mut cut_at, passed) = (self.cut_at.lock().unwrap(), self.bytes.load(SeqCst));
        let cut = cut_at.take_if(|at| *at <= passed + wanted);
        let count = cut.map_or(wanted, |at| at.saturating_sub(passed));
        self.bytes.fetch_add(count, SeqCst);
        (count, cut.is_some())
    }
}

#[test]
fn the_proxy_delays_counts_and_cuts_as_it_is_told() {
    let hub = TcpListener::bind("127.0.0.1:0").unwrap();
    let proxy = Proxy::to(&hub.local_addr().unwrap().to_string());
    let mut near = TcpStream::connect(proxy.address()).unwrap();
    let (mut far, delay, since) =
        (hub.accept().unwrap().0, Duration::from_millis(50), Instant::now());
    proxy.delay(delay);
    proxy.limit(Way::Up, 1000);
    proxy.cut_after(Way::Up, 25);
    near.write_all(&[7; 100]).unwrap();
    assert_eq!(far.read_to_end(&mut Vec::new()).unwrap(), 25);
    assert!(since.elapsed() >= delay);
    assert_eq!((proxy.bytes(Way::Up), proxy.bytes(Way::Down)), (25, 0));

    for (side, number) in [(Side::Hub, 2), (Side::Dialler, 3)] {
        let ends = [TcpStream::connect(proxy.address()).unwrap(), hub.accept().unwrap().0];
        let (mut closed, mut other) = (&ends[side as usize], &ends[1 - side as usize]);
        wait_for("the connection", || proxy.connections() == number);
        proxy.close(side);
        assert_eq!(closed.read(&mut [0]).unwrap(), 0);
        other.set_read_timeout(Some(delay * 2)).unwrap();
        assert!(other.read(&mut [0]).is_err());
        proxy.thaw();
        other.set_read_timeout(None).unwrap();
        assert_eq!(other.read(&mut [0]).unwrap(), 0);
    }
}
