//! The real binary and the public library, on real sockets. One test program, so it links once.

mod admission;
mod bench;
mod commands;
mod library;
mod links;
mod myflowhub;
mod proxy;
mod rig;
mod tls;
mod tree;
