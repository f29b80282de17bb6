//! What a request asks for, and what ringhaul adds to MyFlowHub's protocol.

use serde::{Deserialize, Serialize};

use super::{Action, Algorithm, Attrs, Feature};
use crate::wire::is_default;

/// What a request asks for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op {
    Pull,
    List,
    ReadText,
    Offer,
    Mkdir,
    PullBundle,
    OfferBundle,
    Page,
    Stat,
    Survey,
    Remove,
    Rename,
    Trial,
    OfferInline,
    Signature,
}

/// The action, `op` and `form` of each. MyFlowHub hubs refuse an `op` that they do not know, so
/// whatever a transfer needs is a form of one that they do.
const SPELLINGS: [(Op, Action, &str, &str); 15] = [
    (Op::Pull, Action::Read, "pull", ""),
    (Op::List, Action::Read, "list", ""),
    (Op::ReadText, Action::Read, "read_text", ""),
    (Op::Offer, Action::Write, "offer", ""),
    (Op::Mkdir, Action::Write, "mkdir", ""),
    (Op::PullBundle, Action::Read, "pull", "bundle"),
    (Op::OfferBundle, Action::Write, "offer", "bundle"),
    (Op::Page, Action::Read, "list", "page"),
    (Op::Stat, Action::Read, "list", "stat"),
    (Op::Survey, Action::Read, "list", "survey"),
    (Op::Remove, Action::Write, "remove", ""),
    (Op::Rename, Action::Write, "rename", ""),
    (Op::Trial, Action::Write, "offer", "trial"),
    (Op::OfferInline, Action::Write, "offer", "inline"),
    (Op::Signature, Action::Read, "list", "signature"),
];

impl Op {
    /// The feature for which there is no way around, and what a peer without it cannot be asked for.
    pub fn needs(self) -> Option<(Feature, &'static str)> {
        match self {
            Self::Remove => Some((Feature::Remove, "a removal")),
            Self::Rename => Some((Feature::Rename, "a new name")),
            Self::Trial => Some((Feature::Trial, "a measurement")),
            _ => None,
        }
    }

    /// The operation, if `action` may carry it. A hub checks the permission of the action alone,
    /// so a write inside a `read` must not be recognised.
    pub fn parse(action: Action, op: &str, form: &str) -> Option<Self> {
        SPELLINGS.into_iter().map(|spelling| spelling.0).find(|known| {
            (known.action(), known.form()) == (action, form)
                && known.as_str().eq_ignore_ascii_case(op.trim())
        })
    }

    pub fn action(self) -> Action {
        SPELLINGS[self as usize].1
    }

    pub fn as_str(self) -> &'static str {
        SPELLINGS[self as usize].2
    }

    pub fn form(self) -> &'static str {
        SPELLINGS[self as usize].3
    }
}

/// What one end of a session does beyond MyFlowHub's protocol. A MyFlowHub peer has none of these.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Abilities {
    /// Understands `abort`.
    pub abort: bool,
    /// Understands `pending`.
    pub pending: bool,
    /// Finds lost data by probes, and shows that it is alive once a second.
    pub probe: bool,
    /// Sends and expects a final ACK that is marked, and follows the check and the syncs.
    pub durable: bool,
    /// How many bytes it takes as a consumer before its first grant; 0 if it knows no grants.
    pub window: u64,
}

impl Abilities {
    /// Everything that this version does.
    pub fn all(window: u64) -> Self {
        Self { abort: true, pending: true, probe: true, durable: true, window }
    }
}

/// How one file travels. A pull asks for terms; an offer and the answer to a pull state them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Terms {
    /// The digest comes at the end, made by this. In a survey, what to hash with.
    #[serde(skip_serializing_if = "is_default")]
    pub hash: Option<Algorithm>,
    /// With the size, tells whether a partial file is worth resuming. The digest has the last word.
    #[serde(skip_serializing_if = "is_default")]
    pub version: u64,
    /// The size too comes at the end.
    #[serde(skip_serializing_if = "is_default")]
    pub stream: bool,
    /// Runs of zeros travel as holes, and are left unwritten.
    #[serde(skip_serializing_if = "is_default")]
    pub sparse: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub attrs: Option<Attrs>,
    /// On an offer: replace only a file that still has this size and these attributes.
    #[serde(skip_serializing_if = "is_default")]
    pub replaces: Option<(u64, Attrs)>,
    /// On a pull: an offset and a greatest length. That part moves as if it were the file.
    #[serde(skip_serializing_if = "is_default")]
    pub range: Option<(u64, u64)>,
    /// On a pull: the chunk size wanted.
    #[serde(skip_serializing_if = "is_default")]
    pub chunk_bytes: Option<usize>,
    /// On a pull: the file has been seen to grow.
    #[serde(skip_serializing_if = "is_default")]
    pub growing: bool,
    /// No remembered digest is to be used.
    #[serde(skip_serializing_if = "is_default")]
    pub reread: bool,
    /// On a survey with a summary: the entries count as the same only once they are durable.
    #[serde(skip_serializing_if = "is_default")]
    pub sync: bool,
    /// On a page: give each file's stamp.
    #[serde(skip_serializing_if = "is_default")]
    pub stamps: bool,
    /// On a first page: describe what links lead to, within the shared folder.
    #[serde(skip_serializing_if = "is_default")]
    pub follow: bool,
    /// On a removal: only a file that still has this stamp.
    #[serde(skip_serializing_if = "is_default")]
    pub stamp: Option<u64>,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_operation_is_recognised_under_its_own_action_alone() {
        for (op, action, name, form) in SPELLINGS {
            let other = if action == Action::Read { Action::Write } else { Action::Read };
            assert_eq!(Op::parse(action, name, form), Some(op));
            assert_eq!(Op::parse(other, name, form), None);
        }
    }
}
