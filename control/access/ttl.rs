//! A time to live, as a command line gives it.

use std::str::FromStr;
use std::time::Duration;

use dadtkv_client::limits::{LONGEST_TTL, SHORTEST_TTL};
use jiff::{SignedDuration, Span, SpanRelativeTo};

use crate::spelling::excerpt;

/// A time to live that is within the limits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ttl(pub(crate) Duration);

impl FromStr for Ttl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parsed =
            text.parse::<Span>().and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()));
        let ttl = if text == "0" { Ok(SignedDuration::ZERO) } else { parsed };
        let ttl = ttl.map_err(|_| {
            format!(
                "{} is not a time to live; give a number and its unit, as in 500ms, 10s, 1h30m or 7d",
                excerpt(text)
            )
        })?;
        match Duration::try_from(ttl).unwrap_or_default() {
            ttl if ttl < SHORTEST_TTL => {
                Err(format!("a time to live must be positive, and at least {SHORTEST_TTL:?}"))
            }
            ttl if ttl > LONGEST_TTL => {
                Err(format!("the time to live is past the limit of {} days", LONGEST_TTL.as_secs() / 86_400))
            }
            ttl => Ok(Ttl(ttl)),
        }
    }
}

/// `time` to the millisecond, in the form that [`Ttl`] reads.
pub(super) fn spell(time: Duration) -> String {
    const DAY_MS: i64 = 86_400_000;
    let (days, rest) =
        (time.as_millis() as i64 / DAY_MS, SignedDuration::from_millis(time.as_millis() as i64 % DAY_MS));
    if days > 0 { format!("{days}d {rest:#}") } else { format!("{rest:#}") }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_to_live_has_a_unit_and_is_within_the_limits() {
        for (text, milliseconds) in [("1ms", 1), ("1.5s", 1500), ("1h30m", 5_400_000), ("7d", 604_800_000)] {
            let ttl = Duration::from_millis(milliseconds);
            assert_eq!([text.parse(), spell(ttl).parse()], [Ok(Ttl(ttl)), Ok(Ttl(ttl))]);
        }
        for (texts, cause) in [
            (&["0", "0s", "-5s", "1us"][..], "must be positive"),
            (&["3651d"], "past the limit of 3650 days"),
            (&["10", "", "soon", "1mo"], "a number and its unit"),
        ] {
            texts.iter().for_each(|text| assert!(text.parse::<Ttl>().unwrap_err().contains(cause), "{text}"));
        }
    }
}
