//! The invariants of idempotency keys: one request runs under a key, and every other gets its outcome or is refused.

use std::collections::BTreeMap;
use std::sync::Arc;

use dadtkv_core::limits::IDEMPOTENCY_TTL;
use dadtkv_core::{AbortCause, IdempotencyKey, Outcome, Response, Transaction, TransactionId};

use super::World;
use crate::RarePath;

/// The requests that were sent under each idempotency key, by their ids.
#[derive(Default)]
pub(crate) struct KeyedRequests(BTreeMap<String, BTreeMap<TransactionId, Transaction>>);

impl KeyedRequests {
    pub(super) fn see_call(&mut self, id: TransactionId, transaction: &Transaction) {
        if let Some(key) = &transaction.extensions().idempotency_key {
            self.0.entry(key.text.clone()).or_default().entry(id).or_insert_with(|| transaction.clone());
        }
    }
}

/// `response` without the mark of a replay.
fn unmarked(response: &Response) -> Response {
    let mut details = response.details.as_deref().cloned().unwrap_or_default();
    details.is_replay = None;
    Response::new(response.outcome.clone(), details)
}

impl World {
    /// Checks what the logs have for the requests under each key, once the replicas agree.
    pub(crate) fn check_idempotency_keys(&mut self) {
        for (text, requests) in std::mem::take(&mut self.env.keyed_requests.0) {
            let ended = requests
                .iter()
                .filter_map(|(id, it)| Some((it, Arc::new(self.final_outcome(*id)?).replayed())));
            let (mut firsts, mut replays, mut refused) = (Vec::new(), Vec::new(), Vec::new());
            for (request, response) in ended {
                match response.outcome {
                    _ if response.is_replay() => replays.push((request, unmarked(&response))),
                    Outcome::Aborted { cause: AbortCause::IdempotencyKeyReused, .. } => refused.push(request),
                    Outcome::Aborted { cause: AbortCause::StoreFull { .. }, .. } => {}
                    _ => firsts.push((request, unmarked(&response))),
                }
            }
            let is_for_a_day = |request: &Transaction| {
                matches!(
                    request.extensions().idempotency_key,
                    Some(IdempotencyKey { ttl: IDEMPOTENCY_TTL, .. })
                )
            };
            let outlasts_run = requests.values().all(is_for_a_day) && self.env.clocks.has_right_quorums();
            assert!(
                firsts.len() <= 1 || !outlasts_run,
                "several requests ran under the idempotency key {text}: {firsts:?}"
            );
            for replay in &replays {
                assert!(
                    firsts.contains(replay),
                    "a repeat under {text} got {replay:?}, and the first {firsts:?}"
                );
                let is_abort = matches!(replay.1.outcome, Outcome::Aborted { .. });
                self.env.coverage.hit(if is_abort {
                    RarePath::AbortReplayed
                } else {
                    RarePath::CommitReplayed
                });
            }
            for request in refused {
                assert!(
                    firsts.iter().any(|(first, _)| *first != request),
                    "{text} was refused to its own request"
                );
                self.env.coverage.hit(RarePath::IdempotencyKeyReused);
            }
        }
    }
}
