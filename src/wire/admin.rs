//! The auth actions by which devices are admitted and removed.

use serde::{Deserialize, Serialize};

use super::{NodeId, is_default};

pub const ISSUE_PERMIT: &str = "issue_register_permit";
pub const REVOKE_PERMIT: &str = "revoke_register_permit";
pub const LIST_PERMITS: &str = "list_register_permits";
pub const LIST_PENDING: &str = "list_pending_registers";
pub const APPROVE: &str = "approve_register";
pub const REJECT: &str = "reject_register";
pub const REVOKE: &str = "revoke";
/// Ours.
pub const LIST_DEVICES: &str = "list_devices";
/// Ours.
pub const SET_ROLE: &str = "set_role";
/// Ours: the root copies its registry into its own folder, for `admin backup`.
pub const SNAPSHOT: &str = "snapshot_registry";

/// Ours, as a response code: the change is in force, but not on disk yet. It is not `OK`, so that
/// a command which does not know it still shows the message.
pub const UNSAVED: u32 = 507;

/// A device, a permit or a waiting registration, in a list.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Item {
    pub device_id: String,
    #[serde(skip_serializing_if = "is_default")]
    pub node_id: NodeId,
    #[serde(skip_serializing_if = "is_default")]
    pub request_id: String,
    /// What a permit can be revoked by. It admits nobody.
    #[serde(skip_serializing_if = "is_default")]
    pub permit_id: String,
    #[serde(skip_serializing_if = "is_default")]
    pub role: String,
    /// `online`, `offline` or `revoked`.
    #[serde(skip_serializing_if = "is_default")]
    pub status: String,
    #[serde(skip_serializing_if = "is_default")]
    pub expires_at: i64,
    #[serde(skip_serializing_if = "is_default")]
    pub from: String,
    /// Of a device's key, as `auth.node_roles` takes it.
    #[serde(skip_serializing_if = "is_default")]
    pub fingerprint: String,
}
