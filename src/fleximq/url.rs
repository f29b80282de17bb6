//! Where a broker is: `tcp://HOST:PORT`, `ipc://PATH`, `ws://HOST:PORT/PATH`, `wss://…` or
//! `stdio://`. A `wss` URL may end in `#sha256=HEX`, which pins the broker's certificate.

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use crate::dial::{Address, Scheme};
use crate::error::{Error, Result};

/// Where a relative `ipc://` path starts.
const IPC_FOLDER: &str = "/tmp";

#[derive(Debug, Clone, PartialEq)]
pub enum Url {
    Tcp(Address),
    Ipc(PathBuf),
    /// The address says whether it is `wss`. The path begins with a slash.
    Web(Address, String),
    Stdio,
}

impl Url {
    /// For a command, whose own stdin and stdout lead to no broker.
    pub fn of_socket(text: &str) -> Result<Self> {
        let cause = "stdio:// is only for the programs that `ringhaul broker --spawn` starts";
        Some(text.parse()?).filter(|url| *url != Self::Stdio).ok_or_else(|| Error::invalid(cause))
    }
}

impl FromStr for Url {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if !text.starts_with("ipc:") && text.contains('@') {
            return Err(Error::invalid("a broker's URL takes no login: set events.login"));
        }
        parse(text).ok_or_else(|| {
            let forms = "tcp://HOST:PORT, ipc://PATH, ws://HOST:PORT/PATH or wss://HOST:PORT/PATH";
            Error::invalid(format!("{text:?} is no broker's URL: write {forms}"))
        })
    }
}

fn parse(text: &str) -> Option<Url> {
    let has_port = |authority: &str| authority.contains(':') && !authority.ends_with(']');
    let web = |rest: &str, scheme: &str, usual_port: u16| {
        let (rest, pin) = rest.split_once('#').unwrap_or((rest, ""));
        let (authority, path) = rest.split_once('/').unwrap_or((rest, ""));
        let address: Address = format!("{scheme}://{authority}/{pin}").parse().ok()?;
        let port = if has_port(authority) { address.port } else { usual_port };
        let printable = path.bytes().all(|it| it.is_ascii_graphic());
        printable.then(|| Url::Web(Address { port, ..address }, format!("/{path}")))
    };
    match text.split_once("://")? {
        ("tcp", authority) if has_port(authority) => text.parse().ok().map(Url::Tcp),
        ("ipc", path) if !path.is_empty() => Some(Url::Ipc(Path::new(IPC_FOLDER).join(path))),
        ("ws", rest) => web(rest, "tcp", 80),
        ("wss", rest) => web(rest, "tls", 443),
        ("stdio", "") => Some(Url::Stdio),
        _ => None,
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp(address) => write!(f, "tcp://{address}"),
            Self::Ipc(path) => write!(f, "ipc://{}", path.display()),
            Self::Stdio => f.write_str("stdio://"),
            Self::Web(address, path) => {
                let authority = Address { scheme: Scheme::Tcp, ..address.clone() };
                match address.scheme {
                    Scheme::Tcp => write!(f, "ws://{authority}{path}"),
                    Scheme::Tls { pin: None } => write!(f, "wss://{authority}{path}"),
                    Scheme::Tls { pin: Some(pin) } => write!(f, "wss://{authority}{path}#{pin}"),
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_forms_of_the_specification() {
        for (text, shown) in [
            ("tcp://localhost:8080", "tcp://localhost:8080"),
            ("ipc://app.sock", "ipc:///tmp/app.sock"),
            ("ipc:///run/app/a.sock", "ipc:///run/app/a.sock"),
            ("ws://[::1]:7", "ws://[::1]:7/"),
            ("wss://example.com/messaging", "wss://example.com:443/messaging"),
        ] {
            assert_eq!(text.parse::<Url>().unwrap().to_string(), shown);
        }
        for text in ["a:1", "tcp://a", "ipc://", "ws://a:b@c", "wss://a#sha256=1", "stdio://a"] {
            assert!(text.parse::<Url>().is_err(), "{text}");
        }
    }
}
