//! Telling a node's shared folder from another that is later served under the same name.

use std::path::Path;
use std::time::UNIX_EPOCH;

use super::{digest_of, host_name};

/// The same after a restart or a remount, which device and inode numbers are not. A container's
/// host name changes too, so it counts only where the file system keeps no time of creation.
pub fn folder_id(folder: &Path) -> Option<u64> {
    let path = folder.canonicalize().ok()?;
    let created = path.metadata().and_then(|it| it.created()).ok();
    let created = created.and_then(|time| time.duration_since(UNIX_EPOCH).ok());
    let origin = created.map_or_else(host_name, |time| time.as_nanos().to_string());
    u64::from_str_radix(&digest_of(&format!("{origin}\n{}", path.display()))[..16], 16).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_keeps_its_id_whatever_it_holds_and_however_it_is_named() {
        let (one, other) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
        let id = folder_id(one.path()).unwrap();
        std::fs::create_dir(one.path().join("a")).unwrap();
        assert_eq!(folder_id(&one.path().join("a/..")), Some(id));
        assert_ne!(folder_id(other.path()), Some(id));
    }
}
