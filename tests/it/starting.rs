//! Starting a node: its identity, a hub that is not up yet, and addresses that do not answer.
