//! `BadStamp` with all its fields. The generated type keeps to the three that release 0.1.0 had, since a program may
//! build or match it field by field.

use dadtkv_core::retry::WrongUnit;
use prost::Message;

use crate::v1;

/// A whole `BadStamp` message.
#[derive(Clone, PartialEq, Eq, Message)]
#[non_exhaustive]
#[allow(missing_docs, reason = "dadtkv.proto explains the fields")]
pub struct StampRefusal {
    #[prost(bool, tag = "1")]
    pub expired: bool,
    #[prost(fixed64, tag = "2")]
    pub good_stamp_ns: u64,
    #[prost(fixed64, tag = "3")]
    pub clock_ns: u64,
    #[prost(bool, tag = "4")]
    pub not_run: bool,
    #[prost(string, tag = "5")]
    pub cause: String,
}

/// A `TransactResponse`, of which only `bad_stamp` is read or written.
#[derive(Clone, PartialEq, Message)]
pub(super) struct StampResponse {
    #[prost(message, optional, tag = "4")]
    pub(super) bad_stamp: Option<StampRefusal>,
}

#[derive(Clone, PartialEq, Message)]
struct StampAnswer {
    #[prost(message, optional, tag = "2")]
    response: Option<StampResponse>,
}

#[derive(Clone, PartialEq, Message)]
struct StampAnswers {
    #[prost(message, optional, tag = "1")]
    answer: Option<StampAnswer>,
}

impl StampRefusal {
    /// The refusal of the stamp `stamp_ns`, with its cause in words.
    pub fn new(
        stamp_ns: u64,
        v1::BadStamp { expired, good_stamp_ns, clock_ns }: v1::BadStamp,
        not_run: bool,
    ) -> Self {
        let seconds = stamp_ns.abs_diff(clock_ns) / 1_000_000_000;
        let cause = match WrongUnit::of(stamp_ns, clock_ns) {
            Some(unit) => unit.to_string(),
            None if !expired => format!("the id's stamp is {seconds} s ahead of the cluster's time; is the client's clock right?"),
            None if good_stamp_ns > clock_ns => {
                "a wrong clock has left the cluster's retry records in the future; use stamps from good_stamp_ns on".to_owned()
            }
            None => format!("the cluster keeps no outcome for this id, whose stamp is {seconds} s old"),
        };
        StampRefusal { expired, good_stamp_ns, clock_ns, not_run, cause }
    }

    /// The refusal in a `TransactResponse`, if it has one.
    pub fn in_response(response: &[u8]) -> Option<Self> {
        StampResponse::decode(response).ok()?.bad_stamp
    }

    /// The refusal in an `Answers` of one answer, if it has one.
    pub fn in_answers(answers: &[u8]) -> Option<Self> {
        StampAnswers::decode(answers).ok()?.answer?.response?.bad_stamp
    }

    pub(super) fn released(&self) -> v1::BadStamp {
        v1::BadStamp { expired: self.expired, good_stamp_ns: self.good_stamp_ns, clock_ns: self.clock_ns }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Reply;
    use crate::wire::{Response, read_response, take_answer};

    #[test]
    fn a_released_client_reads_the_fields_that_it_knows_and_a_later_one_all() {
        let clock_ns = 1_800_000_000_000_000_000;
        let released = v1::BadStamp { expired: true, good_stamp_ns: clock_ns, clock_ns };
        let refusal = StampRefusal::new(clock_ns / 1_000_000, released, true);
        assert!(refusal.cause.contains("milliseconds"), "{refusal:?}");

        let (response, mut single, mut streamed) = (Response::from(refusal.clone()), Vec::new(), Vec::new());
        response.write(&mut single);
        response.write_answer(7, &mut streamed);
        assert_eq!((single.len(), streamed.len()), (response.size_bytes(), response.answer_bytes(7)));
        assert_eq!(read_response(&single), Ok(Reply::BadStamp(released)));
        assert_eq!(take_answer(&mut &streamed[..]).unwrap().unwrap().reply, Ok(Reply::BadStamp(released)));
        assert_eq!(StampRefusal::in_response(&single).as_ref(), Some(&refusal));
        assert_eq!(StampRefusal::in_answers(&streamed), Some(refusal));
    }
}
