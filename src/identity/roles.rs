//! Roles, and what each may do.

use serde::{Deserialize, Serialize};

use crate::settings::AuthSettings;
use crate::wire::NodeId;

pub const FILE_READ: &str = "file.read";
pub const FILE_WRITE: &str = "file.write";
/// Relay for other devices.
pub const ACT_AS_HUB: &str = "auth.hub";

pub const HUB_ROLE: &str = "hub";
const EVERYTHING: &str = "*";

/// Roles that exist unless `auth.role_perms` redefines them.
const BUILT_IN: [(&str, &[&str]); 3] = [
    ("admin", &[EVERYTHING]),
    (HUB_ROLE, &[ACT_AS_HUB, FILE_READ, FILE_WRITE]),
    ("node", &[FILE_READ, FILE_WRITE]),
];

/// A device's role and its permissions.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    pub role: String,
    pub perms: Vec<String>,
}

impl Grant {
    /// `stored` is the role in the registry, or empty. `auth.node_roles` overrides it. A role that
    /// is not defined may do nothing.
    pub fn of(settings: &AuthSettings, node: NodeId, stored: &str) -> Self {
        let stored = Some(stored).filter(|role| !role.is_empty());
        let role = settings.node_roles.get(&node).map(String::as_str).or(stored);
        let role = role.unwrap_or(&settings.default_role);
        Self { role: role.into(), perms: perms_of(settings, role).unwrap_or_default() }
    }

    /// What a hub's own key may do at that hub, whatever the settings say.
    pub fn of_owner() -> Self {
        Self { role: "admin".into(), perms: vec![EVERYTHING.into()] }
    }

    pub fn covers(&self, perms: &[String]) -> bool {
        perms.iter().all(|perm| self.allows(perm))
    }

    pub fn allows(&self, perm: &str) -> bool {
        self.perms.iter().any(|held| held == perm || held == EVERYTHING)
    }
}

pub fn perms_of(settings: &AuthSettings, role: &str) -> Option<Vec<String>> {
    settings.role_perms.get(role).cloned().or_else(|| {
        let (_, perms) = BUILT_IN.iter().find(|(name, _)| *name == role)?;
        Some(perms.iter().map(ToString::to_string).collect())
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Settings;

    #[test]
    fn settings_override_the_registry_and_the_built_in_roles() {
        let mut settings = Settings::default();
        settings.set("auth.role_perms", "node:file.read").unwrap();
        settings.set("auth.node_roles", "5:admin").unwrap();
        let may_write =
            |node, stored| Grant::of(&settings.auth, NodeId(node), stored).allows(FILE_WRITE);
        assert!(may_write(5, "node") && may_write(6, "hub"));
        assert!(!may_write(6, "") && !may_write(6, "undefined"));
    }
}
