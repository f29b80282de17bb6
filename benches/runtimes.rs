//! monoio beside tokio-uring, with the same code: a copying relay, and positional writes.

#![allow(missing_docs)]

use std::io::{self, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use bytes::Bytes;
use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use futures_util::future::join_all;
use monoio::io::{AsyncReadRent, AsyncWriteRentExt};

const CHUNK: usize = 256 << 10;
const WRITES_IN_FLIGHT: u64 = 8;
/// Writes go round in a file of this many chunks, which stays in the page cache.
const FILE_CHUNKS: u64 = 256;

fn on_monoio(work: impl Future<Output = ()>) {
    monoio::RuntimeBuilder::<monoio::IoUringDriver>::new().build().unwrap().block_on(work);
}

/// The time in which `relay` carries `chunks` from its first socket to its second.
fn time_relay(chunks: u64, relay: impl FnOnce(TcpStream, TcpStream)) -> Duration {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let pair = || {
        (TcpStream::connect(listener.local_addr().unwrap()).unwrap(), listener.accept().unwrap().0)
    };
    let ((mut source, from), (to, sink), started) = (pair(), pair(), Instant::now());
    thread::scope(|threads| {
        let chunk = vec![7; CHUNK];
        threads.spawn(move || (0..chunks).for_each(|_| source.write_all(&chunk).unwrap()));
        let mut sink =
            io::BufReader::with_capacity(CHUNK, io::Read::take(sink, chunks * CHUNK as u64));
        threads.spawn(move || io::copy(&mut sink, &mut io::sink()).unwrap());
        relay(from, to);
    });
    started.elapsed()
}

/// The two runtimes' sockets have the same methods, but no common trait.
macro_rules! copy {
    ($from:expr, $to:expr) => {{
        let mut buffer = Vec::with_capacity(CHUNK);
        loop {
            buffer.clear();
            let (read, filled) = $from.read(buffer).await;
            if read.unwrap() == 0 {
                break;
            }
            let (written, spent) = $to.write_all(filled).await;
            written.unwrap();
            buffer = spent;
        }
    }};
}

fn relay(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("relay");
    group.throughput(Throughput::Bytes(CHUNK as u64));
    let monoio = |from, to| {
        on_monoio(async {
            let [mut from, mut to] =
                [from, to].map(|it| monoio::net::TcpStream::from_std(it).unwrap());
            copy!(from, to);
        });
    };
    let tokio = |from, to| {
        tokio_uring::start(async {
            let [from, to] = [from, to].map(tokio_uring::net::TcpStream::from_std);
            copy!(from, to);
        });
    };
    group.bench_function("monoio", |b| b.iter_custom(|chunks| time_relay(chunks, monoio)));
    group.bench_function("tokio-uring", |b| b.iter_custom(|chunks| time_relay(chunks, tokio)));
}

async fn write_chunks(chunks: u64, write: impl AsyncFn(Bytes, u64) -> io::Result<()>) {
    let chunk = Bytes::from(vec![7; CHUNK]);
    let lane = async |first| {
        for number in (first..chunks).step_by(WRITES_IN_FLIGHT as usize) {
            write(chunk.clone(), number % FILE_CHUNKS * CHUNK as u64).await.unwrap();
        }
    };
    join_all((0..WRITES_IN_FLIGHT).map(lane)).await;
}

fn writes(criterion: &mut Criterion) {
    let (mut group, file) = (criterion.benchmark_group("write"), tempfile::tempfile().unwrap());
    group.throughput(Throughput::Bytes(CHUNK as u64));
    let monoio = |chunks| {
        on_monoio(async {
            let file = monoio::fs::File::from_std(file.try_clone().unwrap()).unwrap();
            write_chunks(chunks, async |chunk, at| file.write_all_at(chunk, at).await.0).await;
        });
    };
    let tokio = |chunks| {
        tokio_uring::start(async {
            let file = tokio_uring::fs::File::from_std(file.try_clone().unwrap());
            write_chunks(chunks, async |chunk, at| file.write_all_at(chunk, at).await.0).await;
        });
    };
    for (name, write) in [("monoio", &monoio as &dyn Fn(u64)), ("tokio-uring", &tokio)] {
        group.bench_function(name, |b| {
            b.iter_custom(|chunks| {
                let started = Instant::now();
                write(chunks);
                started.elapsed()
            });
        });
    }
}

criterion_group!(benches, relay, writes);
criterion_main!(benches);
