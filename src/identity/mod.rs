//! Who a device is and what it may do: keys, roles and the registry of devices.
//!
//! - A key is on disk, whole and with mode 0600, before any hub hears of it.
//! - A root never gives a number out twice, even after a crash or a restore.
//! - Every stored format has a version, and each older version still opens.
//! - Nothing here uses the network.

mod approvals;
mod backup;
mod failures;
mod folder;
mod key;
mod keyring;
mod known_nodes;
mod pin_file;
mod registry;
mod replay;
mod roles;
mod state;
mod succession;
mod verifier;

pub use approvals::{ApprovalQueue, PendingDevice};
pub use backup::{Backup, Installed, TLS_FILE};
pub use failures::{FailureLimiter, origin};
pub use folder::folder_id;
pub use key::{DeviceKey, PublicKey};
pub use keyring::Keyring;
pub use known_nodes::{KnownNodes, PinScope, UNENCRYPTED};
pub use pin_file::PinFile;
pub use registry::{Device, ParentGrant, Permit, Registry, Written};
pub use replay::{LoginRecord, ReplayError, login_id};
pub use roles::{
    ACT_AS_HUB, APPROVE, FILE_READ, FILE_WRITE, Grant, HUB_ROLE, ISSUE_PERMITS, perms_of,
};
pub use state::{LocalHub, StateDir, host_name, read_or_create, write_private};
pub use succession::{MAX_FORMER_KEYS, ProvenKeys};
pub use verifier::{SignedText, Verdicts, Verified, VerifierPool};

/// `N` random bytes, as hex.
pub fn random_hex<const N: usize>() -> String {
    hex::encode(random::<N>())
}

/// The SHA-256 of `text`, as hex.
pub fn digest_of(text: &str) -> String {
    hex::encode(<sha2::Sha256 as sha2::Digest>::digest(text))
}

pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the kernel gives random bytes");
    bytes
}
