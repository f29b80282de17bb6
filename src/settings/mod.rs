//! Settings, under the protocol's own names. An unknown or malformed one is an error.

mod sources;
mod values;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use crate::error::{Error, Result};
use crate::wire::NodeId;
pub use values::{bytes, duration};
use values::{count, duration_from, flag, node_roles, role_name, role_perms};

const KIB: u64 = 1 << 10;
const MIB: u64 = 1 << 20;
/// A hub looks at its links no more often than this.
pub(crate) const LEAST_HEARTBEAT: Duration = Duration::from_millis(500);
const LEAST_DEAD: Duration = Duration::from_secs(2);

/// The settings of a [`Hub`](crate::Hub) or a node.
///
/// ```
/// let mut settings = ringhaul::Settings::default();
/// settings.set("file.chunk_bytes", "512K")?;
/// assert!(settings.set("file.chunk_size", "1").is_err());
/// # Ok::<(), ringhaul::Error>(())
/// ```
#[derive(Debug, Clone, PartialEq)]
pub struct Settings {
    pub(crate) file: FileSettings,
    pub(crate) link: LinkSettings,
    pub(crate) hub: HubSettings,
    pub(crate) auth: AuthSettings,
    pub(crate) tls: TlsSettings,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct FileSettings {
    /// `None` leaves the choice to the command: `./file` for a node, nothing for a hub.
    pub base_dir: Option<PathBuf>,
    pub incomplete_ttl: Duration,
    /// 0 for no limit.
    pub max_size_bytes: u64,
    pub max_concurrent: usize,
    pub chunk_bytes: usize,
    pub window_bytes: usize,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct LinkSettings {
    /// The largest payload taken from a link that has logged in.
    pub max_frame_bytes: u32,
    /// Keep the system's congestion control, and so its pacing, on links that stay on this machine.
    pub pace_loopback: bool,
    pub heartbeat: Duration,
    /// The silence after which a link that has heartbeats is closed.
    pub dead: Duration,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct HubSettings {
    pub queue_bytes: usize,
    pub reserve_bytes: usize,
    pub splice_min_bytes: usize,
    pub stall_timeout: Duration,
    pub login_timeout: Duration,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct AuthSettings {
    pub default_role: String,
    pub role_perms: BTreeMap<String, Vec<String>>,
    pub node_roles: BTreeMap<NodeId, String>,
    /// `None`: required unless the hub listens on loopback alone.
    pub require_approval: Option<bool>,
    pub login_window: Duration,
    /// MyFlowHub hubs that may log in by name alone, from the address given or else from loopback.
    pub stock_hubs: Vec<(String, Option<std::net::IpAddr>)>,
}

#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) struct TlsSettings {
    /// `None`: a hub generates a certificate.
    pub cert_file: Option<PathBuf>,
    /// `None`: the key is in `cert_file`.
    pub key_file: Option<PathBuf>,
    /// `None`: the system's authorities.
    pub ca_file: Option<PathBuf>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            file: FileSettings {
                base_dir: None,
                incomplete_ttl: Duration::from_secs(3600),
                max_size_bytes: 0,
                max_concurrent: 64,
                chunk_bytes: 256 << 10,
                window_bytes: 16 << 20,
            },
            link: LinkSettings {
                max_frame_bytes: 16 << 20,
                pace_loopback: false,
                heartbeat: Duration::from_secs(5),
                dead: Duration::from_secs(15),
            },
            hub: HubSettings {
                queue_bytes: 1 << 20,
                reserve_bytes: 96 << 20,
                splice_min_bytes: 32 << 10,
                stall_timeout: Duration::from_secs(30),
                login_timeout: Duration::from_secs(10),
            },
            auth: AuthSettings {
                default_role: "node".into(),
                role_perms: BTreeMap::new(),
                node_roles: BTreeMap::new(),
                require_approval: None,
                stock_hubs: Vec::new(),
                login_window: Duration::from_secs(300),
            },
            tls: TlsSettings::default(),
        }
    }
}

type Setter = fn(&mut Settings, &str) -> Result<(), String>;

/// Pairs each key with the field that it sets and the reader of its value `v`.
macro_rules! keys {
    ($v:ident; $($key:literal => $group:ident.$field:ident = $value:expr,)*) => {
        &[$(($key, |settings, $v| {
            settings.$group.$field = $value;
            Ok(())
        })),*]
    };
}

const KEYS: &[(&str, Setter)] = keys! { v;
    "auth.default_role" => auth.default_role = role_name(v)?,
    "auth.login_window_sec" => auth.login_window = duration(v)?,
    "auth.node_roles" => auth.node_roles = node_roles(v)?,
    "auth.register.require_approval" => auth.require_approval = Some(flag(v)?),
    "auth.role_perms" => auth.role_perms = role_perms(v)?,
    "auth.stock_hubs" => auth.stock_hubs = values::stock_hubs(v)?,
    "file.base_dir" => file.base_dir = Some(values::path(v)?),
    "file.chunk_bytes" => file.chunk_bytes = bytes(v, KIB..=8 * MIB)?,
    "file.incomplete_ttl_sec" => file.incomplete_ttl = duration(v)?,
    "file.max_concurrent" => file.max_concurrent = count(v, 1..=65_536)?,
    "file.max_size_bytes" => file.max_size_bytes = bytes(v, 0..=u64::MAX)?,
    "file.window_bytes" => file.window_bytes = bytes(v, 64 * KIB..=1024 * MIB)?,
    "hub.login_timeout_sec" => hub.login_timeout = duration(v)?,
    "hub.queue_bytes" => hub.queue_bytes = bytes(v, 64 * KIB..=64 * MIB)?,
    "hub.reserve_bytes" => hub.reserve_bytes = bytes(v, 0..=1 << 40)?,
    "hub.splice_min_bytes" => hub.splice_min_bytes = bytes(v, 4 * KIB..=1024 * MIB)?,
    "hub.stall_timeout_sec" => hub.stall_timeout = duration(v)?,
    "link.dead_sec" => link.dead = duration_from(v, LEAST_DEAD)?,
    "link.heartbeat_sec" => link.heartbeat = duration_from(v, LEAST_HEARTBEAT)?,
    "link.max_frame_bytes" => link.max_frame_bytes = bytes(v, MIB..=64 * MIB)?,
    "link.pace_loopback" => link.pace_loopback = flag(v)?,
    "tls.ca_file" => tls.ca_file = Some(values::path(v)?),
    "tls.cert_file" => tls.cert_file = Some(values::path(v)?),
    "tls.key_file" => tls.key_file = Some(values::path(v)?),
};

impl Settings {
    /// Changes one setting. Sizes may be written as `256K` or `1 MiB`, and times as `90` or `2h`.
    pub fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let key = key.trim();
        let Some((_, setter)) = KEYS.iter().find(|(known, _)| *known == key) else {
            let nearest = Self::keys().min_by_key(|known| strsim::levenshtein(known, key));
            let nearest = nearest.unwrap_or_default();
            return Err(Error::invalid(format!(
                "unknown setting {key:?}; the nearest is {nearest}"
            )));
        };
        setter(self, value.trim())
            .map_err(|fault| Error::invalid(format!("{key} = {value:?}: {fault}")))
    }

    fn keys() -> impl Iterator<Item = &'static str> {
        KEYS.iter().map(|(key, _)| *key)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_misspelt_key_names_the_right_one() {
        let error = Settings::default().set("file.chunk_byte", "1M").unwrap_err();
        assert!(error.to_string().ends_with("file.chunk_bytes"), "{error}");
    }

    #[test]
    fn a_bad_value_changes_nothing() {
        let mut settings = Settings::default();
        for value in ["", "-1", "0", "1 GiB", "many", "1.2.3K"] {
            assert!(settings.set("file.chunk_bytes", value).is_err(), "{value}");
        }
        assert_eq!(settings, Settings::default());
    }
}
