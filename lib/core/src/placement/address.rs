//! Where a node can be reached.

use std::fmt;
use std::net::SocketAddr;
use std::str::FromStr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

const MAX_HOST_BYTES: usize = 253;

/// `host:port`, where the host is an IP address or a DNS name in lower case.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Address(Arc<str>);

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}; write an address as HOST:PORT, such as 10.0.0.5:7001 or node1.example.org:7001")]
pub struct InvalidAddress(&'static str);

impl Address {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// Whether the host is a DNS name, behind which the IP address may change.
    pub fn is_name(&self) -> bool {
        self.0.parse::<SocketAddr>().is_err()
    }

    pub fn port(&self) -> u16 {
        self.0.rsplit(':').next().and_then(|port| port.parse().ok()).unwrap_or_default()
    }
}

impl FromStr for Address {
    type Err = InvalidAddress;

    fn from_str(text: &str) -> Result<Self, InvalidAddress> {
        let text = text.trim();
        let (host, port) = text.rsplit_once(':').ok_or(InvalidAddress("the port is missing"))?;
        let port = port.parse::<u16>().ok().filter(|&port| port != 0);
        let port = port.ok_or(InvalidAddress("the port is not a number from 1 to 65535"))?;
        match text.parse::<SocketAddr>() {
            Ok(socket) if socket.ip().is_unspecified() => {
                Err(InvalidAddress("no other machine can reach a wildcard address"))
            }
            Ok(socket) => Ok(Self(socket.to_string().into())),
            Err(_) if is_host_name(host) => {
                Ok(Self(format!("{}:{port}", host.to_ascii_lowercase()).into()))
            }
            Err(_) => Err(InvalidAddress("the host is neither an IP address nor a DNS name")),
        }
    }
}

fn is_host_name(host: &str) -> bool {
    let is_label = |label: &str| {
        !label.is_empty() && label.bytes().all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b))
    };
    let is_mistyped_ip = host.bytes().all(|b| b.is_ascii_digit() || b == b'.');
    let labels = host.strip_suffix('.').unwrap_or(host);
    host.len() <= MAX_HOST_BYTES && !is_mistyped_ip && labels.split('.').all(is_label)
}

impl TryFrom<String> for Address {
    type Error = InvalidAddress;

    fn try_from(text: String) -> Result<Self, InvalidAddress> {
        text.parse()
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(&self.0)
    }
}
