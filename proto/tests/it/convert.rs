//! The generated types, from `core`'s types to the wire and back.

use dadtkv_proto::v1::aborted::Cause;
use dadtkv_proto::v1::transact_response::Answer;
use dadtkv_proto::{Reply, v1};
use proptest::prelude::*;
use prost::Message;

use crate::samples::{config, damaged, id, item, key, range, reply, transaction};

/// A condition on a range has no use for a key, so that is the one field which a reader leaves out.
fn clear_unused_key(condition: &mut v1::Condition) {
    if matches!(condition.test, Some(v1::condition::Test::Unchanged(_))) {
        condition.key.clear();
    }
}

fn is_whole(request: &v1::TransactRequest) -> bool {
    let has_change = |write: &v1::Write| match &write.change {
        Some(v1::write::Change::Value(value)) => value.kind.is_some(),
        change => change.is_some(),
    };
    let has_test = |condition: &v1::Condition| match &condition.test {
        Some(v1::condition::Test::Equals(value)) => value.kind.is_some(),
        Some(v1::condition::Test::Unchanged(it)) => it.range.is_some() && it.summary.is_some(),
        test => test.is_some(),
    };
    request.id.is_some()
        && request.writes.iter().all(has_change)
        && request.conditions.iter().all(has_test)
        && request.claim.as_ref().is_none_or(|claim| claim.age.is_some() && claim.action.is_some())
}

fn over_the_wire<M: Message + Default>(message: M) -> M {
    M::decode(message.encode_to_vec().as_slice()).unwrap()
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn a_request_reads_back(id in id(), transaction in transaction()) {
        let request = over_the_wire(v1::TransactRequest::new(id, &transaction));
        prop_assert_eq!(request.into_parts(), Ok((id, transaction)));
    }

    #[test]
    fn a_scan_reads_back_unless_it_has_writes(id in id(), mut transaction in transaction(), range in range()) {
        prop_assert_eq!(v1::ScanRequest::new(id, &transaction), None);
        transaction.scan = Some(range);
        let taken = v1::ScanRequest::new(id, &transaction).map(|request| over_the_wire(request).into_parts());
        prop_assert_eq!(taken, transaction.is_read_only().then_some(Ok((id, transaction))));
    }

    #[test]
    fn a_scanned_item_reads_back(key in key(), item in item()) {
        prop_assert_eq!(over_the_wire(v1::ScannedItem::new(&key, &item)).into_parts(), Ok((key, item)));
    }

    #[test]
    fn a_reply_reads_back(reply in reply()) {
        prop_assert_eq!(over_the_wire(v1::TransactResponse::from(reply.clone())).try_into(), Ok(reply));
    }

    #[test]
    fn any_request_is_taken_whole_unless_it_lacks_a_field(
        bytes in damaged((id(), transaction()).prop_map(|(id, it)| v1::TransactRequest::new(id, &it))),
    ) {
        let Ok(mut request) = v1::TransactRequest::decode(bytes.as_slice()) else { return Ok(()) };
        let taken = request.clone().into_parts().map(|(id, it)| v1::TransactRequest::new(id, &it));
        request.conditions.iter_mut().for_each(clear_unused_key);
        prop_assert_eq!(taken.ok(), is_whole(&request).then_some(request));
    }

    #[test]
    fn any_response_is_taken_whole_or_refused(bytes in damaged(reply().prop_map(v1::TransactResponse::from))) {
        let Ok(mut response) = v1::TransactResponse::decode(bytes.as_slice()) else { return Ok(()) };
        let Ok(reply) = Reply::try_from(response.clone()) else { return Ok(()) };
        // A cause that only a later version knows becomes the unspecified one.
        if let Some(Answer::Unavailable(unavailable)) = &mut response.answer {
            unavailable.set_cause(unavailable.cause());
        }
        if let Some(Answer::Aborted(v1::Aborted { cause: Some(Cause::ConditionFailed(failed)), .. })) =
            &mut response.answer
        {
            failed.condition.iter_mut().for_each(clear_unused_key);
        }
        prop_assert_eq!(v1::TransactResponse::from(reply), response);
    }
}
