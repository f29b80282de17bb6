//! Several transfers at once on tokio: `cargo run --example tokio -- FILE...`

use std::sync::Arc;

use ringhaul::{Hub, Node, TransferOptions};
use tokio::task::JoinSet;

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut files: Vec<_> = std::env::args_os().skip(1).collect();
    if files.is_empty() {
        files = vec!["Cargo.toml".into(), "README.md".into()];
    }
    let scratch = tempfile::tempdir()?;
    let state = scratch.path().join("state");

    let hub = Hub::builder().listen("127.0.0.1:0").state(&state).start()?;
    let node = |name| Node::builder().hub(hub.address()).state(&state).name(name);
    let inbox = node("inbox").share(scratch.path().join("inbox")).connect_async().await?;
    let laptop = Arc::new(node("laptop").connect_async().await?);

    let to = laptop.resolve_async("inbox").await?;
    let mut transfers = JoinSet::new();
    for file in files {
        let laptop = laptop.clone();
        // Aborting this task would cancel the transfer, and keep what has arrived.
        transfers
            .spawn(async move { laptop.send_async(file, to, "", &TransferOptions::new()).await });
    }
    while let Some(sent) = transfers.join_next().await {
        let sent = sent??;
        println!("sent {}, {} bytes, {:?}", sent.path, sent.size, sent.assurance);
    }
    println!("{:?}", laptop.list_async(to, "", false).await?);

    laptop.stop_async().await;
    inbox.stop_async().await;
    Ok(())
}
