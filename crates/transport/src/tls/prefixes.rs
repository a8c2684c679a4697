//! How a certificate says which keys it is limited to.
//!
//! Each prefix is a URI among the subject's alternative names: `dadtkv:read:PREFIX` or `dadtkv:write:PREFIX`, with the prefix
//! percent-encoded. Such a certificate has the organizational unit `limited`. Release 0.1.0 knows no such rank, and so refuses
//! the certificate instead of giving it every key.

use std::collections::BTreeSet;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use x509_parser::prelude::{GeneralName, X509Certificate};

const SCHEME: &str = "dadtkv:";
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'/').remove(b'-').remove(b'_').remove(b'.');

/// The prefixes of the keys that a certificate is limited to.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Prefixes {
    /// The keys under these may be read.
    pub read: BTreeSet<String>,
    /// The keys under these may be read and written.
    pub write: BTreeSet<String>,
}

impl Prefixes {
    /// The organizational unit of a certificate that is limited.
    pub const UNIT: &str = "limited";

    /// The subject's alternative names that stand for these prefixes.
    pub fn uris(&self) -> impl Iterator<Item = String> {
        let uri = |verb, prefix| format!("{SCHEME}{verb}:{}", utf8_percent_encode(prefix, ESCAPED));
        self.read
            .iter()
            .map(move |it| uri("read", it))
            .chain(self.write.iter().map(move |it| uri("write", it)))
    }

    /// The prefixes that `certificate` names. A name that cannot be read is an error, since it may have been meant to limit.
    pub(crate) fn of(certificate: &X509Certificate<'_>) -> Result<Self, String> {
        let names = certificate
            .subject_alternative_name()
            .map_err(|cause| format!("its alternative names: {cause}"))?;
        let mut prefixes = Prefixes::default();
        for name in names.iter().flat_map(|it| &it.value.general_names) {
            let GeneralName::URI(uri) = name else { continue };
            let Some((_, rest)) =
                uri.split_at_checked(SCHEME.len()).filter(|it| it.0.eq_ignore_ascii_case(SCHEME))
            else {
                continue;
            };
            let bad =
                || format!("the URI {uri:?}, which is neither {SCHEME}read:PREFIX nor {SCHEME}write:PREFIX");
            let (list, prefix) = match rest.split_once(':') {
                Some(("read", prefix)) => (&mut prefixes.read, prefix),
                Some(("write", prefix)) => (&mut prefixes.write, prefix),
                _ => return Err(bad()),
            };
            list.insert(percent_decode_str(prefix).decode_utf8().map_err(|_| bad())?.into_owned());
        }
        Ok(prefixes)
    }
}
