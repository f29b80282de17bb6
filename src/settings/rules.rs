//! `share.rules`: which devices may do what, and where in a shared folder.

use crate::wire::NodeId;
use crate::wire::auth::name_violation;
use crate::wire::file::Dir;

const FINGERPRINT_PREFIX: &str = "sha256=";

/// The devices that a rule, or `--allow`, is about.
#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Principal {
    Anyone,
    Number(NodeId),
    Name(String),
    /// A key's fingerprint, in lower case.
    Key(String),
}

impl Principal {
    /// One device. What reads as a number or a fingerprint is never taken for a name.
    pub fn parse(text: &str) -> Result<Self, String> {
        if let Some(digits) = text.strip_prefix(FINGERPRINT_PREFIX) {
            let whole = digits.len() == 64 && digits.bytes().all(|it| it.is_ascii_hexdigit());
            let key = whole.then(|| Self::Key(text.to_ascii_lowercase()));
            return key.ok_or_else(|| "a fingerprint is sha256= and 64 hex digits".into());
        }
        Ok(text.parse().map_or_else(|_| Self::Name(text.into()), |it| Self::Number(NodeId(it))))
    }

    /// The text under which its key is pinned, if it is one that needs a pin.
    pub fn pinned_as(&self) -> Option<String> {
        match self {
            Self::Number(node) => Some(node.to_string()),
            Self::Name(name) => Some(name.clone()),
            Self::Anyone | Self::Key(_) => None,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Right {
    Read,
    Write,
    Delete,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Rule {
    pub principal: Principal,
    pub rights: Vec<Right>,
    pub path: Dir,
}

/// `laptop:read,write,delete;camera:write:inbox;*:read:public`
pub(super) fn parse(text: &str) -> Result<Vec<Rule>, String> {
    let rules = text.split([';', '\n']).map(str::trim).filter(|rule| !rule.is_empty());
    rules.map(|text| rule(text).map_err(|fault| format!("in the rule {text:?}: {fault}"))).collect()
}

fn rule(text: &str) -> Result<Rule, String> {
    let mut fields = text.splitn(3, ':').map(str::trim);
    let (Some(device), Some(rights)) = (fields.next(), fields.next()) else {
        return Err("expected DEVICE:RIGHTS or DEVICE:RIGHTS:PATH, as in laptop:read,write".into());
    };
    let principal = match (device, name_violation(device)) {
        (_, Some(fault)) => return Err(fault.into()),
        ("*", _) => Principal::Anyone,
        _ => Principal::parse(device)?,
    };
    let right = |word: &str| match word.trim() {
        "read" => Ok(Right::Read),
        "write" => Ok(Right::Write),
        "delete" => Ok(Right::Delete),
        other => Err(format!("{other:?} is no right: use read, write or delete, joined by commas")),
    };
    let rights = rights.split(',').map(right).collect::<Result<_, _>>()?;
    let path = match fields.next() {
        Some("") => return Err("the path is empty; for the whole folder, leave it out".into()),
        Some(path) if path.contains('*') => {
            return Err("a path takes no wildcard; it covers all that is beneath it".into());
        }
        path => Dir::parse(path.unwrap_or_default()).map_err(|fault| fault.to_string())?,
    };
    Ok(Rule { principal, rights, path })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_malformed_rule_is_named_with_what_is_wrong() {
        for (rule, cause) in [
            ("laptop", "DEVICE:RIGHTS"),
            (":read", "device name"),
            ("a:", "no right"),
            ("a:read,b:write", "no right"),
            ("a:read:", "empty"),
            ("a:read:/srv", "relative"),
            ("a:read:x/../y", "not allowed"),
            ("a:read:pub/*", "wildcard"),
            ("sha256=12:read", "64 hex"),
        ] {
            let fault = parse(&format!("*:read; {rule}")).unwrap_err();
            assert!(fault.contains(rule) && fault.contains(cause), "{fault}");
        }
    }
}
