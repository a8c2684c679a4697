//! The requests and the endings of watches as messages.

use dadtkv_core::watch::{Cursor, WatchError};
use dadtkv_core::{KeyRange, Transaction};
use tonic::{Code, Status};

use super::{Malformed, range_of};
use crate::v1::watch_end::Cause;
use crate::v1::{self, watch_command, watch_request};

impl v1::WatchRequest {
    /// The request for the changes of `range`, after a cursor or else from now.
    pub fn new(range: &KeyRange, after: Option<&Cursor>) -> Self {
        v1::WatchRequest {
            keys: Some(watch_request::Keys::Range(range.into())),
            after: after.map(Cursor::to_string),
        }
    }

    /// The range and the cursor, or why the request is refused.
    pub fn into_parts(self) -> Result<(KeyRange, Option<Cursor>), String> {
        let range = match self.keys {
            Some(watch_request::Keys::Key(key)) => Ok(KeyRange::only(key)),
            Some(watch_request::Keys::Prefix(prefix)) => Ok(KeyRange::prefix(prefix)),
            Some(watch_request::Keys::Range(range)) => range_of(Some(range)),
            None => Err(Malformed("the key, prefix or range of a watch")),
        };
        let range = range.map_err(|cause| cause.to_string())?;
        Transaction::new().delete_range(range.clone()).check_size().map_err(|cause| cause.to_string())?;
        let after = self.after.map(|text| text.parse::<Cursor>()).transpose();
        Ok((range, after.map_err(|cause| cause.to_string())?))
    }
}

impl v1::WatchCommand {
    /// The command that takes `action` on the watch `tag`.
    pub fn new(tag: u64, action: watch_command::Action) -> Self {
        v1::WatchCommand { tag, action: Some(action) }
    }
}

const ERRORS: [(Cause, WatchError); 4] = [
    (Cause::TooOld, WatchError::TooOld),
    (Cause::OtherCluster, WatchError::OtherCluster),
    (Cause::OtherKeys, WatchError::OtherKeys),
    (Cause::Unavailable, WatchError::Unavailable),
];

impl v1::WatchEnd {
    /// The end of a watch, for this `cause`.
    pub fn new(cause: Cause, message: impl ToString) -> Self {
        v1::WatchEnd { cause: cause.into(), message: message.to_string() }
    }

    /// The error that the watch has ended with, unless the TM is busy or has refused it.
    pub fn error(&self) -> Option<WatchError> {
        ERRORS.into_iter().find(|(cause, _)| *cause == self.cause()).map(|(_, error)| error)
    }
}

impl From<WatchError> for v1::WatchEnd {
    fn from(error: WatchError) -> Self {
        let found = ERRORS.into_iter().find(|(_, other)| *other == error);
        v1::WatchEnd::new(found.map_or(Cause::Unspecified, |(cause, _)| cause), error)
    }
}

impl From<v1::WatchEnd> for Status {
    fn from(end: v1::WatchEnd) -> Self {
        let code = match end.cause() {
            Cause::TooOld | Cause::OtherCluster | Cause::OtherKeys => Code::OutOfRange,
            Cause::Unavailable | Cause::Unspecified => Code::Unavailable,
            Cause::Busy => Code::ResourceExhausted,
            Cause::Refused => Code::InvalidArgument,
            Cause::Denied => Code::PermissionDenied,
        };
        Status::new(code, end.message)
    }
}
