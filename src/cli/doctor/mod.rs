//! `ringhaul doctor`
//!
//! It only looks: it makes no file or key, enrols no device and logs no link in.

mod folders;
mod host;
mod hub;

use std::fmt::{self, Display};
use std::path::PathBuf;

use clap::Args;
use serde::Serialize;
use serde_json::json;

use super::client::Client;
use super::{Failure, Outcome};
use crate::identity::StateDir;
use crate::wire::printable;

#[derive(Args)]
#[command(after_help = "Run it as the user, and under the limits, that ringhaul will have. \
                        It changes nothing, and exits 1 if a check fails.")]
pub struct DoctorArgs {
    /// The folder that is to be shared [default: ./file]
    #[arg(long)]
    dir: Option<PathBuf>,
    #[command(flatten)]
    client: Client,
}

#[derive(Clone, Copy, PartialEq)]
enum Level {
    Ok,
    /// It matters to some uses only.
    Note,
    /// It works, but slower or less safely than it could.
    Warn,
    Fail,
}

#[derive(Serialize)]
struct Finding {
    check: &'static str,
    #[serde(serialize_with = "as_word")]
    level: Level,
    found: String,
    /// Only what is `Ok` has none.
    remedy: Option<String>,
}

impl Level {
    fn word(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Note => "note",
            Self::Warn => "warn",
            Self::Fail => "fail",
        }
    }
}

fn as_word<S: serde::Serializer>(level: &Level, to: S) -> Result<S::Ok, S::Error> {
    to.serialize_str(level.word())
}

impl Finding {
    fn new(check: &'static str, found: impl Display) -> Self {
        Self { check, level: Level::Ok, found: found.to_string(), remedy: None }
    }

    fn rated(self, level: Level, remedy: impl Display) -> Self {
        Self { level, remedy: Some(remedy.to_string()), ..self }
    }

    fn unless(self, is_fine: bool, level: Level, remedy: impl Display) -> Self {
        if is_fine { self } else { self.rated(level, remedy) }
    }
}

impl Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:6}{:13}{}", self.level.word(), self.check, printable(&self.found))?;
        self.remedy.iter().try_for_each(|remedy| write!(f, "\n{:19}→ {}", "", printable(remedy)))
    }
}

pub fn run(DoctorArgs { dir, client }: DoctorArgs) -> Outcome {
    let (settings, output) = (client.common.settings()?, client.common.output);
    let dir = dir.or(settings.file.base_dir.clone());
    let mut failed = false;
    let mut show = |findings: Vec<Finding>| {
        for finding in findings {
            failed |= finding.level == Level::Fail;
            if !output.quiet || matches!(finding.level, Level::Warn | Level::Fail) {
                output.result(json!(finding), &finding);
            }
        }
    };
    show(host::check(&settings, client.common.io));
    show(folders::shared(dir.clone()));
    let state = StateDir::locate(client.common.state.clone());
    let shares = [dir.or(Some("./file".into())), settings.hub.dir.clone()];
    show(
        shares
            .iter()
            .flatten()
            .filter_map(|it| folders::overlap(it, state.as_ref().ok()?))
            .collect(),
    );
    show(vec![folders::state(state)]);
    show(hub::check(&client, &settings));
    if failed { Err(Failure::Reported { some_done: false }) } else { Ok(()) }
}
