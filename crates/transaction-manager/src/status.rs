//! What a TM says of itself.

use std::collections::BTreeMap;

use dadtkv_core::tm::format::TwoPhaseRecord;
use dadtkv_core::tm::state::Store;
use dadtkv_core::{Key, Outcome, Placement, ServerId, TmId, limits};
use dadtkv_proto::v1;
use dadtkv_proto::v1::undecided::State;
use dadtkv_transport::Roster;

/// The TM at one instant.
#[derive(Default)]
pub(crate) struct View {
    pub(crate) store: Store,
    pub(crate) leases: Vec<Key>,
    pub(crate) is_ready: bool,
    pub(crate) commit_count: u64,
}

/// Builds the TM's status. That takes time in proportion to the leases, and to the store if the digest is asked for.
pub(crate) fn describe(me: TmId, roster: &Roster, view: View, request: v1::StatusRequest) -> v1::TmStatus {
    let View { store, mut leases, commit_count, .. } = view;
    let limit = usize::try_from(request.limit).unwrap_or(usize::MAX);
    let mut named: Vec<Key> = request.keys.into_iter().map(Key::from).collect();
    named.sort_unstable();
    named.dedup();
    let items: Box<dyn Iterator<Item = _>> = match named.is_empty() {
        true => Box::new(store.items()),
        false => Box::new(named.iter().filter_map(|key| Some((key, store.get(key)?)))),
    };
    let mut total_bytes = 0;
    let mut fits = |size_bytes: usize| {
        total_bytes += size_bytes + 32;
        total_bytes <= limits::MESSAGE_BYTES / 2
    };
    let items =
        items.take(limit).take_while(|(key, item)| fits(key.as_str().len() + item.value.size_bytes()));
    let items = items.map(|(key, item)| v1::KeyValue::new(key, &item.value)).collect();
    leases.sort_unstable();
    let listed = leases.iter().take(limit).take_while(|key| fits(key.as_str().len()));
    // A TM and the one that it has replaced have one name.
    let mut applied = BTreeMap::new();
    for (tm, position) in store.applied().iter().filter(|(_, position)| position.length > 0) {
        *applied.entry(roster.name(ServerId::Tm(tm)).to_owned()).or_default() += position.length;
    }
    let partitions = roster.partitions();
    v1::TmStatus {
        key_count: store.key_count() as u64,
        items,
        lease_count: leases.len() as u64,
        leases: listed.map(|key| key.as_str().to_owned()).collect(),
        applied,
        digest: request.digest.then(|| store.digest()),
        partition: roster.member(ServerId::Tm(me)).partition.clone(),
        store_bytes: store.size_bytes() as u64,
        commit_count,
        restoring: store.is_restoring(),
        undecided_count: store.two_phase_records().count() as u64,
        undecided: store
            .two_phase_records()
            .take(limit)
            .map(|record| undecided(partitions.placement(), record))
            .collect(),
    }
}

fn undecided(placement: &Placement, record: &TwoPhaseRecord) -> v1::Undecided {
    let state = match record {
        TwoPhaseRecord::Intent(_) => State::Voted,
        TwoPhaseRecord::Pending(_) => State::Pending,
        TwoPhaseRecord::Decided(decision) if matches!(*decision.outcome, Outcome::Committed { .. }) => {
            State::Committed
        }
        TwoPhaseRecord::Decided(_) => State::Aborted,
        _ => State::Unspecified,
    };
    let attempt = record.attempt();
    v1::Undecided {
        id: Some(attempt.id.into()),
        state: state.into(),
        home: placement.name(attempt.home).into(),
    }
}
