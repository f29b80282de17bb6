//! Roles, and what each may do.

use serde::{Deserialize, Serialize};

use crate::settings::AuthSettings;

pub const FILE_READ: &str = "file.read";
pub const FILE_WRITE: &str = "file.write";
/// Relay for other devices.
pub const ACT_AS_HUB: &str = "auth.hub";
pub const ISSUE_PERMITS: &str = "auth.permit.issue";
pub const APPROVE: &str = "auth.register.approve";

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
    /// An empty `role` is the default one. A role that is not defined may do nothing.
    pub fn of(settings: &AuthSettings, role: &str) -> Self {
        let role = if role.is_empty() { &settings.default_role } else { role };
        Self { role: role.into(), perms: perms_of(settings, role).unwrap_or_default() }
    }

    /// What a hub's own key may do at that hub, whatever the settings say.
    pub fn of_owner() -> Self {
        Self { role: "admin".into(), perms: vec![EVERYTHING.into()] }
    }

    pub fn covers(&self, perms: &[String]) -> bool {
        perms.iter().all(|perm| self.allows(perm))
    }

    /// Whether a new device may get `given` from this role. Admitting devices is pointless unless
    /// they can be ordinary ones, so the default role's file permissions need not be held.
    pub fn may_admit(&self, settings: &AuthSettings, given: &Self) -> bool {
        let ordinary =
            |perm: &str| given.role == settings.default_role && perm.starts_with("file.");
        given.perms.iter().all(|perm| self.allows(perm) || ordinary(perm))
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
    fn settings_override_the_built_in_roles() {
        let mut settings = Settings::default();
        settings.set("auth.role_perms", "node:file.read").unwrap();
        let may_write = |role| Grant::of(&settings.auth, role).allows(FILE_WRITE);
        assert!(may_write("admin") && may_write("hub"));
        assert!(!may_write("") && !may_write("undefined"));
    }

    #[test]
    fn an_issuer_gives_the_default_role_unless_that_administers_or_relays() {
        let mut settings = Settings::default();
        settings.set("auth.role_perms", "issuer:auth.permit.issue;writer:file.write").unwrap();
        for (default, role, allowed) in [
            ("node", "", true),
            ("node", "writer", false),
            ("hub", "", false),
            ("admin", "admin", false),
        ] {
            settings.set("auth.default_role", default).unwrap();
            let [issuer, given] = ["issuer", role].map(|role| Grant::of(&settings.auth, role));
            assert_eq!(issuer.may_admit(&settings.auth, &given), allowed, "{default} {role}");
        }
    }
}
