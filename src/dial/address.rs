//! Addresses as users write them: `host:port` or `tcp://host:port`.

use std::net::{Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::{fmt, io, str::FromStr};

use crate::error::{Error, Result};

const DEFAULT_PORT: u16 = 9000;

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Address {
    pub host: String,
    pub port: u16,
}

impl Address {
    pub fn resolve(&self) -> io::Result<Vec<SocketAddr>> {
        Ok((self.host.as_str(), self.port).to_socket_addrs()?.collect())
    }
}

impl Default for Address {
    fn default() -> Self {
        Self { host: "127.0.0.1".into(), port: DEFAULT_PORT }
    }
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let malformed = || Error::invalid(format!("{text:?} is no address: write HOST:PORT"));
        let rest = text.trim();
        let rest = rest.strip_prefix("tcp://").unwrap_or(rest).trim_end_matches('/');
        let (host, port) = match rest.rsplit_once(':') {
            Some((host, port)) if !rest.ends_with(']') => {
                (host, port.parse().map_err(|_| malformed())?)
            }
            _ => (rest, DEFAULT_PORT),
        };
        let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(inner) if inner.parse::<Ipv6Addr>().is_ok() => inner,
            _ if host.is_empty() || host.contains([':', '/', '[', ' ']) => return Err(malformed()),
            _ => host,
        };
        Ok(Self { host: host.into(), port })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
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
        ] {
            assert_eq!(text.parse::<Address>().unwrap().to_string(), shown);
        }
        for text in ["", ":80", "a:b", "a:99999", "::1", "http://a:80"] {
            assert!(text.parse::<Address>().is_err(), "{text}");
        }
    }
}
