//! The real binary and the public library, on real sockets. One test program, so it links once.

mod bench;
mod commands;
mod library;
mod rig;
