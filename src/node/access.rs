//! A node's own say in who may do what with its folder, on top of the hubs' roles.

use std::cell::RefCell;
use std::collections::HashMap;

use super::link::Link;
use crate::wire::NodeId;
use crate::wire::file::{Action, Code, Fault, Op};

/// Devices whose name has been looked up. Beyond this, all are looked up afresh.
const REMEMBERED_DEVICES: usize = 4096;

/// By default, everything that the hubs let through.
#[derive(Clone, Debug, Default)]
pub struct Access {
    pub read_only: bool,
    pub write_only: bool,
    /// Names and numbers of devices. If there are any, all others are refused.
    pub allowed: Vec<String>,
}

impl Access {
    pub(super) fn check(&self, op: Op) -> Result<(), Fault> {
        // To remove or rename is to learn what is there, and to destroy it.
        let only_adds = matches!(op, Op::Offer | Op::OfferBundle | Op::Trial | Op::Mkdir);
        if self.read_only && op.action() == Action::Write {
            Err(Fault::new(Code::FORBIDDEN, "this node's folder is read-only"))
        } else if self.write_only && !only_adds {
            Err(Fault::new(Code::FORBIDDEN, "this node's folder is write-only"))
        } else {
            Ok(())
        }
    }
}

/// Whether each device is allowed. A number is never given to a second device.
#[derive(Default)]
pub(super) struct Verdicts(RefCell<HashMap<NodeId, bool>>);

impl Link {
    /// A name counts only if our hub vouches for it: what a node calls itself proves nothing.
    pub async fn check_allowed(&self, node: NodeId) -> Result<(), Fault> {
        let (allowed, device) = (&self.config.access.allowed, node.device());
        let number = |text: &String| text.parse().ok().map(NodeId);
        if allowed.is_empty() || allowed.iter().filter_map(number).any(|it| it == device) {
            return Ok(());
        }
        let known = self.verdicts.0.borrow().get(&device).copied();
        let verdict = match known {
            Some(verdict) => verdict,
            None => {
                let name = self.name_of(device).await.map_err(|fault| {
                    Fault::new(fault.code, format!("this node cannot learn who is asking: {fault}"))
                })?;
                let verdict =
                    number(&name).is_none() && !name.is_empty() && allowed.contains(&name);
                let mut verdicts = self.verdicts.0.borrow_mut();
                if verdicts.len() == REMEMBERED_DEVICES {
                    verdicts.clear();
                }
                *verdicts.entry(device).or_insert(verdict)
            }
        };
        let refusal =
            || Fault::new(Code::FORBIDDEN, format!("this node does not allow node {device}"));
        verdict.then_some(()).ok_or_else(refusal)
    }
}
