//! The parameters in a URL.

use std::str::FromStr;
use std::time::Duration;

use dadtkv_core::KeyRange;
use hyper::Uri;
use percent_encoding::percent_decode_str;

use super::problem::{Kind, Problem};
use crate::limits::{HTTP_TIMEOUT, LONGEST_HTTP_TIMEOUT, SHORTEST_HTTP_TIMEOUT};

/// More parameters than any route takes.
const MOST: usize = 16;

/// The parameters that the route has yet to take.
pub(super) struct Parameters(Vec<(String, String)>);

/// Undoes percent-encoding. The usual decoders of forms replace what is not UTF-8, and would name another key.
pub(super) fn decode(text: &str) -> Result<String, Problem> {
    let decoded = percent_decode_str(text).decode_utf8();
    Ok(decoded
        .map_err(|_| Kind::Invalid.because(format_args!("{text:?} in the URL is not UTF-8")))?
        .into_owned())
}

/// The keys under `prefix`, or else those between the ends.
pub(super) fn range_of(
    prefix: Option<String>,
    from: Option<String>,
    to: Option<String>,
) -> Result<KeyRange, Problem> {
    match (prefix, from, to) {
        (Some(prefix), None, None) => Ok(KeyRange::prefix(prefix)),
        (None, from, to) => Ok(KeyRange::new(from.unwrap_or_default().into(), to.map(Into::into))),
        _ => Err(Kind::Invalid.because("a range has either prefix, or from and to")),
    }
}

impl Parameters {
    pub(super) fn of(uri: &Uri) -> Result<Self, Problem> {
        let pairs = uri.query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty()).take(MOST);
        let decoded = pairs.map(|pair| {
            let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
            Ok((decode(name)?, decode(&value.replace('+', " "))?))
        });
        decoded.collect::<Result<_, _>>().map(Parameters)
    }

    pub(super) fn text(&mut self, name: &str) -> Option<String> {
        self.0.iter().position(|(other, _)| other == name).map(|place| self.0.remove(place).1)
    }

    /// An empty value counts as none, as a form sends it.
    pub(super) fn parsed<T: FromStr>(&mut self, name: &str, form: &str) -> Result<Option<T>, Problem> {
        let parse = |text: String| {
            text.parse().map_err(|_| Kind::Invalid.because(format_args!("{name} is {form}, not {text:?}")))
        };
        self.text(name).filter(|text| !text.is_empty()).map(parse).transpose()
    }

    pub(super) fn flag(&mut self, name: &str) -> Result<bool, Problem> {
        match self.text(name).map(|text| text.to_ascii_lowercase()).as_deref() {
            None | Some("false" | "0") => Ok(false),
            Some("" | "true" | "1") => Ok(true),
            Some(text) => Err(Kind::Invalid.because(format_args!("{name} is true or false, not {text:?}"))),
        }
    }

    pub(super) fn range(&mut self) -> Result<KeyRange, Problem> {
        range_of(self.text("prefix"), self.text("from"), self.text("to"))
    }

    /// Takes the time limit, which every route has. Any other parameter is refused, since a mistyped prefix would stand for all
    /// keys.
    pub(super) fn finish(mut self) -> Result<Duration, Problem> {
        let timeout =
            self.parsed("timeoutMs", "a number of milliseconds")?.map_or(HTTP_TIMEOUT, Duration::from_millis);
        if !(SHORTEST_HTTP_TIMEOUT..=LONGEST_HTTP_TIMEOUT).contains(&timeout) {
            let [least, most] = [SHORTEST_HTTP_TIMEOUT, LONGEST_HTTP_TIMEOUT].map(|it| it.as_millis());
            return Err(Kind::Invalid.because(format_args!("timeoutMs is from {least} to {most}")));
        }
        match self.0.first() {
            Some((name, _)) => Err(Kind::Invalid
                .because(format_args!("the parameter {name:?} is repeated, or not for this request"))),
            None => Ok(timeout),
        }
    }
}
