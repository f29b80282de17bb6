//! `NODE:PATH`, as scp writes it.

use std::ffi::OsStr;
use std::fmt;
use std::str::FromStr;

use crate::wire::printable;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Remote {
    /// A name or a number.
    pub node: String,
    /// Relative to the node's shared folder.
    pub path: String,
}

impl Remote {
    /// The path of `name` within this folder.
    pub fn child(&self, name: &str) -> String {
        if self.path.is_empty() { name.into() } else { format!("{}/{name}", self.path) }
    }

    pub fn from_os(text: &OsStr) -> Result<Self, String> {
        text.to_str().ok_or("the protocol needs paths in UTF-8")?.parse()
    }

    /// Whether `text` has the form `NODE:PATH`, be that path valid or not.
    pub fn has_form(text: &OsStr) -> bool {
        text.to_str().and_then(split).is_some()
    }
}

/// A slash before the first colon makes it a local path, so `./a:b` is no remote.
fn split(text: &str) -> Option<(&str, &str)> {
    text.split_once(':').filter(|(node, _)| !node.is_empty() && !node.contains('/'))
}

impl FromStr for Remote {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let Some((node, path)) = split(text) else {
            return Err(format!("{text:?} names no node: write NODE: or NODE:PATH"));
        };
        if let Some(rest) = path.strip_prefix("~/").or((path == "~").then_some("")) {
            let (node, path, rest) = (printable(node), printable(path), printable(rest));
            return Err(format!(
                "paths start at the node's shared folder, not at a home: write {node}:{rest}, \
                 or {node}:./{path} for the literal name ~"
            ));
        }
        Ok(Self { node: node.into(), path: path.into() })
    }
}

impl fmt::Display for Remote {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", printable(&self.node), printable(&self.path))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_colon_ends_the_node_unless_a_slash_comes_first() {
        let remote: Remote = "nas:a:b/c".parse().unwrap();
        assert_eq!((&*remote.node, &*remote.path), ("nas", "a:b/c"));
        for local in ["nas", ":a", "./a:b", "/a:b"] {
            assert!(local.parse::<Remote>().is_err(), "{local}");
        }
    }
}
