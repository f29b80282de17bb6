//! What a folder passes on to the files that are made in it.

use std::os::fd::{AsFd, AsRawFd};
use std::sync::LazyLock;

use rustix::fs;
use rustix::io::Errno;

use super::filesystem::Mount;

const DEFAULT_ACL: &str = "system.posix_acl_default";
/// The kernel's limit on an extended attribute.
const MAX_ACL_BYTES: usize = 64 << 10;
/// The tags of the entries that stand for a mode's three classes.
const ACL_OWNER: u16 = 0x01;
const ACL_GROUP: u16 = 0x04;
const ACL_MASK: u16 = 0x10;
const ACL_OTHER: u16 = 0x20;

/// Read from `/proc`: the system call would change it for a moment, under every other thread.
static UMASK: LazyLock<u32> = LazyLock::new(|| {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let digits = status.lines().find_map(|line| line.strip_prefix("Umask:"));
    digits.and_then(|digits| u32::from_str_radix(digits.trim(), 8).ok()).unwrap_or(0o022)
});

/// Where this is equal for two folders, a file may be made in one and renamed into the other.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Inheritance {
    mount: Option<Mount>,
    /// The device, the group, and whether the folder is setgid. Some mounts pass the group on
    /// without that bit.
    owner: Option<(u64, u32, bool)>,
    /// Empty if there is none.
    default_acl: Vec<u8>,
}

impl Inheritance {
    pub fn of(folder: impl AsFd) -> Self {
        let owner = fs::fstat(&folder).map(|it| (it.st_dev, it.st_gid, it.st_mode & 0o2000 != 0));
        let mut default_acl = Vec::with_capacity(MAX_ACL_BYTES);
        let read =
            fs::fgetxattr(&folder, DEFAULT_ACL, rustix::buffer::spare_capacity(&mut default_acl));
        if read == Err(Errno::BADF) {
            // A folder that we may not read is open only as a path.
            let path = format!("/proc/self/fd/{}", folder.as_fd().as_raw_fd());
            let _ =
                fs::getxattr(path, DEFAULT_ACL, rustix::buffer::spare_capacity(&mut default_acl));
        }
        default_acl.shrink_to_fit();
        Self { mount: Mount::of(&folder).ok(), owner: owner.ok(), default_acl }
    }

    /// What a peer's mode becomes here: no setuid, setgid or sticky bit, and nothing that the
    /// default ACL denies or, without one, the umask. That is the kernel's rule for a new file.
    pub fn allowed(&self, mode: u32) -> u32 {
        mode & 0o777 & self.acl_mode().unwrap_or(!*UMASK)
    }

    /// After a version of four bytes, each entry is a tag (2), permissions (2) and an id (4).
    fn acl_mode(&self) -> Option<u32> {
        let entries = self.default_acl.get(4..)?.as_chunks::<8>().0;
        let bits = |tag: u16| {
            let entry = entries.iter().find(|entry| entry[..2] == tag.to_le_bytes())?;
            Some(u32::from(entry[2] & 7))
        };
        Some(bits(ACL_OWNER)? << 6 | bits(ACL_MASK).or(bits(ACL_GROUP))? << 3 | bits(ACL_OTHER)?)
    }

    pub fn shares_device_with(&self, other: &Self) -> bool {
        let device = |of: &Self| of.owner.map(|(device, ..)| device);
        device(self).is_some() && device(self) == device(other)
    }
}
