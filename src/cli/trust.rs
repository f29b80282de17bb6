//! `ringhaul id` and `trust`

use std::path::Path;

use clap::Args;
use futures_lite::future::block_on;
use serde_json::json;

use super::client::Client;
use super::{Failure, Outcome};
use crate::dial::pin_scope;
use crate::identity::{KnownNodes, PinScope, StateDir, UNENCRYPTED};
use crate::server::{Pins, identify};
use crate::settings::Principal;
use crate::transfer::SILENCE_LIMIT;
use crate::wire::auth::name_violation;
use crate::wire::file::Fault;
use crate::wire::printable;

#[derive(Args)]
#[command(after_help = "Give it to `ringhaul trust` on the machines that call this one, or to \
                        --allow on those that this one calls. For a hub's folder, give the hub's \
                        --name.")]
pub struct IdArgs {
    #[command(flatten)]
    client: Client,
}

pub fn id(IdArgs { client }: IdArgs) -> Outcome {
    let (target, output) = (client.join_target()?, client.common.output);
    let (name, state) = (&target.name, &target.state);
    if let Some(fault) = name_violation(name) {
        return Err(Failure::Usage(format!("cannot use the name {name:?}: {fault}")));
    }
    let is_new = !state.key_file(name).exists();
    let fingerprint = state.key(name)?.public().fingerprint();
    if is_new {
        output.note(format!("made a new key for {name} in {}", state.path().display()));
    }
    output.result(json!({ "name": name, "fingerprint": fingerprint }), &fingerprint);
    Ok(())
}

#[derive(Args)]
#[command(after_help = "It covers the nodes that this machine calls, and the devices that its \
                        shares name. Without a fingerprint it accepts the key that was last \
                        refused, or else the one that the node has now.")]
pub struct TrustArgs {
    /// The name or number
    #[arg(value_name = "NODE")]
    device: String,
    /// What `ringhaul id` prints on that node
    #[arg(value_parser = fingerprint)]
    fingerprint: Option<String>,
    /// Accept that a pinned node no longer encrypts, as after going back to an older release
    #[arg(long, conflicts_with = "fingerprint")]
    unencrypted: bool,
    #[command(flatten)]
    client: Client,
}

fn fingerprint(text: &str) -> Result<String, String> {
    match Principal::parse(text.trim())? {
        Principal::Key(key) => Ok(key),
        _ => Err("a fingerprint is sha256= and 64 hex digits".into()),
    }
}

struct Trusting<'a> {
    client: &'a Client,
    device: String,
    state: StateDir,
    known: KnownNodes,
}

pub fn run(TrustArgs { device, fingerprint, unencrypted, client }: TrustArgs) -> Outcome {
    let principal = Principal::parse(&device).map_err(Failure::Usage)?;
    let misplaced = || Failure::Usage("give the node's name or number before a fingerprint".into());
    let device = principal.pinned_as().ok_or_else(misplaced)?;
    let state = StateDir::locate(client.common.state.clone())?;
    let trusting = Trusting { client: &client, device, known: KnownNodes::new(&state), state };
    let wanted = if unencrypted { Some(UNENCRYPTED) } else { fingerprint.as_deref() };
    let accepted = [trusting.accept_for_calls(wanted)?, trusting.accept_for_shares(wanted)?];
    match (wanted, accepted) {
        (_, [true, _]) | (None, [_, true]) => Ok(()),
        (Some(UNENCRYPTED), _) => Err(Failure::Usage(format!(
            "{} has not been refused for answering without encryption",
            printable(&trusting.device)
        ))),
        (Some(key), _) => trusting.pin(&pin_scope(&client.join_target()?.hubs, ""), key),
        (None, _) => trusting.pin_present_key(principal),
    }
}

impl Trusting<'_> {
    /// Gives whether any key had been refused that is the one `wanted`, if one is.
    fn accept_for_calls(&self, wanted: Option<&str>) -> Result<bool, Failure> {
        let (Self { device, known, .. }, scope) = (self, &pin_scope(&self.client.hub, ""));
        let mut refused = known.refused(scope, device)?;
        refused.retain(|key| wanted.is_none_or(|wanted| wanted == key));
        if wanted.is_none() && refused.iter().any(|key| key == UNENCRYPTED) {
            return Err(Failure::Usage(format!(
                "{} has answered without encryption; to accept that, add --unencrypted",
                printable(device)
            )));
        }
        for key in &refused {
            known.accept(scope, device, key)?;
            self.report(key, known.path());
        }
        Ok(!refused.is_empty())
    }

    /// The same, for the shares of the state folder.
    fn accept_for_shares(&self, wanted: Option<&str>) -> Result<bool, Failure> {
        let Self { client, device, state, .. } = self;
        let shares = match &client.common.name {
            Some(name) => vec![Pins::new(state, name)],
            None => Pins::all(state),
        };
        let mut any = false;
        for pins in shares {
            if let Some(pin) =
                pins.refused(device)?.filter(|it| wanted.is_none_or(|key| key == it.key))
            {
                pins.trust(pin.clone())?;
                self.report(&pin.key, pins.file());
                any = true;
            }
        }
        Ok(any)
    }

    fn pin(&self, scope: &PinScope, key: &str) -> Outcome {
        self.known.trust(scope, &self.device, key)?;
        self.report(key, self.known.path());
        Ok(())
    }

    /// A share asks the hub, since the devices that call it may have no node to ask.
    fn pin_present_key(&self, principal: Principal) -> Outcome {
        let (node, shown) = (self.client.connect()?, printable(&self.device));
        let failed = |fault: Fault| fault.while_trying_to(format!("learn the key of {shown}"));
        let share = Pins::new(&self.state, &self.client.join_target()?.name);
        if share.file().exists() {
            let found = node.handle.call(async move |link| identify(link, &principal).await);
            let pin = block_on(found).map_err(failed)?.pin(&self.device);
            share.trust(pin.clone())?;
            self.report(&pin.key, share.file());
            return Ok(());
        }
        let id = node.resolve(&self.device)?;
        let greeted = node.handle.call(async move |link| {
            let endpoint = link.greet(id, SILENCE_LIMIT).await?.1;
            Ok((link.scope.clone(), endpoint.keys().map(|keys| keys.current.clone())))
        });
        match block_on(greeted).map_err(failed)? {
            (scope, Some(key)) => self.pin(&scope, &key),
            _ => {
                Err(crate::Error::invalid(format!("{shown} does not encrypt, so it shows no key"))
                    .into())
            }
        }
    }

    fn report(&self, key: &str, file: &Path) {
        let (device, file) = (&self.device, file.to_string_lossy());
        let text = match key {
            UNENCRYPTED => format!("{} is no longer pinned in {file}", printable(device)),
            _ => format!("{} now stands for the key {key} in {file}", printable(device)),
        };
        let key = Some(key).filter(|key| *key != UNENCRYPTED);
        self.client.common.output.result(json!({ "node": device, "key": key, "file": file }), text);
    }
}
