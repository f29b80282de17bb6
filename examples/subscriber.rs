//! Prints each file that arrives, from a broker's events.
//!
//! `cargo run --example subscriber -- tcp://127.0.0.1:9200`

use ringhaul::fleximq::{Client, Kind};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let url = std::env::args().nth(1).ok_or("give the broker's URL")?;
    let login = std::env::var("RINGHAUL_EVENTS_LOGIN").ok().map(|it| it.parse()).transpose()?;
    let mut client = Client::connect(&url, login)?;
    client.subscribe("file.received")?;
    loop {
        let message = client.receive()?;
        if message.kind() == Kind::Publication {
            // Any MessagePack library reads the payload.
            let event = rmpv::decode::read_value(&mut message.payload())?;
            println!("{} got {}, {} bytes", event["source"], event["path"], event["size"]);
        }
    }
}
