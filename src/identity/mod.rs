//! Who a device is and what it may do: keys, roles and the registry of devices.

mod key;
mod registry;
mod replay;
mod roles;
mod state;

pub use key::{DeviceKey, PublicKey};
pub use registry::{Device, Registry, Written};
pub use replay::mark_of;
pub use roles::{FILE_READ, FILE_WRITE, Grant};
pub use state::{StateDir, host_name};

/// `N` random bytes, as hex.
pub fn random_hex<const N: usize>() -> String {
    hex::encode(random::<N>())
}

pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).expect("the kernel gives random bytes");
    bytes
}
