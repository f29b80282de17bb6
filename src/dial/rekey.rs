//! Replacing the device's key. If that is cut short, the device still logs in, and running it
//! again finishes it.

use super::{Admitted, Dialer};
use crate::error::{Error, ErrorKind, Result};
use crate::identity::{DeviceKey, Keyring};
use crate::wire::NodeId;
use crate::wire::auth::{REPLACE_KEY, ReplaceKey};
use crate::wire::envelope::OK;

impl Dialer {
    /// Gives the device's number, and the key that its tree now knows.
    pub fn replace_key(&self) -> Result<(NodeId, DeviceKey)> {
        let (keyring, dialer) =
            (self.keyring(), Self { heartbeat: None, enrols: false, ..self.clone() });
        let Admitted { mut link, reply, key, address } = dialer.first_that_admits(None)?;
        let (node_id, current) = (reply.node_id.device(), self.key());
        if reply.tree.is_empty() {
            let cause =
                format!("the hub at {address}, or one above it, is too old to replace keys");
            return Err(Error::new(ErrorKind::Unsupported, cause));
        } else if keyring.is_next(&key) {
            return keyring.advance().map(|()| (node_id, key));
        }
        // A tree that knows a former key is brought up to the current one.
        let is_behind = key.public() != current.public();
        let new = if is_behind { current } else { keyring.next()? };
        let mut request =
            ReplaceKey { node_id, pubkey: new.public().encode(), ..ReplaceKey::default() };
        let text = request.signed_text(&reply.tree);
        (request.old_sig, request.new_sig) = (key.sign(&text), new.sign(&text));
        // Success closes the old key's links, so its answer may be lost.
        if let Some(refusal) = link.call(REPLACE_KEY, &request).ok().filter(|it| it.code != OK) {
            self.expect_ok(refusal, address)?;
        }
        if dialer.first_that_admits(None)?.key.public() != new.public() {
            let cause = "the hub still knows the old key, which goes on working; try again";
            return Err(Error::new(ErrorKind::Unreachable, cause));
        }
        (!is_behind).then(|| keyring.advance()).transpose()?;
        Ok((node_id, new))
    }

    pub fn keyring(&self) -> Keyring {
        Keyring::of(&self.state, &self.name)
    }

    /// The current key. One that runs for long takes up a new key as it reconnects.
    pub fn key(&self) -> DeviceKey {
        self.keyring().current().unwrap_or_else(|| self.first_key.clone())
    }
}
