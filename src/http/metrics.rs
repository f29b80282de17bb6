//! A hub's counters, in Prometheus's text format.

use std::fmt::{Display, Write};

use crate::api::HubHandle;
use crate::control::WAIT_BOUNDS;
use crate::plane::relay::{CUT_REASONS, CoreStats, DROP_REASONS, LinkLimit};
use crate::threads::lock;
use crate::wire::NodeId;

#[derive(Default)]
struct Page(String);

impl Page {
    /// Each sample is what follows the name, such as its labels, and its value.
    fn family<V: Display>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = (String, V)>,
    ) {
        let kind = match name {
            _ if name.ends_with("_total") => "counter",
            _ if name.ends_with("latency_seconds") => "histogram",
            _ => "gauge",
        };
        // Writing to a string cannot fail.
        let _ = writeln!(self.0, "# HELP ringhaul_{name} {help}\n# TYPE ringhaul_{name} {kind}");
        for (rest, value) in samples {
            let _ = writeln!(self.0, "ringhaul_{name}{rest} {value}");
        }
    }
}

pub fn render(handle: &HubHandle) -> String {
    let (mut page, control) = (Page::default(), &handle.control);
    let cores = || handle.relay.stats().iter().enumerate();
    let each = |value: fn(&CoreStats) -> u64| {
        cores().map(move |(core, it)| (format!("{{core=\"{core}\"}}"), value(it)))
    };
    let by_reason = |reasons: &'static [&str], value: fn(&CoreStats, usize) -> u64| {
        cores().flat_map(move |(core, it)| {
            let labelled = move |(at, reason)| {
                (format!("{{core=\"{core}\",reason=\"{reason}\"}}"), value(it, at))
            };
            reasons.iter().enumerate().map(labelled)
        })
    };
    page.family(
        "relayed_bytes_total",
        "Bytes of forwarded frames.",
        each(CoreStats::relayed_bytes),
    );
    page.family(
        "spliced_bytes_total",
        "Relayed bytes that were read into a pipe.",
        each(|it| it.spliced_bytes.get()),
    );
    page.family(
        "copied_bytes_total",
        "Relayed bytes that were read into memory.",
        each(|it| it.copied_bytes.get()),
    );
    page.family("frames_total", "Forwarded frames.", each(|it| it.frames.get()));
    page.family(
        "dropped_frames_total",
        "Frames that were not forwarded.",
        by_reason(&DROP_REASONS, |it, at| it.drops[at].get()),
    );
    page.family(
        "cut_links_total",
        "Links that the hub has closed.",
        by_reason(&CUT_REASONS, |it, at| it.cuts[at].get()),
    );
    let pauses =
        by_reason(&["backpressure", "bandwidth"], |it, at| [&it.pauses, &it.throttles][at].get());
    page.family("pauses_total", "Times that the hub stopped reading a link.", pauses);
    page.family("moved_links_total", "Links given to another core.", each(|it| it.moves.get()));
    page.family("links", "Open links.", each(|it| it.links.get()));
    page.family("queued_bytes", "Bytes that wait to be written.", each(|it| it.queued_bytes.get()));
    page.family(
        "unfinished_bytes",
        "Bytes of frames that are still arriving.",
        each(|it| it.unfinished_bytes.get()),
    );
    let cpu = each(|it| it.cpu_nanos.get()).map(|(labels, nanos)| (labels, nanos as f64 / 1e9));
    page.family("core_cpu_seconds_total", "CPU time of each core.", cpu);
    page.family(
        "logins_total",
        "Logins of links of this hub.",
        [(String::new(), control.logins.get())],
    );
    let by_device =
        |(node, _, count): &(NodeId, _, usize)| (format!("{{node=\"{node}\"}}"), *count);
    let data_connections: Vec<_> = lock(&control.data_connections).iter().map(by_device).collect();
    page.family(
        "data_connections",
        "Open data connections of each device that has any.",
        data_connections,
    );
    let refusals = [
        ("login", control.refused_logins.get()),
        ("permission", control.denied_requests.get()),
        ("links", handle.relay.refused(LinkLimit::Links)),
        ("links_per_address", handle.relay.refused(LinkLimit::LinksPerAddress)),
        ("requests_per_sec", control.limited_requests.get()),
    ];
    page.family(
        "refusals_total",
        "Links, logins and requests that were refused.",
        refusals.map(|(reason, count)| (format!("{{reason=\"{reason}\"}}"), count)),
    );
    let (mut waits, mut count) = (Vec::new(), 0.0);
    for (bound, counter) in WAIT_BOUNDS.iter().zip(&control.waits) {
        count += counter.get() as f64;
        waits.push((
            format!("_bucket{{le=\"{}\"}}", bound.to_string().replace("inf", "+Inf")),
            count,
        ));
    }
    waits
        .extend([("_sum".into(), control.wait_nanos.get() as f64 / 1e9), ("_count".into(), count)]);
    page.family(
        "control_latency_seconds",
        "From reading a request or login until the control thread has handled it.",
        waits,
    );
    page.family(
        "ready",
        "1 if /readyz succeeds.",
        [(String::new(), u8::from(handle.unready().is_none()))],
    );
    page.family(
        "build_info",
        "The version.",
        [(format!("{{version=\"{}\"}}", env!("CARGO_PKG_VERSION")), 1)],
    );
    page.0
}
