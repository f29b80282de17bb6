//! Addresses as users write them: `host:port`, `tcp://host:port` or `tls://host:port`. The last
//! may end in `/sha256=HEX`, which pins the hub's certificate and needs no quotes in a shell.
//! An IPv6 address may have a zone, as in `[fe80::1%eth0]:9000`.

use std::net::{IpAddr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::os::unix::net::UnixDatagram;
use std::{fmt, io, str::FromStr};

use rustix::net::netdevice::name_to_index;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::plane::tls::Fingerprint;

const DEFAULT_PORT: u16 = 9000;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Address {
    pub host: String,
    pub port: u16,
    pub scheme: Scheme,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scheme {
    Tcp,
    Tls { pin: Option<Fingerprint> },
}

impl Address {
    pub fn is_tls(&self) -> bool {
        self.scheme != Scheme::Tcp
    }

    /// Judged by how it is written, without asking a resolver.
    pub fn is_loopback(&self) -> bool {
        let host = self.host_without_zone();
        host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    }

    /// Whatever the scheme and the pin.
    pub fn is_same_port(&self, other: &Self) -> bool {
        self.host.eq_ignore_ascii_case(&other.host) && self.port == other.port
    }

    pub fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        let without_tls = Self { scheme: Scheme::Tcp, ..self.clone() };
        Ok(index_zone(&without_tls.to_string())?.to_socket_addrs()?.collect())
    }

    /// A zone means nothing to another machine, or to a certificate.
    pub fn host_without_zone(&self) -> &str {
        without_zone(&self.host)
    }
}

fn without_zone(host: &str) -> &str {
    host.split_once('%').filter(|(_, zone)| !zone.is_empty()).map_or(host, |(ip, _)| ip)
}

/// Turns `[fe80::1%eth0]:9000` into `[fe80::1%2]:9000`, which the standard library can read. Other
/// text is left as it is.
pub fn index_zone(text: &str) -> io::Result<String> {
    let parts = text.split_once('%').filter(|(ip, _)| ip.starts_with('['));
    let parts = parts.and_then(|(ip, rest)| Some((ip, rest.split_once(']')?)));
    let Some((ip, (zone, rest))) = parts.filter(|(_, (zone, _))| zone.parse::<u32>().is_err())
    else {
        return Ok(text.into());
    };
    // The kernel answers this on a socket of any kind.
    let index = name_to_index(UnixDatagram::unbound()?, zone)
        .map_err(|_| io::Error::other(format!("there is no network interface {zone:?}")))?;
    Ok(format!("{ip}%{index}]{rest}"))
}

impl Default for Address {
    fn default() -> Self {
        Self { host: "127.0.0.1".into(), port: DEFAULT_PORT, scheme: Scheme::Tcp }
    }
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let malformed = || {
            Error::invalid(format!("{text:?} is no address: write HOST:PORT or tls://HOST:PORT"))
        };
        let (scheme, rest) = text.trim().split_once("://").unwrap_or(("tcp", text.trim()));
        let (rest, pin) = rest.split_once('/').unwrap_or((rest, ""));
        let scheme = match (scheme.to_ascii_lowercase().as_str(), pin.trim_end_matches('/')) {
            ("tcp", "") => Scheme::Tcp,
            ("tls", "") => Scheme::Tls { pin: None },
            ("tls", pin) => {
                let cut =
                    || format!("{text:?} must end in /sha256= and 64 hex digits: copy all of it");
                Scheme::Tls {
                    pin: Some(Fingerprint::parse(pin).ok_or_else(|| Error::invalid(cut()))?),
                }
            }
            _ => return Err(malformed()),
        };
        let (host, port) = match rest.rsplit_once(':') {
            Some((host, port)) if !rest.ends_with(']') => {
                (host, port.parse().map_err(|_| malformed())?)
            }
            _ => (rest, DEFAULT_PORT),
        };
        let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(inner) if without_zone(inner).parse::<Ipv6Addr>().is_ok() => inner,
            _ if host.is_empty() || host.contains([':', '/', '[', ' ']) => return Err(malformed()),
            _ => host,
        };
        Ok(Self { host: host.into(), port, scheme })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port, scheme } = self;
        let host = if host.contains(':') { &format!("[{host}]") } else { host };
        match scheme {
            Scheme::Tcp => write!(f, "{host}:{port}"),
            Scheme::Tls { pin: None } => write!(f, "tls://{host}:{port}"),
            Scheme::Tls { pin: Some(pin) } => write!(f, "tls://{host}:{port}/{pin}"),
        }
    }
}

impl TryFrom<String> for Address {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl From<Address> for String {
    fn from(address: Address) -> Self {
        address.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_usual_forms() {
        for (text, shown) in [
            ("hub.example", "hub.example:9000"),
            ("tcp://127.0.0.1:80/", "127.0.0.1:80"),
            ("[::1]", "[::1]:9000"),
            ("[::1]:7", "[::1]:7"),
            ("tls://[fe80::1%eth0]", "tls://[fe80::1%eth0]:9000"),
            ("TLS://hub.example/", "tls://hub.example:9000"),
        ] {
            assert_eq!(text.parse::<Address>().unwrap().to_string(), shown);
        }
        for text in ["", ":80", "a:b", "a:99999", "::1", "[::1%]:7", "http://a:80"] {
            assert!(text.parse::<Address>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_zone_is_an_interfaces_name_or_index() {
        let resolve = |text: &str| text.parse::<Address>().unwrap().resolve();
        for text in ["[fe80::1%lo]:7", "[fe80::1%1]:7"] {
            assert_eq!(resolve(text).unwrap(), ["[fe80::1%1]:7".parse().unwrap()]);
        }
        assert!(resolve("[fe80::1%absent0]").unwrap_err().to_string().contains("absent0"));
    }

    #[test]
    fn a_pin_is_printed_as_it_was_read_and_is_never_dropped() {
        let pinned = format!("tls://[::1]:7/sha256={}", "ab".repeat(32));
        let as_openssl = format!("tls://[::1]:7/sha256={}", ["AB"; 32].join(":"));
        for text in [&pinned, &as_openssl] {
            assert_eq!(text.parse::<Address>().unwrap().to_string(), pinned);
        }
        let (without_scheme, cut) = (&pinned[6..], &pinned[..pinned.len() - 2]);
        for text in [without_scheme, cut, &pinned.replace("tls", "tcp"), "tls://a:1/sha256="] {
            assert!(text.parse::<Address>().is_err(), "{text}");
        }
    }
}
