//! The syntax of a replica's address.

use std::net::SocketAddr;

use crate::net::is_loopback;

const HOST_BYTES_MAX: usize = 253;

/// A valid address, in a form in which two spellings of it are equal.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Address {
    Ip(SocketAddr),
    Name(String, u16),
}

impl Address {
    pub(crate) fn parse(text: &str) -> Result<Address, &'static str> {
        let (host, port) = match text.rsplit_once(':') {
            Some(parts) if !text.ends_with(']') => parts,
            _ => return Err("it has no port; write host:port"),
        };
        let port = match port.parse::<u16>() {
            Ok(number) if number > 0 && !port.starts_with('+') => number,
            _ => return Err("its port is not a number from 1 to 65535"),
        };
        match text.parse::<SocketAddr>() {
            Ok(address) if address.ip().is_unspecified() => {
                Err("others cannot dial a wildcard; write an address of the host")
            }
            Ok(address) => Ok(Address::Ip(SocketAddr::new(
                address.ip().to_canonical(),
                port,
            ))),
            Err(_) => Ok(Address::Name(host_name(host)?, port)),
        }
    }

    /// Names are judged later, by what they resolve to.
    pub(crate) fn is_known_beyond_loopback(&self) -> bool {
        matches!(self, Address::Ip(address) if !is_loopback(address))
    }
}

fn host_name(host: &str) -> Result<String, &'static str> {
    if host.contains([':', '[', ']']) {
        return Err("it is not host:port; an IPv6 address goes in brackets, as in [::1]:7001");
    }
    let host = host.strip_suffix('.').unwrap_or(host);
    let is_label = |label: &str| {
        !label.is_empty()
            && label
                .bytes()
                .all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b))
    };
    let is_numeric = host.bytes().all(|b| b.is_ascii_digit() || b == b'.');
    if is_numeric || host.len() > HOST_BYTES_MAX || !host.split('.').all(is_label) {
        return Err("its host is neither a name nor an IP address");
    }
    Ok(host.to_ascii_lowercase())
}
