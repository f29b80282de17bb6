//! `ringhaul events`, and the `--events` flag of `serve` and `hub`.

use std::io::{self, Write};
use std::time::Instant;

use clap::Args;

use super::args::Common;
use super::{Failure, Outcome};
use crate::dial::Backoff;
use crate::fleximq::{Client, Kind, Publisher, SenderFilter, Url, json_line};
use crate::{Error, ErrorKind, Settings};

#[derive(Args)]
pub struct EventsArgs {
    /// The broker
    #[arg(value_parser = Url::of_socket)]
    url: Url,
    /// Such as file.received or 'node.*'
    #[arg(value_name = "TOPIC", default_value = "*")]
    topics: Vec<String>,
    #[command(flatten)]
    common: Common,
}

#[derive(Args)]
pub struct Publishing {
    /// Publish what happens here to this fleximq broker
    #[arg(long, value_name = "URL", value_parser = Url::of_socket)]
    events: Option<Url>,
}

impl Publishing {
    pub fn start(self, source: String, settings: &Settings) -> Result<Option<Publisher>, Failure> {
        let set = settings.events.url.as_deref().map(Url::of_socket);
        let url = self.events.map(Ok).or(set);
        let started = url.map(|url| Publisher::start(url?, source, settings));
        started.transpose().map_err(Failure::usage)
    }
}

/// A broker that is not there at the start is an error. One that goes away is waited for.
pub fn run(args: EventsArgs) -> Outcome {
    let EventsArgs { url, topics, common } = args;
    let (settings, output) = (common.settings()?, common.output);
    let login = Client::login_in(&settings).map_err(Failure::usage)?;
    let subscribe = || {
        let mut client = Client::join(&url, login.clone(), &settings.tls, SenderFilter::Everyone)
            .map_err(advise)?;
        topics.iter().try_for_each(|topic| client.subscribe(topic))?;
        output.note(format!("subscribed to {} at {url}", topics.join(", ")));
        Ok::<_, Error>(client)
    };
    let (mut client, mut backoff) = (subscribe()?, Backoff::default());
    loop {
        let started = Instant::now();
        let lost = loop {
            match client.receive() {
                Ok(message) if message.kind() != Kind::Publication => {}
                Ok(message) => match writeln!(io::stdout(), "{}", json_line(&message)) {
                    Ok(()) => {}
                    Err(cause) if cause.kind() == io::ErrorKind::BrokenPipe => return Ok(()),
                    Err(cause) => return Err(Error::io("cannot write to stdout", cause).into()),
                },
                Err(error) => break error,
            }
        };
        super::output::error(&format!("{lost}; reconnecting, and events may be missed"));
        drop(client);
        backoff.held_for(started.elapsed());
        client = loop {
            std::thread::sleep(backoff.pause());
            match subscribe() {
                Err(error) if error.kind() != ErrorKind::Denied => {}
                outcome => break outcome?,
            }
        };
    }
}

fn advise(error: Error) -> Error {
    let next = match error.kind() {
        ErrorKind::Denied => "set events.login to one of the broker's logins",
        ErrorKind::Busy => "try again later",
        _ => "check that `ringhaul broker` listens there",
    };
    error.with_advice(next)
}
