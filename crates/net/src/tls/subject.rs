//! Who a certificate says that its holder is, and for how long.
//!
//! The name is the subject's common name, and the rank is one of its organizational units. A company's authority often fixes
//! those fields, so the alternative name `dadtkv:RANK:NAME` may stand for both.

use std::net::IpAddr;

use x509_parser::prelude::{GeneralName, X509Certificate, parse_x509_certificate};

const RANKS: [&str; 5] = ["member", "admin", "client", "reader", "limited"];

/// The holder of a certificate.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Subject {
    /// The holder's name.
    pub name: String,
    /// `member`, `admin`, `client`, `reader` or `limited`.
    pub rank: &'static str,
    /// The other URIs of the scheme `dadtkv`, without it.
    pub uris: Vec<String>,
}

/// When a certificate is good, in seconds since 1970, and for which hosts.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Validity {
    /// The last second at which the certificate and all others of its chain are good.
    pub not_after: i64,
    hosts: Vec<String>,
}

fn parse(certificate: &[u8]) -> Result<X509Certificate<'_>, String> {
    Ok(parse_x509_certificate(certificate).map_err(|error| format!("it is not X.509: {error}"))?.1)
}

fn alternative_names<'a>(certificate: &'a X509Certificate<'a>) -> Result<&'a [GeneralName<'a>], String> {
    let names = certificate
        .subject_alternative_name()
        .map_err(|cause| format!("its subjectAltName is bad: {cause}"))?;
    Ok(names.map_or(&[], |it| &it.value.general_names))
}

impl Subject {
    /// The holder of a certificate in DER. The error names the field that is missing.
    pub fn of(certificate: &[u8]) -> Result<Subject, String> {
        let parsed = parse(certificate)?;
        let rank_named = |text: &str| RANKS.into_iter().find(|rank| *rank == text);
        let mut units = parsed.subject().iter_organizational_unit();
        let unit = units.find_map(|it| rank_named(it.as_str().ok()?));
        let (mut stated, mut uris) = (Vec::new(), Vec::new());
        for name in alternative_names(&parsed)? {
            if let GeneralName::URI(uri) = name
                && let Some((_, rest)) = uri.split_once(':').filter(|it| it.0.eq_ignore_ascii_case("dadtkv"))
            {
                match rest.split_once(':').and_then(|(rank, name)| Some((rank_named(rank)?, name))) {
                    Some(holder) => stated.push(holder),
                    None => uris.push(rest.to_owned()),
                }
            }
        }
        let common_name = parsed.subject().iter_common_name().next().and_then(|it| it.as_str().ok());
        let (rank, name) = match (&stated[..], unit, common_name) {
            ([_, _, ..], ..) => {
                return Err("its subjectAltName has more than one URI dadtkv:RANK:NAME".into());
            }
            ([(_, "")], ..) => {
                return Err("its subjectAltName has a URI dadtkv:RANK:NAME with no name".into());
            }
            ([(rank, _)], Some(unit), _) if *rank != unit => {
                return Err(format!(
                    "its subjectAltName gives the rank {rank}, and its subject has OU={unit}"
                ));
            }
            ([holder], ..) => *holder,
            ([], Some(unit), Some(name)) => (unit, name),
            ([], unit, _) => {
                let lacking =
                    unit.map_or(format!("no OU that is one of {}", RANKS.join(", ")), |_| "no CN".into());
                return Err(format!(
                    "its subject {:?} has {lacking}, and its subjectAltName has no URI dadtkv:RANK:NAME",
                    parsed.subject().to_string()
                ));
            }
        };
        Ok(Subject { name: name.to_owned(), rank, uris })
    }
}

impl Validity {
    /// How long before its end a certificate is due to be renewed.
    pub const RENEWAL_SECONDS: i64 = 30 * 24 * 3600;

    /// The validity of a holder's certificate, which the rest of its chain follows.
    pub fn of(chain: &[impl AsRef<[u8]>]) -> Result<Validity, String> {
        let chain = chain.iter().map(|it| parse(it.as_ref())).collect::<Result<Vec<_>, _>>()?;
        let host = |name: &GeneralName<'_>| match *name {
            GeneralName::DNSName(name) => Some(name.to_lowercase()),
            GeneralName::IPAddress(bytes) => {
                let short = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
                short.or(<[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok().map(|it| it.to_string())
            }
            _ => None,
        };
        let hosts = alternative_names(chain.first().ok_or("it has no certificate")?)?
            .iter()
            .filter_map(host)
            .collect();
        let not_after = chain.iter().map(|it| it.validity().not_after.timestamp()).min().unwrap_or_default();
        Ok(Validity { not_after, hosts })
    }

    /// Whether the certificate has expired at `now`, or soon will.
    pub fn is_due(&self, now: i64) -> bool {
        self.not_after < now + Self::RENEWAL_SECONDS
    }

    /// Whether a client that checks host names, as `curl` does, accepts the certificate at `host`.
    pub fn names(&self, host: &str) -> bool {
        let host = host.trim_matches(['[', ']', '.']);
        let host = host.parse::<IpAddr>().map_or(host.to_lowercase(), |address| address.to_string());
        let wildcard = host.split_once('.').map(|(_, domain)| format!("*.{domain}"));
        self.hosts.contains(&host) || wildcard.is_some_and(|it| self.hosts.contains(&it))
    }
}
