//! The pieces that every forwarded frame or moved byte passes through.

#![allow(missing_docs)]

use std::hint::black_box;
use std::time::Instant;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use ringhaul::internals::{
    AuthState, DeviceKey, Executor, Hasher, Header, Major, Route, Routes, SubProto, mailbox,
};
use ringhaul::{Algorithm, Io, NodeId};

fn header_to(target: u32) -> Header {
    Header::new(Major::Msg, SubProto::FILE, NodeId(2), NodeId(target))
}

fn header(criterion: &mut Criterion) {
    let bytes = header_to(3).encode(1024);
    criterion
        .bench_function("header/parse", |b| b.iter(|| Header::parse(black_box(&bytes), 1 << 20)));
}

fn routes(criterion: &mut Criterion) {
    for nodes in [100, 100_000] {
        let mut routes = Routes::new(NodeId(1));
        (2..nodes + 2)
            .for_each(|node| routes.set(NodeId(node), Some(Route { link: node, direct: true })));
        let mut turn = 0;
        criterion.bench_function(&format!("route/among {nodes}"), |b| {
            b.iter(|| {
                turn = (turn + 7919) % nodes;
                black_box(routes.decide(&2, AuthState::LoggedIn, &header_to(turn + 2), &[2]));
            });
        });
    }
}

fn queue(criterion: &mut Criterion) {
    criterion.bench_function("mailbox/between two threads", |b| {
        b.iter_custom(|count| {
            let (sender, receiver) = mailbox::new().unwrap();
            let take_all = move || async move {
                let inbox = receiver.attach();
                while inbox.recv().await < count {}
            };
            let (core, started) =
                (Executor::start("core", Io::Auto, None, take_all).unwrap(), Instant::now());
            (1..=count).for_each(|number| sender.post(number));
            core.join();
            started.elapsed()
        });
    });
}

fn digests(criterion: &mut Criterion) {
    let (mut group, chunk) = (criterion.benchmark_group("digest"), vec![7; 256 << 10]);
    group.throughput(Throughput::Bytes(chunk.len() as u64));
    for (name, algorithm) in [("sha256", Algorithm::Sha256), ("blake3", Algorithm::Blake3)] {
        let mut hasher = Hasher::new(algorithm);
        group.bench_function(name, |b| b.iter(|| hasher.update(black_box(&chunk))));
    }
}

fn signatures(criterion: &mut Criterion) {
    let (key, text) = (DeviceKey::generate(), "login ".repeat(40));
    let (public, signature) = (key.public(), key.sign(&text));
    criterion.bench_function("signature/sign", |b| b.iter(|| key.sign(&text)));
    criterion.bench_function("signature/verify", |b| b.iter(|| public.verifies(&text, &signature)));
}

criterion_group!(benches, header, routes, queue, digests, signatures);
criterion_main!(benches);
