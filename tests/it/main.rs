//! The real binary and the public library, on real sockets. One test program, so it links once.

mod access;
mod admission;
mod bench;
mod browse;
mod cherry;
mod commands;
mod deploy;
mod doctor;
mod events;
mod faults;
mod fleximq;
mod folders;
mod library;
mod links;
mod monitoring;
mod myflowhub;
mod operating;
mod options;
mod proxy;
mod pyftpx;
mod remembered;
mod rig;
mod route;
mod socketpipe;
mod tls;
mod tree;
