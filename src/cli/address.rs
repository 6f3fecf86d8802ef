//! Addresses and port ranges as people write them.

use anyhow::{Context, Result, bail};
use ipnet::IpNet;
use std::net::{SocketAddr, ToSocketAddrs};
use std::ops::RangeInclusive;

/// Splits `host`, `host:port`, `[host]`, `[host]:port` or a bare IPv6 address.
fn split(text: &str) -> Result<(&str, Option<u16>)> {
    let (host, port) = match text.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((host, "")) => (host, None),
        Some((host, rest)) => (host, Some(rest.strip_prefix(':').unwrap_or("?"))),
        None => text
            .split_once(':')
            .filter(|(_, port)| !port.contains(':'))
            .map_or((text, None), |(host, port)| (host, Some(port))),
    };
    let port = port.map(|port| {
        port.parse()
            .ok()
            .with_context(|| format!("`{text}` does not end in a port from 0 to 65535"))
    });
    if host.is_empty() {
        bail!("`{text}` names no host");
    }
    Ok((host, port.transpose()?))
}

/// `ipv6` demands a version. Without it, a name's IPv4 address comes first.
pub fn resolve(text: &str, default_port: u16, ipv6: Option<bool>) -> Result<SocketAddr> {
    let (host, port) = split(text.trim())?;
    let found = (host, port.unwrap_or(default_port))
        .to_socket_addrs()
        .ok()
        .with_context(|| format!("cannot resolve the host `{host}`"))?;
    let fitting = found.filter(|address| ipv6.is_none_or(|ipv6| address.is_ipv6() == ipv6));
    fitting.min_by_key(SocketAddr::is_ipv6).with_context(|| {
        format!("`{host}` has no IPv{} address", if ipv6 == Some(true) { 6 } else { 4 })
    })
}

/// As [`resolve`], but a port alone means that port of the loopback address.
pub fn resolve_listen(text: &str, default_port: u16, ipv6: Option<bool>) -> Result<SocketAddr> {
    match text.trim().trim_start_matches(':').parse().ok().filter(|_| !text.contains("::")) {
        Some(port) => resolve(if ipv6 == Some(true) { "::1" } else { "127.0.0.1" }, port, ipv6),
        None => resolve(text, default_port, ipv6),
    }
}

pub fn network(text: &str) -> Result<IpNet, &'static str> {
    let host = text.trim().trim_matches(['[', ']']).parse::<std::net::IpAddr>().map(IpNet::from);
    host.or_else(|_| text.trim().parse())
        .map_err(|_| "expected an address, or a network such as 192.0.2.0/24")
}

pub fn port_range(text: &str) -> Result<RangeInclusive<u16>, String> {
    let (low, high) = text.split_once('-').unwrap_or((text, text));
    match (low.trim().parse(), high.trim().parse()) {
        (Ok(low @ 1..), Ok(high)) if low <= high => Ok(low..=high),
        _ => Err("expected a range of ports, such as 20000-20099".to_owned()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn usual_spellings_resolve() {
        for (text, address) in [
            ("::1", "[::1]:862"),
            ("[::1]", "[::1]:862"),
            ("[::1]:9", "[::1]:9"),
            (" 127.0.0.1:9", "127.0.0.1:9"),
        ] {
            assert_eq!(resolve(text, 862, None).unwrap().to_string(), address);
        }
        assert_eq!(resolve_listen(":9", 862, None).unwrap().to_string(), "127.0.0.1:9");
        assert_eq!(resolve_listen("::1", 862, None).unwrap().to_string(), "[::1]:862");
    }

    #[test]
    fn mistakes_are_named() {
        assert!(resolve("127.0.0.1:99999", 862, None).unwrap_err().to_string().contains("port"));
        assert!(
            resolve("127.0.0.1", 862, Some(true))
                .unwrap_err()
                .to_string()
                .contains("no IPv6 address")
        );
        assert!(port_range("9-8").is_err() && port_range("0-8").is_err());
    }
}
