//! Administering a tree: taking rights away, the audit log, and restoring the root.
