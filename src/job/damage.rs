//! Moving data again that arrived damaged.

use crate::wire::file::{Code, Fault};

/// Damage that comes this often is no accident, and each try may move a whole file.
const MAX_TRIES: u32 = 4;

/// Counts the tries at one file or bundle that ended in a wrong digest.
#[derive(Default)]
pub struct DamageCount(u32);

impl DamageCount {
    /// Gives `fault` back as `Ok` if it is damage that is worth another try.
    pub fn retry(&mut self, fault: Fault) -> Result<Fault, Fault> {
        if fault.code != Code::BAD_DIGEST {
            return Err(fault);
        }
        self.0 += 1;
        if self.0 < MAX_TRIES {
            return Ok(fault);
        }
        let cause = format!(
            "{}, in each of {MAX_TRIES} tries: a link, memory or disk on the way damages it",
            fault.cause
        );
        Err(Fault::new(fault.code, cause))
    }
}
