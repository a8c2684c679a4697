//! Deletes the keys that have expired.
//!
//! An *expiry* is an ordinary transaction that deletes keys, on the condition that each still has the version that was found
//! to be due. For the keys of a session, it also has the condition that the session is absent. So any TM may send an expiry
//! from any state of its replica, and a key that was rewritten or renewed meanwhile stays. The rest only decides who sends
//! one, and when: `deadlines` for the keys whose time has come, and `sessions` for those whose session has ended.

mod batch;
mod deadlines;
mod expirer;
mod sessions;

pub(crate) use expirer::Expirer;
