//! Who a device is and what it may do: keys, roles and the registry of devices.

mod attempts;
mod backup;
mod folder;
mod key;
mod keyring;
mod registry;
mod replay;
mod roles;
mod state;
mod waiting;

pub use attempts::{Attempts, origin};
pub use backup::{Backup, Installed, TLS_FILE};
pub use folder::folder_id;
pub use key::{DeviceKey, PublicKey};
pub use keyring::Keyring;
pub use registry::{Above, Device, Permit, Registry, Written};
pub use replay::{Stale, Use, mark_of};
pub use roles::{
    ACT_AS_HUB, APPROVE, FILE_READ, FILE_WRITE, Grant, HUB_ROLE, ISSUE_PERMITS, perms_of,
};
pub use state::{LocalHub, StateDir, host_name, read_or_create, write_private};
pub use waiting::{Applicant, WaitingRoom};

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
