//! Publishes 1 KiB messages through a fleximq broker or NATS, and prints how many a second reach
//! every subscriber.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use clap::Parser;

const PAYLOAD_BYTES: usize = 1024;
/// Messages in one write.
const BATCH: usize = 64;
/// How far the publisher may be ahead. Both brokers drop a subscriber that lags much more.
const WINDOW: usize = 4096;
const WARM_UP: Duration = Duration::from_millis(300);
const MEASURED: Duration = Duration::from_millis(1200);

#[derive(Parser)]
struct Args {
    address: String,
    subscribers: usize,
    /// Messages take turns among this many topics, all subscribed to
    #[arg(value_parser = clap::value_parser!(u8).range(1..=9))]
    topics: u8,
    #[arg(long)]
    nats: bool,
}

struct Peer {
    socket: BufReader<TcpStream>,
    /// `None` with NATS.
    id: Option<[u8; 4]>,
}

fn fleximq(kind: u8, id: [u8; 4], header: &[u8], payload: &[u8]) -> Vec<u8> {
    let lengths = ((header.len() as u32).to_be_bytes(), (payload.len() as u64).to_be_bytes());
    [&[1, kind][..], &id, &[0; 16], &lengths.0, header, &lengths.1, payload].concat()
}

fn topic_header(topic: u8) -> Vec<u8> {
    [&b"\x81\xa5topic\xa1"[..], &[b'0' + topic]].concat()
}

impl Peer {
    /// Returns once it subscribes to the first `topics` topics.
    fn join(args: &Args, topics: u8) -> io::Result<Self> {
        let mut peer =
            Self { socket: BufReader::new(TcpStream::connect(&args.address)?), id: None };
        peer.socket.get_ref().set_nodelay(true)?;
        if args.nats {
            let subscriptions: String =
                (0..topics).map(|it| format!("SUB {it} {it}\r\n")).collect();
            peer.send(
                format!("CONNECT {{\"verbose\":false}}\r\n{subscriptions}PING\r\n").as_bytes(),
            )?;
            let mut lines = peer.socket.by_ref().lines().map_while(Result::ok);
            lines.find(|line| line == "PONG").ok_or(io::ErrorKind::UnexpectedEof)?;
            return Ok(peer);
        }
        let id = peer.ask(&fleximq(0, [0; 4], &[], &[]))?;
        (0..topics).try_for_each(|it| peer.send(&fleximq(6, id, &topic_header(it), &[])))?;
        peer.ask(&fleximq(8, id, b"\x81\xa9keepalive\x81\xa9timestamp\x01", &[]))?;
        Ok(Self { id: Some(id), ..peer })
    }

    fn send(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.socket.get_mut().write_all(bytes)
    }

    /// Gives the ClientID of the answer, which has no payload.
    fn ask(&mut self, message: &[u8]) -> io::Result<[u8; 4]> {
        let mut base = [0; 26];
        self.send(message).and_then(|()| self.socket.read_exact(&mut base))?;
        self.socket.read_exact(&mut vec![0; usize::from(base[25]) + 8])?;
        Ok([base[2], base[3], base[4], base[5]])
    }

    fn publication(&self, topic: u8) -> Vec<u8> {
        let payload = [&b"\xc5\x03\xfd"[..], &[7; PAYLOAD_BYTES - 3]].concat();
        match self.id {
            Some(id) => fleximq(5, id, &topic_header(topic), &payload),
            None => {
                [format!("PUB {topic} {PAYLOAD_BYTES}\r\n").as_bytes(), &payload, b"\r\n"].concat()
            }
        }
    }

    /// All messages have one size, so counting bytes counts them.
    fn count(mut self, messages: &AtomicUsize) {
        // NATS adds the subscription's number, and a space.
        let size = self.publication(0).len() + self.id.map_or(2, |_| 0);
        let (mut buffer, mut bytes) = (vec![0; 256 << 10], 0);
        while let Ok(count @ 1..) = self.socket.read(&mut buffer) {
            bytes += count;
            messages.store(bytes / size, Relaxed);
        }
        eprintln!("a subscriber was dropped");
        std::process::exit(1);
    }
}

fn main() -> io::Result<()> {
    let args = Args::parse();
    let mut counts = Vec::new();
    for _ in 0..args.subscribers {
        let (peer, count) = (Peer::join(&args, args.topics)?, Arc::new(AtomicUsize::new(0)));
        counts.push(count.clone());
        thread::spawn(move || peer.count(&count));
    }
    let delivered = || counts.iter().map(|count| count.load(Relaxed)).min().unwrap_or(0);
    let mut publisher = Peer::join(&args, 0)?;
    let batch: Vec<_> =
        (0..BATCH as u8).flat_map(|it| publisher.publication(it % args.topics)).collect();
    let mut sent = 0;
    let mut rate_over = |time: Duration| {
        let (started, before) = (Instant::now(), delivered());
        while started.elapsed() < time {
            if sent < delivered() + WINDOW {
                publisher.send(&batch)?;
                sent += BATCH;
            } else {
                thread::sleep(Duration::from_micros(100));
            }
        }
        io::Result::Ok((delivered() - before) as f64 / started.elapsed().as_secs_f64())
    };
    rate_over(WARM_UP)?;
    println!("{:.0}", rate_over(MEASURED)?);
    Ok(())
}
