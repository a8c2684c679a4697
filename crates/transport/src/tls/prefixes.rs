//! How a certificate says which keys it is limited to.
//!
//! Each prefix is a URI among the subject's alternative names: `dadtkv:read:PREFIX` or `dadtkv:write:PREFIX`, with the prefix
//! percent-encoded. Such a certificate has the organizational unit `limited`. Release 0.1.0 knows no such rank, and so refuses
//! the certificate instead of giving it every key.

use std::collections::BTreeSet;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};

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

    /// The prefixes in `uris`, which lack the scheme. One that cannot be read is an error, since it may have been meant to limit.
    pub(super) fn of(uris: &[String]) -> Result<Self, String> {
        let mut prefixes = Prefixes::default();
        for rest in uris {
            let bad = || {
                let (uri, forms) =
                    (format!("{SCHEME}{rest}"), format!("{SCHEME}read:PREFIX, {SCHEME}write:PREFIX"));
                format!(
                    "its subjectAltName has the URI {uri:?}, which is none of {forms} and {SCHEME}RANK:NAME"
                )
            };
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
