//! Advertising a receiver by multicast DNS, and finding others.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::time::{Duration, Instant};

use mdns_sd::{IfKind, ResolvedService, ScopedIp, ServiceDaemon, ServiceEvent, ServiceInfo};

use super::{APP_VERSION, VERSION};
use crate::error::{Error, Result};

const SERVICE: &str = "_cherrystudio._tcp.local.";
/// A DNS label has 63, and a name that is taken gets a number added.
const MAX_NAME_BYTES: usize = 56;
const MAX_FOUND: usize = 1024;
const GOODBYE_LIMIT: Duration = Duration::from_secs(1);

/// The thread that speaks multicast DNS. Dropping it withdraws what it has advertised.
pub struct Responder(ServiceDaemon);

impl Drop for Responder {
    fn drop(&mut self) {
        // Without a goodbye, the records still expire.
        let _ = self.0.shutdown().map(|ended| ended.recv_timeout(GOODBYE_LIMIT));
    }
}

/// The desktop lists a receiver under its `modelName`, and as "Unknown" without one.
fn txt_records(name: &str) -> [(&str, &str); 4] {
    [("version", VERSION), ("platform", "linux"), ("modelName", name), ("appVersion", APP_VERSION)]
}

/// Advertises `address` on the interfaces that it listens on.
pub fn advertise(name: &str, address: SocketAddr) -> Result<Responder> {
    let advertise = || {
        let responder = Responder(ServiceDaemon::new()?);
        // The machine's own name may belong to another responder, such as Avahi.
        let host = format!("ringhaul-{}.local.", hex::encode(crate::identity::random::<4>()));
        let name = &name[..name.floor_char_boundary(MAX_NAME_BYTES)];
        let facts = txt_records(name);
        let service =
            |ip: &[IpAddr]| ServiceInfo::new(SERVICE, name, &host, ip, address.port(), &facts[..]);
        let (interfaces, service) = match address.ip() {
            ip if !ip.is_unspecified() => (IfKind::Addr(ip), service(&[ip])?),
            IpAddr::V4(_) => (IfKind::IPv4, service(&[])?.enable_addr_auto()),
            IpAddr::V6(_) => (IfKind::All, service(&[])?.enable_addr_auto()),
        };
        responder.0.disable_interface(IfKind::All)?;
        responder.0.enable_interface(interfaces)?;
        responder.0.register(service).map(|()| responder)
    };
    advertise().map_err(|cause: mdns_sd::Error| Error::io("cannot advertise by mDNS", cause))
}

/// A receiver. Its texts are a peer's: escape them before showing them.
pub struct Found {
    pub name: String,
    pub platform: Option<String>,
    /// The best first. There is at least one.
    pub addresses: Vec<SocketAddr>,
}

impl Found {
    fn new(service: &ResolvedService) -> Option<Self> {
        let address = |ip: &ScopedIp| match ip {
            ScopedIp::V6(ip) if ip.addr().is_unicast_link_local() => {
                SocketAddrV6::new(*ip.addr(), service.port, 0, ip.scope_id().index).into()
            }
            ip => SocketAddr::new(ip.to_ip_addr(), service.port),
        };
        let mut addresses: Vec<_> = service.addresses.iter().map(address).collect();
        addresses.sort_by_key(rank);
        let name = mdns_sd::instance_name_unescaped(&service.fullname);
        let platform = service.get_property_val_str("platform").map(String::from);
        (!addresses.is_empty()).then_some(Self { name, platform, addresses })
    }
}

/// IPv4 first, and in each family an address that also works from elsewhere.
fn rank(address: &SocketAddr) -> (bool, bool, SocketAddr) {
    let local = match address.ip() {
        IpAddr::V4(ip) => ip.is_loopback() || ip.is_link_local(),
        IpAddr::V6(ip) => ip.is_loopback() || ip.is_unicast_link_local(),
    };
    (address.is_ipv6(), local, *address)
}

/// The receivers that answer within `time`, by name.
pub fn discover(time: Duration) -> Result<Vec<Found>> {
    let failed = |cause| Error::io("cannot search by mDNS", cause);
    let responder = Responder(ServiceDaemon::new().map_err(failed)?);
    let events = responder.0.browse(SERVICE).map_err(failed)?;
    let (deadline, mut found) = (Instant::now() + time, BTreeMap::new());
    while let Some(event) =
        events.recv_deadline(deadline).ok().filter(|_| Instant::now() < deadline)
    {
        match event {
            ServiceEvent::ServiceResolved(service) if found.len() < MAX_FOUND => {
                found.extend(Found::new(&service).map(|it| (service.fullname, it)));
            }
            ServiceEvent::ServiceRemoved(_, name) => drop(found.remove(&name)),
            _ => {}
        }
    }
    Ok(found.into_values().collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_is_shown_as_it_was_given() {
        let service = ServiceInfo::new(SERVICE, "nas.example", "h.local.", "192.0.2.7", 1, None);
        assert_eq!(
            Found::new(&service.unwrap().as_resolved_service()).unwrap().name,
            "nas.example"
        );
    }

    #[test]
    fn the_desktop_is_given_a_model_name_and_an_app_version() {
        let facts = txt_records("nas");
        let service =
            ServiceInfo::new(SERVICE, "nas", "h.local.", "192.0.2.7", 1, &facts[..]).unwrap();
        assert_eq!(service.get_property_val_str("modelName"), Some("nas"));
        assert!(service.get_property_val_str("appVersion").unwrap().starts_with("ringhaul "));
    }

    #[test]
    fn ipv4_is_preferred_and_link_local_addresses_come_last_in_their_family() {
        let best_first = ["192.0.2.7:1", "169.254.0.1:1", "[2001:db8::1]:1", "[fe80::1%2]:1"];
        let addresses = best_first.map(|text| text.parse::<SocketAddr>().unwrap());
        assert!(addresses.is_sorted_by_key(rank));
    }
}
