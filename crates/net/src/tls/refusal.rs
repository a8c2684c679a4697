//! Puts the refusal of a certificate in words that name its field.

use std::io;

use tokio_rustls::rustls::pki_types::UnixTime;
use tokio_rustls::rustls::{CertificateError, Error};
use x509_parser::time::ASN1Time;

/// Begins the refusal of a certificate that a later attempt may accept, once the clock is right.
pub const NOT_YET_VALID: &str = "it is not valid yet";

fn date(time: &UnixTime) -> String {
    ASN1Time::from_timestamp(time.as_secs() as i64).map_or("an unknown time".into(), |it| it.to_string())
}

/// What is wrong with the certificate that caused `error`.
pub fn explain(error: &Error) -> String {
    use CertificateError::*;
    let Error::InvalidCertificate(cause) = error else { return error.to_string() };
    let has = |text: &str| format!("{cause:?}").contains(text);
    match cause {
        ExpiredContext { not_after, .. } => format!("it has expired: its notAfter is {}", date(not_after)),
        NotValidYetContext { time, not_before } => {
            format!("{NOT_YET_VALID}: its notBefore is {}, and this host's clock says {}", date(not_before), date(time))
        }
        Revoked => "it is revoked".into(),
        UnknownIssuer => "its issuer is unknown (UnknownIssuer): the authority is not among the trusted ones, or an \
                          intermediate certificate does not follow it in its file"
            .into(),
        InvalidPurpose | InvalidPurposeContext { .. } => {
            "its extendedKeyUsage falls short: a client needs clientAuth, and a server needs serverAuth too".into()
        }
        _ if has("CaUsedAsEndEntity") => {
            "its basicConstraints say CA:TRUE; the first in the file must be the holder's own, signed by an authority".into()
        }
        _ if has("EndEntityUsedAsCa") => "its issuer's basicConstraints lack CA:TRUE".into(),
        _ if has("PathLenConstraint") => "its chain is longer than the pathlen in an authority's basicConstraints".into(),
        _ if has("NameConstraint") => "its subjectAltName is outside an authority's nameConstraints".into(),
        _ if has("UnsupportedCertVersion") => "its version is not X.509 v3".into(),
        _ if has("CriticalExtension") => "it has a critical extension that is not supported".into(),
        _ if has("UnsupportedSignatureAlgorithm") => {
            "its signatureAlgorithm is not supported: use RSA of 2048 bits or more, P-256, P-384 or Ed25519, and no SHA-1".into()
        }
        _ => error.to_string(),
    }
}

/// The error of a handshake, with the other end's certificate explained if that was the cause.
pub fn explain_handshake(error: io::Error) -> io::Error {
    match error.get_ref().and_then(|it| it.downcast_ref()) {
        Some(cause @ Error::InvalidCertificate(_)) => {
            io::Error::new(error.kind(), format!("invalid peer certificate: {}", explain(cause)))
        }
        Some(cause @ Error::InvalidMessage(_)) => {
            io::Error::new(error.kind(), format!("{cause}; does it use TLS?"))
        }
        _ => error,
    }
}
