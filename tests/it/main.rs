//! The real binary and the public library, on real sockets. One test program, so it links once.

mod access;
mod admission;
mod bench;
mod browse;
mod commands;
mod faults;
mod folders;
mod library;
mod links;
mod myflowhub;
mod options;
mod proxy;
mod rig;
mod route;
mod tls;
mod tree;
