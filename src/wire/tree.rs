//! The auth messages that pass between a hub and its parent.

use serde::{Deserialize, Serialize};

use super::auth::Login;
use super::{NodeId, is_default};

pub const ASSIST_REGISTER: &str = "assist_register";
pub const ASSIST_LOGIN: &str = "assist_login";
pub const ASSIST_QUERY_CREDENTIAL: &str = "assist_query_credential";
pub const ASSIST_OFFLINE: &str = "assist_offline";
pub const UP_LOGIN: &str = "up_login";
/// Ours, downward: a login beneath the child has been replaced.
pub const EVICT: &str = "evict";
/// Ours, downward: a device's role or key has changed.
pub const CREDENTIAL_CHANGED: &str = "credential_changed";
/// Ours, downward: a new [`TreePosition`].
pub const PLACE_CHANGED: &str = "place_changed";

/// Where a hub stands in its tree.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct TreePosition {
    /// The hub and those above it, nearest first.
    pub line: Vec<Ancestor>,
    /// The chain of ancestors reaches the hub that admits devices.
    pub rooted: bool,
    /// As in a login's answer.
    #[serde(skip_serializing_if = "is_default")]
    pub tree: String,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Ancestor {
    pub name: String,
    /// Random, and new at each start. Hubs that wait for each other have no numbers yet.
    pub run: String,
}

/// Announces a route, with the device's own login as proof.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct UpLogin {
    pub node_id: NodeId,
    pub device_id: String,
    pub hub_id: NodeId,
    pub pubkey: String,
    pub ts: i64,
    pub nonce: String,
    pub alg: String,
    pub device_ts: i64,
    pub device_nonce: String,
    pub device_sig: String,
    pub device_alg: String,
    pub sender_id: NodeId,
    pub sender_ts: i64,
    pub sender_nonce: String,
    pub sender_sig: String,
    pub sender_alg: String,
    pub sender_pub: String,
    /// Ours: the login is an old one, announced again after a reconnect.
    #[serde(skip_serializing_if = "is_default")]
    pub again: bool,
    /// Ours: the device has logged in over TLS.
    #[serde(skip_serializing_if = "is_default")]
    pub tls: bool,
}

impl UpLogin {
    pub fn device_login(&self) -> Login {
        Login {
            device_id: self.device_id.clone(),
            node_id: self.node_id,
            ts: self.device_ts,
            nonce: self.device_nonce.clone(),
            sig: self.device_sig.clone(),
            alg: self.device_alg.clone(),
            ..Login::default()
        }
    }

    /// What the hub that sends it signs.
    pub fn signed_text(&self) -> String {
        let Self { node_id, device_id, hub_id, pubkey, ts, nonce, .. } = self;
        let Self { device_ts, device_nonce, device_sig, .. } = self;
        format!(
            "up_login_sender\n{node_id}\n{device_id}\n{hub_id}\n{pubkey}\n\
             {device_ts}\n{device_nonce}\n{device_sig}\n{ts}\n{nonce}"
        )
    }
}
