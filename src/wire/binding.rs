//! What a device says, under its signature, of the hub that a login is meant for.
//!
//! It is embedded in the nonce, ahead of any challenge, so hubs that know nothing of it still pass it on.
//! A device puts it in every login, whatever the hub claims to be.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use serde::{Deserialize, Serialize};

use super::auth::{CHALLENGE_MARK, Login};
use super::{NodeId, is_default};

const BINDING_MARK: &str = "@for:";

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Binding {
    /// As the hub named it. An older hub names none.
    #[serde(skip_serializing_if = "is_default")]
    pub tree: String,
    /// The hub's number, or `NONE` for a MyFlowHub hub.
    #[serde(skip_serializing_if = "is_default")]
    pub hub: NodeId,
    /// `HOST:PORT`, as it was dialled.
    #[serde(skip_serializing_if = "is_default")]
    pub host: String,
    #[serde(flatten)]
    pub channel: Channel,
}

/// What both ends of a connection know of it, if nothing stands between them.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Channel {
    /// `IP:PORT` of the hub's end.
    #[serde(skip_serializing_if = "is_default")]
    pub address: String,
    /// A value exported from the TLS session, as hex.
    #[serde(skip_serializing_if = "is_default")]
    pub session: String,
}

impl Binding {
    /// The part of a nonce that carries it. Its encoding keeps a hub's text from adding fields.
    pub fn encode(&self) -> String {
        let json = serde_json::to_vec(self).expect("a binding holds only strings and numbers");
        format!("{BINDING_MARK}{}", BASE64.encode(json))
    }
}

impl Login {
    /// `None` for the login of an older device, or of a MyFlowHub one. A binding that cannot be
    /// read is for no hub.
    pub fn binding(&self) -> Option<Binding> {
        let own = self.nonce.split(CHALLENGE_MARK).next()?;
        let json = BASE64.decode(own.split_once(BINDING_MARK)?.1).unwrap_or_default();
        Some(serde_json::from_slice(&json).unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn nothing_that_a_hub_says_can_change_what_a_login_is_bound_to() {
        let forged = Binding { hub: NodeId(9), ..Binding::default() }.encode();
        let meant =
            Binding { tree: format!("\",\"hub\":9{CHALLENGE_MARK}{forged}"), ..Binding::default() };
        let with = |nonce| Login { nonce, ..Login::default() }.binding();
        assert_eq!(with(format!("00{}{CHALLENGE_MARK}{forged}", meant.encode())), Some(meant));
        assert_eq!(with(format!("00{CHALLENGE_MARK}{forged}")), None);
    }
}
