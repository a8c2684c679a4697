//! Keeps web pages out. A page on any site can make its visitor's browser call a server on loopback, or one that the browser has a
//! certificate for.

use std::net::IpAddr;

use dadtkv_transport::Caller;
use hyper::header::{HOST, ORIGIN};
use hyper::http::request::Parts;
use hyper::http::uri::Authority;

use super::problem::{Kind, Problem};

/// Refuses a request that a page of another origin has made. `own_address` gives the TM's address in the configuration.
pub(super) fn check(
    head: &Parts,
    caller: &Caller,
    own_address: impl FnOnce() -> String,
) -> Result<(), Problem> {
    let header = |name| head.headers.get(name).map(|value| value.to_str().unwrap_or("?"));
    let (host, scheme) =
        (header(HOST.as_str()), if caller.is_authenticated() { "https://" } else { "http://" });
    let is_foreign = header(ORIGIN.as_str())
        .is_some_and(|origin| host.is_none() || origin.strip_prefix(scheme) != host)
        || header("sec-fetch-site").is_some_and(|site| !matches!(site, "none" | "same-origin"));
    if is_foreign {
        return Err(Kind::CrossOrigin.because("a web page of another origin may not use this server"));
    }
    // A page whose own name has been made to resolve to loopback is of the same origin. Under TLS the browser notices that.
    let may_be_rebound = !caller.is_authenticated() && caller.address().ip().to_canonical().is_loopback();
    match host.filter(|host| may_be_rebound && !is_own(host, own_address)) {
        Some(host) => Err(Kind::CrossOrigin.because(format_args!(
            "the Host header names {host:?}; without TLS, call this server as localhost or by an IP address"
        ))),
        None => Ok(()),
    }
}

/// Whether `host` is a name that no stranger's name server answers for.
fn is_own(host: &str, own_address: impl FnOnce() -> String) -> bool {
    let Ok(authority) = host.parse::<Authority>() else { return false };
    let name = authority.host().trim_matches(['[', ']']);
    name.parse::<IpAddr>().is_ok()
        || name.eq_ignore_ascii_case("localhost")
        || own_address().rsplit_once(':').is_some_and(|(own, _)| own.eq_ignore_ascii_case(name))
}
