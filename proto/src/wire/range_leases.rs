//! The range leases in a `TmStatus`. The generated type keeps to the fields that release 0.1.0 had.

use dadtkv_core::KeyRange;
use prost::Message;

use super::Unreadable;
use crate::convert::range_of;
use crate::v1;

/// The fields of a `TmStatus` that are about range leases.
#[derive(Clone, PartialEq, Message)]
pub struct RangeLeases {
    #[prost(uint64, tag = "13")]
    count: u64,
    #[prost(message, repeated, tag = "14")]
    ranges: Vec<v1::KeyRange>,
}

/// A `StatusResponse`, of which only those fields are read or written.
#[derive(Message)]
struct StatusResponse {
    #[prost(message, optional, tag = "5")]
    tm: Option<RangeLeases>,
}

impl RangeLeases {
    /// The bytes that give a TM's `StatusResponse` `count` range leases, of which these are the first, if they follow it.
    pub fn status_suffix(count: u64, ranges: &[KeyRange]) -> Vec<u8> {
        let leases = RangeLeases { count, ranges: ranges.iter().map(Into::into).collect() };
        StatusResponse { tm: (count > 0).then_some(leases) }.encode_to_vec()
    }

    /// How many range leases a `StatusResponse` tells of, and the first of them.
    pub fn in_status(response: &[u8]) -> Result<(u64, Vec<KeyRange>), Unreadable> {
        let RangeLeases { count, ranges } = StatusResponse::decode(response)?.tm.unwrap_or_default();
        Ok((count, ranges.into_iter().map(Some).map(range_of).collect::<Result<_, _>>()?))
    }
}
