//! A hub and two nodes in one program: `cargo run --example relay -- FILE`

use ringhaul::{Hub, Node, TransferOptions};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let file = std::env::args_os().nth(1).unwrap_or("Cargo.toml".into());
    let scratch = tempfile::tempdir()?;
    let state = scratch.path().join("state");

    let hub = Hub::builder().listen("127.0.0.1:0").state(&state).start()?;
    let node = |name| Node::builder().hub(hub.address()).state(&state).name(name);
    let _inbox = node("inbox").share(scratch.path().join("inbox")).connect()?;
    let laptop = node("laptop").connect()?;

    let inbox = laptop.resolve("inbox")?;
    let options = TransferOptions::new().progress(|at| eprintln!("{at:?}"));
    let sent = laptop.send(file, inbox, "", &options)?;
    println!("{sent:?}");
    println!("{:?}", laptop.list(inbox, "", false)?);
    Ok(())
}
