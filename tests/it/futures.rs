//! The library's futures on tokio, and what its errors carry.

use std::io::{self, Read, Write};
use std::sync::Arc;

use ringhaul::{Error, ErrorKind, Hub, Node, NodeId, TransferOptions};

use crate::rig::{Rig, content, wait_for};

/// A client, the number of a node that shares `share`, and what must be kept running.
fn start(rig: &Rig) -> (Arc<Node>, NodeId, impl Sized + use<>) {
    let hub = Hub::builder().listen("127.0.0.1:0").state(rig.at("state")).cores(1).start().unwrap();
    let node = |name| Node::builder().hub(hub.address()).state(rig.at("state")).name(name);
    let nas = node("nas").share(rig.at("share")).connect().unwrap();
    (node("client").connect().unwrap().into(), nas.id(), (nas, hub))
}

#[tokio::test]
async fn every_call_can_be_spawned_on_a_runtime_with_one_thread() {
    let (rig, bytes) = (Rig::new(), content(3 << 20));
    let (client, nas, _running) = start(&rig);
    rig.write("d/f", &bytes);
    let (folder, file, back) = (rig.at("d"), rig.at("d/f"), rig.at("back"));
    let calls = tokio::spawn(async move {
        let (options, mut seen) = (&TransferOptions::new(), Vec::new());
        assert_eq!(client.resolve_async("nas").await?, nas);
        assert!(client.nodes_async().await?.iter().any(|node| node.id == nas));
        client.ping_async(nas).await?;
        let (one, all) = tokio::join!(
            client.send_async(file, nas, "", options),
            client.send_all_async([folder], nas, "", options)
        );
        assert_eq!((one?.size, all?.bytes), (3 << 20, 3 << 20));
        client.send_stream_async(&b"text"[..], nas, "s", options).await?;
        client.mkdir_async(nas, "m").await?;
        client.rename_async(nas, "s", "m/t", false).await?;
        assert_eq!(client.read_text_async(nas, "m/t", 0).await?.text, "text");
        assert_eq!(client.stat_async(nas, "m/t").await?.size, Some(4));
        assert_eq!(
            client.get_stream_async(nas, "m/t", Some(1..3), io::sink(), options).await?.size,
            2
        );
        client.remove_async(nas, "m", true).await?;
        client.entries_async(nas, "d", true, |entry| seen.push(entry.path)).await?;
        assert_eq!(
            (seen, client.list_async(nas, "", false).await?.dirs),
            (vec!["f".to_owned()], vec!["d".to_owned()])
        );
        client.get_async(nas, "f", &back, options).await?;
        client.get_all_async([(nas, "d".to_owned())], back, options).await?;
        client.stop_async().await;
        client.wait_async().await?;
        Ok::<_, Error>((
            client.ping_async(nas).await,
            client.get_async(nas, "f", ".", options).await,
        ))
    });
    let (ping, get) = calls.await.unwrap().unwrap();
    assert_eq!(
        (ping.unwrap_err().kind(), get.unwrap_err().kind()),
        (ErrorKind::Unreachable, ErrorKind::Cancelled)
    );
    assert!(rig.holds("back/f", &bytes) && rig.holds("back/d/f", &bytes));
}

#[tokio::test]
async fn dropping_a_future_cancels_its_transfer_and_the_next_one_resumes() {
    let (rig, bytes) = (Rig::new(), content(8 << 20));
    let (client, nas, _running) = start(&rig);
    rig.write("share/f", &bytes);
    let (reports, mut progress) = tokio::sync::watch::channel(0);
    let slow = TransferOptions::new().limit(100_000).progress(move |at| _ = reports.send(at.done));
    tokio::select! {
        outcome = client.get_async(nas, "f", rig.at("back"), &slow) => panic!("{outcome:?}"),
        _ = progress.wait_for(|done| *done > 0) => {}
    }
    // Had the first gone on, its lock would outlast this call's wait.
    let options = TransferOptions::new().busy_timeout(std::time::Duration::from_secs(20));
    let got = client.get_async(nas, "f", rig.at("back"), &options).await.unwrap();
    assert!(got.resumed_from > 0 && rig.holds("back/f", &bytes));
}

struct Panics;

impl Read for Panics {
    fn read(&mut self, _: &mut [u8]) -> io::Result<usize> {
        panic!("in the caller's read")
    }
}

impl Write for Panics {
    fn write(&mut self, _: &[u8]) -> io::Result<usize> {
        panic!("in the caller's write")
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn a_panic_in_the_callers_stream_fails_that_call_alone() {
    let (rig, options) = (Rig::new(), TransferOptions::new());
    let (client, nas, _running) = start(&rig);
    rig.write("share/f", "old");
    let sent = client.send_stream(io::repeat(1).take(100_000).chain(Panics), nas, "f", &options);
    for error in [sent.unwrap_err(), client.get_stream(nas, "f", Panics, &options).unwrap_err()] {
        assert!(error.to_string().contains("it panicked"), "{error}");
    }
    assert!(rig.holds("share/f", "old"));
    wait_for("a second try", || client.send_stream(&b"new"[..], nas, "f", &options).is_ok());
    assert!(rig.holds("share/f", "new"));
}

#[test]
fn a_call_that_fails_in_part_still_counts_what_arrived() {
    let rig = Rig::new();
    let (client, nas, _running) = start(&rig);
    rig.write("there", "abc");
    let paths = [rig.at("there"), rig.at("missing")];
    let error = client.send_all(paths, nas, "", &TransferOptions::new()).unwrap_err();
    let summary = error.summary().unwrap();
    assert_eq!(
        (error.kind(), summary.files, summary.bytes, summary.failed),
        (ErrorKind::Incomplete, 1, 3, 1)
    );
}

/// Programs may rely on these, which a new field can take away unnoticed.
const _: () = {
    const fn has_auto_traits<T: Send + Sync + Unpin>() {}
    has_auto_traits::<(Node, Hub, Error, TransferOptions)>();
};

#[tokio::test]
async fn the_writer_has_been_dropped_when_its_future_succeeds() {
    struct SlowToDrop(#[expect(dead_code)] Arc<()>);
    impl Write for SlowToDrop {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            Ok(bytes.len())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }
    impl Drop for SlowToDrop {
        fn drop(&mut self) {
            std::thread::sleep(std::time::Duration::from_millis(200));
        }
    }
    let (rig, held) = (Rig::new(), Arc::new(()));
    let (client, nas, _running) = start(&rig);
    rig.write("share/f", "abc");
    let out = SlowToDrop(held.clone());
    client.get_stream_async(nas, "f", None, out, &TransferOptions::new()).await.unwrap();
    assert_eq!(Arc::strong_count(&held), 1);
}
