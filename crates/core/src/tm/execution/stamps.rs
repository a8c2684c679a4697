//! Judges the stamp of a transaction with writes that has no retry record.

use crate::TransactionId;
use crate::level::Level;
use crate::limits::Limits;
use crate::retry::StampWindow;
use crate::tm::cluster::Clock;
use crate::tm::output::{Answer, Unavailable};
use crate::tm::state::RetryRecords;

/// The answer to an id whose outcome may be gone. Its client will follow the advice in it, so a time that lags is better
/// here than this TM's own clock, which may be ahead.
pub(super) fn too_old(records: &RetryRecords, clock: &Clock) -> Answer {
    let time_ns = clock.quorum.latest_ns().or(records.time_ns()).unwrap_or(clock.wall_ns());
    StampWindow { floor: records.floor(), time_ns }.refusal(true)
}

/// Refuses an id whose retry record may have been dropped, or would stay for long and has no room. At format level 1
/// there is no quorum time, and the TM's own clock judges.
pub(crate) fn check_stamp(
    records: &RetryRecords,
    clock: &Clock,
    limits: &Limits,
    level: Level,
    id: TransactionId,
) -> Result<(), Answer> {
    if Some(id) <= records.floor() {
        return Err(too_old(records, clock));
    }
    let window =
        StampWindow { floor: records.floor(), time_ns: clock.quorum.current_ns().unwrap_or(clock.wall_ns()) };
    if id.stamp_ns <= window.present_ns() {
        return Ok(());
    }
    let is_too_far = window.is_too_far(limits, clock.quorum.upper_ns(), id);
    match level {
        Level::FIRST if is_too_far => Err(window.refusal(false)),
        Level::FIRST => Ok(()),
        _ if !is_too_far && !records.future_is_full(limits) => Ok(()),
        // The wrong clock may be this TM's, and a client would follow the advice in a refusal.
        _ if clock.quorum.current_ns().is_none() => Err(Answer::unavailable(Unavailable::CatchingUp)),
        _ => Err(window.refusal(false)),
    }
}
