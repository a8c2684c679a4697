//! Runs a request's transaction at this TM under one id, until it has an outcome or its time is up.
//!
//! The rules are those of the library with a single TM. A write has certainly had no effect only if the state machine has never
//! had it, or has said that it has not run. So a TM that is not ready keeps its requests back.

use std::sync::Arc;
use std::time::Duration;

use dadtkv_core::retry::{Attempts, Next, Router};
use dadtkv_core::tm::output::Answer;
use dadtkv_core::{Outcome, Response, Transaction, TransactionId};
use dadtkv_transport::machine;
use hyper::header::{CONTENT_LENGTH, HeaderValue};
use tokio::time::{sleep, timeout_at};

use super::exchange::{Exchange, Reply, sized};
use super::problem::{Kind, Problem};
use super::{Api, Connection, json};
use crate::admission::decoded_bytes;
use crate::budget::{Resource, Room};
use crate::grpc::counted;
use crate::limits::{KEY_OVERHEAD_BYTES, REPLIES_BYTES};
use crate::lock;
use crate::results::Delivery;
use crate::services::reply_room;

const NOT_READY: &str = "the TM is starting or stopping, or has no quorum in reach";
pub(super) const REPLAYED: &str = "idempotent-replayed";

/// A transaction's response, with the room to write it in.
pub(super) struct Ended {
    pub(super) response: Arc<Response>,
    size_bytes: usize,
    rooms: (Room, Option<Room>),
}

/// What the attempts so far leave open, and what went wrong last.
struct Doubt {
    may_have_run: bool,
    cause: String,
}

/// About the size of the response in `answer` as JSON, or 0 if there is none.
fn json_bytes(answer: &Answer) -> usize {
    let Answer::Ended(response) = answer else { return 0 };
    let reads = response.reads().unwrap_or_default().iter();
    let read_bytes: usize =
        reads.map(|it| KEY_OVERHEAD_BYTES + it.as_ref().map_or(0, |item| item.value.size_bytes())).sum();
    (read_bytes + response.page().map_or(0, |page| page.size_bytes())) / 3 * 4
}

impl Api {
    fn new_id(&self) -> TransactionId {
        lock(&self.stamper).next_id(self.started_at.elapsed(), machine::wall_time().as_nanos() as u64)
    }
}

impl Exchange {
    /// Runs `transaction` for at most `timeout`. `room` is that of the request.
    pub(super) async fn run(
        &self,
        mut transaction: Transaction,
        mut room: Room,
        timeout: Duration,
    ) -> Result<Ended, Problem> {
        let Connection { api, caller, .. } = &*self.connection;
        api.services.admit(caller.permissions(), &mut transaction)?;
        room.try_grow(decoded_bytes(&transaction)).then_some(()).ok_or_else(Problem::busy)?;
        let (mut doubt, deadline) =
            (Doubt { may_have_run: false, cause: String::new() }, api.started_at.elapsed() + timeout);
        let attempts = attempt(api, &transaction, room, deadline, &mut doubt);
        let failure = match timeout_at(api.started_at + deadline, attempts).await {
            Ok(Ok(ended)) => return Ok(ended),
            Ok(Err(problem)) => problem,
            Err(_) => None,
        };
        let cause = if doubt.cause.is_empty() {
            "the TM has not finished the transaction in time"
        } else {
            &doubt.cause
        };
        Err(match failure {
            _ if doubt.may_have_run && !transaction.is_read_only() => Kind::Unknown.because(cause),
            Some(problem) => problem,
            None => Kind::Unavailable.because(cause),
        })
    }

    /// The reply to a transaction that has ended. `render` makes the body for a commit.
    pub(super) async fn reply<T: serde::Serialize>(
        &self,
        Ended { response, size_bytes, mut rooms }: Ended,
        render: impl FnOnce(&Response) -> T + Send + 'static,
    ) -> Reply {
        let is_replay = response.is_replay();
        let reply = if let Outcome::Aborted { cause, .. } = &response.outcome {
            self.failure(cause.into())
        } else if rooms.1.is_none() {
            json::reply(&render(&response))
        } else {
            let (bytes, rooms) = sized(size_bytes, move || {
                let bytes = json::bytes(&render(&response));
                rooms.1.iter_mut().for_each(|room| room.resize(bytes.len()));
                (bytes, rooms)
            })
            .await;
            let length = bytes.len().into();
            let mut reply = json::with_type(self.stream(tokio_stream::once(counted(bytes, rooms))));
            reply.headers_mut().insert(CONTENT_LENGTH, length);
            reply
        };
        marked(reply, is_replay)
    }
}

/// Says in `reply` whether it is that of an earlier request.
pub(super) fn marked(mut reply: Reply, is_replay: bool) -> Reply {
    if is_replay {
        reply.headers_mut().insert(REPLAYED, HeaderValue::from_static("true"));
    }
    reply
}

/// Makes the attempts. An error with no problem means that none has got through, for the cause in `doubt`.
async fn attempt(
    api: &Api,
    transaction: &Transaction,
    mut room: Room,
    deadline: Duration,
    doubt: &mut Doubt,
) -> Result<Ended, Option<Problem>> {
    let router = Router::new(1, 0);
    let (mut attempts, mut known_id) = (Attempts::new(&router, deadline, deadline), None);
    loop {
        match attempts.poll(&router, api.started_at.elapsed()) {
            Next::Send(..) if api.takes_requests() => {}
            Next::Send(..) => {
                doubt.cause = NOT_READY.to_owned();
                continue;
            }
            Next::Pause(pause) => {
                sleep(pause).await;
                continue;
            }
            Next::GiveUp { .. } => return Err(None),
        }
        let account = room.account().clone();
        let Some(place) = account.try_take(Resource::Transactions, 1) else {
            doubt.cause = "too many requests are in flight".to_owned();
            if doubt.may_have_run { continue } else { return Err(Some(Problem::busy())) }
        };
        let (id, had_run) =
            (*known_id.get_or_insert_with(|| api.new_id()), std::mem::replace(&mut doubt.may_have_run, true));
        let submitted = api.services.submit(id, transaction.clone(), room, place).await;
        let delivery;
        (delivery, room) =
            submitted.map_err(|stopping| doubt.cause = stopping.message().to_owned()).map_err(|()| None)?;
        if let Some(cause) = delivery.refusal() {
            (doubt.may_have_run, doubt.cause) = (had_run, cause);
            return Err(Some(Problem::refused(&doubt.cause)));
        }
        if let Delivery::BadStamp(refused) = &delivery {
            let refusal = &refused.1;
            let now = api.started_at.elapsed();
            lock(&api.stamper).handle_bad_stamp(
                now,
                refusal.expired,
                refusal.good_stamp_ns,
                refusal.clock_ns,
                refusal.not_run,
            );
            doubt.cause.clone_from(&refusal.cause);
            if transaction.is_read_only() || (refusal.not_run && !had_run) {
                (doubt.may_have_run, known_id) = (false, None);
                attempts.handle_new_id(&router);
            } else if refusal.expired {
                return Err(None);
            }
            continue;
        }
        // The driver may still drop a large result while it waits for room.
        let size_bytes =
            delivery.read(json_bytes) + transaction.reads.iter().map(|key| key.as_str().len()).sum::<usize>();
        let reply_room = reply_room(&account, size_bytes.min(REPLIES_BYTES / 2)).await;
        match delivery.read(Answer::clone) {
            Answer::Ended(response) => return Ok(Ended { response, size_bytes, rooms: (room, reply_room) }),
            Answer::Unavailable { cause, .. } => doubt.cause = format!("the TM {cause}"),
            answer => unreachable!("{answer:?} cannot answer a transaction with no scan"),
        }
    }
}
