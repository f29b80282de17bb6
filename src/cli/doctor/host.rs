//! The kernel, and what it allows this process. Where trying is harmless, a check tries.

use indicatif::HumanBytes;
use rustix::io::Errno;
use rustix::pipe::{PipeFlags, fcntl_setpipe_size, pipe_with};
use rustix::process::{Resource, getrlimit};

use super::{Finding, Level};
use crate::plane::runtime::{Executor, allowed_cpus};
use crate::store::kernel_is_at_least;
use crate::{Io, Settings};

/// With fewer, a hub of a few thousand links runs out.
const ENOUGH_DESCRIPTORS: u64 = 8192;
/// What a hub asks for, for each large frame that is on its way.
const PIPE_BYTES: usize = 1 << 20;
/// The kernel's default quota for a user, which is 64 such pipes.
const USUAL_PIPE_PAGES: u64 = 16_384;
const PAGE_BYTES: u64 = 4096;
const TOO_OLD_FOR_IO_URING: &str = "io_uring needs Linux 5.7: upgrade, or choose --io epoll";

pub fn check(settings: &Settings, io: Io) -> Vec<Finding> {
    let found = [kernel(), io_uring(io), descriptors(), pipes()];
    found.into_iter().chain(socket_buffers(settings)).chain(congestion()).collect()
}

/// The last word of a kernel setting. A sandbox may hide them.
fn sysctl(name: &str) -> Option<String> {
    let text = std::fs::read_to_string(format!("/proc/sys/{}", name.replace('.', "/"))).ok()?;
    text.split_whitespace().last().map(String::from)
}

fn sysctl_number(name: &str) -> Option<u64> {
    sysctl(name)?.parse().ok()
}

fn kernel() -> Finding {
    let release = rustix::system::uname().release().to_string_lossy().into_owned();
    let slower = "from Linux 5.17, many small files are synced at once";
    Finding::new("kernel", format!("Linux {release}"))
        .unless(kernel_is_at_least((5, 17)), Level::Note, slower)
        .unless(kernel_is_at_least((5, 7)), Level::Note, TOO_OLD_FOR_IO_URING)
        .unless(kernel_is_at_least((5, 6)), Level::Fail, "upgrade to Linux 5.6 or later")
}

/// Holds a ring for each core at the same time, since locked memory may suffice for some only.
fn io_uring(io: Io) -> Finding {
    if io == Io::Epoll {
        return Finding::new("io_uring", "not used, because of --io epoll");
    }
    let (release, released) = crossbeam_channel::bounded::<()>(0);
    let start = |_| {
        let released = released.clone();
        Executor::start("doctor", Io::Uring, None, || async move { released.iter().for_each(drop) })
    };
    let started: Vec<_> = allowed_cpus().into_iter().map(start).collect();
    drop(release);
    let (wanted, refusal) =
        (started.len(), started.iter().find_map(|it| it.as_ref().err().cloned()));
    let got = started.into_iter().flatten().map(Executor::join).count();
    let Some(refusal) = refusal.map(|error| error.to_string()) else {
        return Finding::new("io_uring", format!("{got} of {wanted} cores get a ring"));
    };
    let cause = refusal.split_once(": ").map_or(&*refusal, |(_, cause)| cause);
    let remedy = if !kernel_is_at_least((5, 7)) {
        TOO_OLD_FOR_IO_URING
    } else if cause == Errno::NOMEM.to_string() {
        "rings count as this user's locked memory: raise `ulimit -l`, or LimitMEMLOCK=, to 8 MiB"
    } else if sysctl_number("kernel.io_uring_disabled").is_some_and(|value| value > 0) {
        "sysctl kernel.io_uring_disabled=0, or choose --io epoll"
    } else {
        "allow io_uring_setup, io_uring_enter and io_uring_register in the seccomp profile, \
         or choose --io epoll"
    };
    let (level, rest) = match io {
        Io::Uring => (Level::Fail, "--io uring needs them all"),
        _ => (Level::Warn, "the rest use epoll"),
    };
    Finding::new("io_uring", format!("{got} of {wanted} cores get a ring, and {rest}: {cause}"))
        .rated(level, remedy)
}

fn descriptors() -> Finding {
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let remedy = "for a busy hub, raise the hard limit: `ulimit -Hn`, or LimitNOFILE= in its unit";
    Finding::new("descriptors", format!("{limit} may be open, and each link of a hub takes one"))
        .unless(limit >= ENOUGH_DESCRIPTORS, Level::Warn, remedy)
}

fn pipes() -> Finding {
    let quota = format!("fs.pipe-user-pages-soft={}", 4 * USUAL_PIPE_PAGES);
    let pipe = pipe_with(PipeFlags::CLOEXEC);
    if let Err(cause) = pipe.and_then(|(_read, write)| fcntl_setpipe_size(write, PIPE_BYTES)) {
        let found = format!("none of 1 MiB can be had, so a hub copies more: {cause}");
        let remedy = format!("sysctl fs.pipe-max-size={PIPE_BYTES} {quota}");
        return Finding::new("pipes", found).rated(Level::Warn, remedy);
    }
    let Some(pages @ 1..) = sysctl_number("fs.pipe-user-pages-soft") else {
        return Finding::new("pipes", "they can hold 1 MiB");
    };
    let count = pages.saturating_mul(PAGE_BYTES) / PIPE_BYTES as u64;
    let found = format!("a user may have {count} of 1 MiB; a hub copies the frames beyond that");
    Finding::new("pipes", found).unless(
        pages >= USUAL_PIPE_PAGES,
        Level::Warn,
        format!("sysctl {quota}"),
    )
}

fn socket_buffers(settings: &Settings) -> Option<Finding> {
    let [receive, send] = ["net.ipv4.tcp_rmem", "net.ipv4.tcp_wmem"].map(sysctl_number);
    Some(assess_buffers(receive?, send?, settings.file.window_bytes as u64))
}

fn assess_buffers(receive: u64, send: u64, window: u64) -> Finding {
    let found = format!("up to {} to receive, {} to send", HumanBytes(receive), HumanBytes(send));
    // The kernel spends up to half of a buffer on its own records.
    let (least, wanted) = (receive.min(send), 2 * window);
    let raised = [("rmem", 131_072, receive), ("wmem", 16_384, send)].into_iter();
    let raised = raised.filter(|(.., most)| *most < wanted);
    let raised = raised.map(|(name, at, _)| format!(" net.ipv4.tcp_{name}='4096 {at} {wanted}'"));
    let (rate, raised) = (HumanBytes(least.saturating_mul(10)), raised.collect::<String>());
    let remedy = format!("at a round trip of 100 ms a link stays below {rate}/s: sysctl{raised}");
    Finding::new("buffers", found).unless(least >= window, Level::Note, remedy)
}

fn congestion() -> Option<Finding> {
    let name = sysctl("net.ipv4.tcp_congestion_control")?;
    let remedy = "it suits long or lossy paths, but pacing costs CPU; on a fast local network: \
                  sysctl net.ipv4.tcp_congestion_control=cubic";
    Some(Finding::new("congestion", &name).unless(!name.starts_with("bbr"), Level::Note, remedy))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_buffer_that_holds_back_the_window_is_to_be_raised() {
        assert!(assess_buffers(32 << 20, 16 << 20, 16 << 20).remedy.is_none());
        let remedy = assess_buffers(32 << 20, 4 << 20, 16 << 20).remedy.unwrap();
        assert!(remedy.ends_with("40.00 MiB/s: sysctl net.ipv4.tcp_wmem='4096 16384 33554432'"));
    }
}
