//! Two nodes, and the hub between them.

use std::path::PathBuf;

use super::scratch::Scratch;
use crate::cli::args::Common;
use crate::dial::{Address, Dialer, Number};
use crate::error::{Error, Result};
use crate::identity::{StateDir, host_name};
use crate::store::Store;
use crate::{Hub, Io, Node, NodeBuilder, Settings};

/// The nodes come first, so that they stop before their hub does.
pub struct Testbed {
    pub sender: Node,
    pub receiver: Node,
    /// The receiver's folder.
    pub inbox: PathBuf,
    address: Address,
    own_hub: Option<Hub>,
}

/// The hub that the data passes through.
pub enum Route {
    Own { cores: usize, io: Io },
    Given(Address),
}

impl Testbed {
    /// Joins `hub` as the user's own device, or else starts a hub whose state is thrown away.
    pub fn start(
        hub: Option<&Address>,
        common: &Common,
        settings: &Settings,
        scratch: &Scratch,
    ) -> Result<Self> {
        let (address, state, own_hub) = match hub {
            Some(address) => (address.clone(), common.state.clone(), None),
            None => {
                // Rules of admission that are meant for a real hub would keep our own nodes out.
                let settings = Settings { auth: Settings::default().auth, ..settings.clone() };
                let state = scratch.at("state");
                let hub = Hub::builder().listen("127.0.0.1:0").state(&state);
                let hub = hub.settings(settings).io(common.io).start()?;
                (hub.address().to_string().parse()?, Some(state), Some(hub))
            }
        };
        let name = common.name.clone().unwrap_or_else(host_name);
        let sender = Node::builder().hub(&address).name(&name).settings(settings.clone());
        let sender = state.iter().fold(sender, NodeBuilder::state).io(common.io).connect()?;
        // Under the device's own number, the receiver would displace a running `serve`, and take
        // files that are meant for it into a folder that is about to be removed.
        let state = StateDir::open(state)?;
        let dialer =
            Dialer::new(vec![address.clone()], &name, &state, Number::Temporary, settings)?;
        let inbox = scratch.at("receiver");
        let store = Store::open(&inbox)
            .map_err(|fault| Error::io(format!("cannot make {}", inbox.display()), fault))?;
        let receiver = Node::attach(dialer.join()?, &name, store, settings.clone(), common.io)?;
        Ok(Self { sender, receiver, inbox, address, own_hub })
    }

    pub fn route(&self) -> Route {
        match &self.own_hub {
            Some(hub) => Route::Own { cores: hub.cores(), io: hub.io() },
            None => Route::Given(self.address.clone()),
        }
    }
}
