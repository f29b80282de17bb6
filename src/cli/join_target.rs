//! Which hub a command joins, and under which name.
//!
//! The answer follows from the flags and the state folder, never from which hub happens to be up:
//! a file must not go to another tree's `inbox` because the usual hub is away.

use super::args::Common;
use super::output::quoted;
use crate::dial::{Address, Enrolment, Enrolments};
use crate::error::{Error, Result};
use crate::identity::{StateDir, host_name};

pub struct JoinTarget {
    pub name: String,
    /// None stand for the default address.
    pub hubs: Vec<Address>,
    /// Whether the name or the hubs came from the state folder.
    pub is_remembered: bool,
    pub state: StateDir,
}

impl JoinTarget {
    /// Changes nothing.
    pub fn find(given: &[Address], common: &Common) -> Result<Self> {
        let (state, name) = (StateDir::locate(common.state.clone())?, common.name.as_deref());
        // A permit's command is complete: without a name in it, the device takes the host's.
        let entry = match !given.is_empty() && (name.is_some() || has_permit(common)) {
            true => None,
            false => Enrolments::read(&state)?.find(name, given).cloned(),
        };
        let is_remembered = entry.is_some();
        let Enrolment { name, hubs } = entry.unwrap_or_else(|| Enrolment {
            name: name.map_or_else(host_name, String::from),
            hubs: Vec::new(),
        });
        let hubs = if given.is_empty() { hubs } else { given.to_vec() };
        Ok(Self { name, hubs, is_remembered, state })
    }

    pub fn first_hub(&self) -> Address {
        self.hubs.first().cloned().unwrap_or_default()
    }

    /// Remembers a login, or adds to a failure where its hub and name came from.
    pub fn record_login<T>(&self, joined: Result<T>, common: &Common) -> Result<T> {
        let (name, hub) = (&self.name, self.first_hub());
        let joined = joined.map_err(|error| self.explain(error))?;
        if !self.hubs.is_empty() {
            let enrolment = Enrolment { name: name.clone(), hubs: self.hubs.clone() };
            match Enrolments::note(&self.state, &enrolment, has_permit(common)) {
                Ok(false) => {}
                Ok(true) => common.output.note(format!(
                    "from now on, commands without --hub join {}:{} as {name}",
                    hub.host, hub.port
                )),
                Err(error) => common.output.note(format!("this hub is not remembered: {error}")),
            }
        }
        Ok(joined)
    }

    fn explain(&self, error: Error) -> Error {
        if !self.is_remembered {
            return error;
        }
        let (name, file) = (&self.name, Enrolments::file(&self.state));
        let origin = format!("{} remembers this hub for {name}", file.display());
        Error::new(error.kind(), format!("{error} ({origin}; --hub and --name override it)"))
    }
}

/// A variable that has been emptied holds none.
fn has_permit(common: &Common) -> bool {
    common.permit.as_ref().is_some_and(|permit| !permit.trim().is_empty())
}

/// What a printed command needs in order to reach `url`, both here and on a new machine.
pub fn hub_flag(url: &str, common: &Common) -> String {
    let remembered = StateDir::locate(common.state.clone()).and_then(|it| Enrolments::read(&it));
    let is_usual = url == Address::default().to_string()
        && remembered.is_ok_and(|remembered| remembered.find(None, &[]).is_none());
    if is_usual { String::new() } else { format!(" --hub {}", quoted(url)) }
}
