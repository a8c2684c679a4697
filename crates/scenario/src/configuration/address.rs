//! The URL of a server. It is judged by its spelling alone, and never looked up.

use std::net::{Ipv4Addr, Ipv6Addr};

use crate::cursor::Token;
use crate::limits;
use crate::problem::{Flaw, quoted};

/// The host and the port. Two spellings of one host give the same text.
pub(super) fn parse(url: Token) -> Result<(String, u16), Flaw> {
    let address = match url.text.split_once("://") {
        None => url.text,
        Some((scheme, address)) if scheme.eq_ignore_ascii_case("http") => address,
        // Reading `https` as `http` would send in the clear what the writer believes to be encrypted.
        Some((scheme, _)) => {
            let flaw = url.flaw(format!("the scheme {} is not supported", quoted(scheme)));
            return Err(flaw.help("write `http://`, or no scheme: it is `--tls` that turns TLS on"));
        }
    };
    let address = address.trim_end_matches('/');
    if address.contains(['/', '?', '@']) {
        return Err(url.flaw(format!("the URL {} holds more than a host and a port", quoted(url.text))));
    }
    let Some((host, port)) = address.rsplit_once(':').filter(|_| !address.ends_with([']', ':'])) else {
        return Err(url.flaw(format!("the URL {} has no port", quoted(url.text))));
    };
    let Some(port) = port.parse().ok().filter(|&port| port != 0) else {
        return Err(url.flaw(format!("the port must be from 1 to 65535, not {}", quoted(port))));
    };
    match normal_host(host) {
        Some(host) => Ok((host, port)),
        None if host.parse::<Ipv6Addr>().is_ok() => {
            Err(url.flaw(format!("an IPv6 address needs square brackets: `[{host}]:{port}`")))
        }
        None if host.is_empty() => Err(url.flaw(format!("the URL {} has no host", quoted(url.text)))),
        None => Err(url.flaw(format!("{} is not a host name or an IP address", quoted(host)))),
    }
}

fn normal_host(host: &str) -> Option<String> {
    if let Some(bracketed) = host.strip_prefix('[') {
        return Some(format!("[{}]", bracketed.strip_suffix(']')?.parse::<Ipv6Addr>().ok()?));
    }
    if host.chars().all(|c| c.is_ascii_digit() || c == '.') {
        return Some(host.parse::<Ipv4Addr>().ok()?.to_string());
    }
    let is_label = |label: &str| {
        !label.is_empty() && label.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
    };
    let is_name = host.strip_suffix('.').unwrap_or(host).split('.').all(is_label);
    (is_name && host.len() <= limits::HOST_BYTES).then(|| host.to_ascii_lowercase())
}
