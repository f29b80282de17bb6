//! The public face: small, blocking, and usable from any runtime or none.
