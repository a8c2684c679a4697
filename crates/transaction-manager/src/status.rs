//! What a TM says of itself.

use std::collections::BTreeMap;
use std::sync::Arc;

use dadtkv_core::tm::Snapshot;
use dadtkv_core::tm::format::TwoPhaseRecord;
use dadtkv_core::tm::node::Node;
use dadtkv_core::tm::state::Store;
use dadtkv_core::{Key, KeyRange, Outcome, Permissions, Placement, ServerId, TmId, is_idempotency_record};
use dadtkv_proto::v1::undecided::State;
use dadtkv_proto::v1::{self, status_response};
use dadtkv_proto::wire;
use dadtkv_transport::{Conditions, Roster};
use prost::Message;
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;
use tonic::Status;
use tonic::metadata::MetadataMap;

use crate::budget::Resource;
use crate::grpc::{self, Response, busy, counted, stopping};
use crate::limits::{KEY_OVERHEAD_BYTES, SHORT_STATUS_ITEMS, STATUS_ITEM_OVERHEAD_BYTES, STATUS_LISTS_BYTES};
use crate::services::{Call, Request, Services, reply_room};
use crate::snapshots;

/// The TM at one instant.
#[derive(Default)]
pub(crate) struct View {
    store: Store,
    /// The first leases, in key order.
    leases: Vec<Key>,
    lease_count: usize,
    /// The first range leases, in order.
    range_leases: Vec<KeyRange>,
    range_lease_count: usize,
    is_ready: bool,
    commit_count: u64,
}

impl View {
    /// Commits wait for this, which takes time in proportion to `limit`.
    pub(crate) fn new(manager: &Node, limit: usize, commit_count: u64) -> Self {
        let mut fits = list_budget();
        let leases =
            manager.leases().take(limit).take_while(|key| fits(key.as_str().len())).cloned().collect();
        let (store, lease_count) = (manager.store().without_records(), manager.lease_count());
        let range_bytes =
            |range: &KeyRange| range.start().as_str().len() + range.end().map_or(0, |end| end.as_str().len());
        let range_leases =
            manager.range_leases().take(limit).take_while(|range| fits(range_bytes(range))).collect();
        let (range_lease_count, is_ready) = (manager.range_lease_count(), manager.is_ready());
        View { store, leases, lease_count, range_leases, range_lease_count, is_ready, commit_count }
    }
}

/// Says of each item, by its size, whether the lists still have room for it.
fn list_budget() -> impl FnMut(usize) -> bool {
    let mut total_bytes = 0;
    move |size_bytes| {
        total_bytes += size_bytes + STATUS_ITEM_OVERHEAD_BYTES;
        total_bytes <= STATUS_LISTS_BYTES
    }
}

/// Answers a call of `Monitor.Status`.
pub(crate) async fn answer(services: Arc<Services>, call: Call) -> Result<Response, Status> {
    let (message, mut room) = call.messages.receive(Resource::StatusCallBytes).await?;
    let (mut request, permissions) = (wire::read_status_request(&message)?, call.permissions);
    request.digest &= permissions.reads_all();
    drop(message);
    if !room.try_grow(KEY_OVERHEAD_BYTES * request.keys.len()) {
        return Err(busy("calls are in flight"));
    }
    let (account, limit) = (&call.client.account, usize::try_from(request.limit).unwrap_or(usize::MAX));
    let long_turn = match request.digest || limit > SHORT_STATUS_ITEMS {
        true => Some(account.clone().take(Resource::LongStatuses, 1).await),
        false => None,
    };
    let turns = (long_turn, account.clone().take(Resource::Statuses, 1).await);
    let (caller, view) = oneshot::channel();
    // To find a limited caller's own leases would take time in proportion to all, so it gets none.
    let lease_limit = if permissions.reads_all() { limit } else { 0 };
    let mut view = services.ask(Request::View { limit: lease_limit, caller }, view).await?;
    view.leases.retain(|key| !is_idempotency_record(key));
    let range_leases = wire::RangeLeases::status_suffix(view.range_lease_count as u64, &view.range_leases);
    // The response shares its values with this snapshot until it is encoded.
    let registration = services.snapshots.register(view.store.snapshot(KeyRange::all()));
    let unwanted = registration.evicted.child_token();
    let _until_the_caller_hangs_up = unwanted.clone().drop_guard();
    let (ready, me, roster) = (view.is_ready, services.me, services.roster.borrow().clone());
    let name = roster.name(ServerId::Tm(me)).to_owned();
    // Commits must not wait for the lists and the digest. The turns go with the work, which may outlast its call.
    let work = move || (describe(me, &roster, view, request, &permissions, &unwanted), turns);
    let (status, _turns) = tokio::task::spawn_blocking(work).await.map_err(|_| stopping())?;
    let Conditions { slot, suspected, .. } = services.conditions.borrow().clone();
    let tier = Some(status_response::Tier::Tm(status.ok_or_else(snapshots::evicted)?));
    let response = v1::StatusResponse { name, slot: slot.0, suspected, ready, tier };
    let size_bytes = response.encoded_len() + range_leases.len();
    let reply = registration.evicted.run_until_cancelled(reply_room(account, size_bytes)).await;
    let rooms = (room, reply.ok_or_else(snapshots::evicted)?);
    let write = |bytes: &mut Vec<u8>| {
        response.encode_raw(bytes);
        bytes.extend(range_leases);
    };
    let message = counted(grpc::frame(size_bytes, write), rooms);
    let (mut reply, mut metadata) =
        (grpc::respond(call.client, tokio_stream::once(Ok(message))), MetadataMap::new());
    v1::ServerInfo::new(*services.levels.borrow()).write_header(&mut metadata);
    reply.headers_mut().extend(metadata.into_headers());
    Ok(reply)
}

/// Builds the TM's status, in time that follows the request's limit. A digest takes time in proportion to the store,
/// and is given up once it is `unwanted`.
fn describe(
    me: TmId,
    roster: &Roster,
    view: View,
    request: v1::StatusRequest,
    permissions: &Permissions,
    unwanted: &CancellationToken,
) -> Option<v1::TmStatus> {
    let View { store, leases, lease_count, commit_count, .. } = view;
    let digest = if request.digest { Some(store.digest_while(|| !unwanted.is_cancelled())?) } else { None };
    let limit = usize::try_from(request.limit).unwrap_or(usize::MAX);
    let mut named: Vec<Key> = request.keys.into_iter().map(Key::from).collect();
    named.sort_unstable();
    named.dedup();
    let readable = Vec::from_iter(permissions.readable().iter().map(|range| store.snapshot(range.clone())));
    let is_shown = |key: &&Key| permissions.may_read(key) && !is_idempotency_record(key);
    let items: Box<dyn Iterator<Item = _>> = match named.is_empty() {
        true => Box::new(readable.iter().flat_map(Snapshot::items)),
        false => Box::new(named.iter().filter(is_shown).filter_map(|key| Some((key, store.get(key)?)))),
    };
    let mut fits = list_budget();
    let items =
        items.take(limit).take_while(|(key, item)| fits(key.as_str().len() + item.value.size_bytes()));
    let items = items.map(|(key, item)| v1::KeyValue::new(key, &item.value)).collect();
    let listed = leases.iter().take_while(|key| fits(key.as_str().len()));
    // A TM and the one that it has replaced have one name.
    let mut applied = BTreeMap::new();
    for (tm, position) in store.applied().iter().filter(|(_, position)| position.length > 0) {
        *applied.entry(roster.name(ServerId::Tm(tm)).to_owned()).or_default() += position.length;
    }
    let partitions = roster.partitions();
    Some(v1::TmStatus {
        key_count: readable.iter().map(|it| it.summary().count).sum(),
        items,
        lease_count: lease_count as u64,
        leases: listed.map(|key| key.as_str().to_owned()).collect(),
        applied,
        digest,
        partition: roster.member(ServerId::Tm(me)).partition.clone(),
        store_bytes: store.size_bytes() as u64,
        commit_count,
        restoring: store.is_restoring(),
        undecided_count: store.two_phase_record_count() as u64,
        undecided: store
            .two_phase_records()
            .take(if permissions.reads_all() { limit } else { 0 })
            .map(|record| undecided(partitions.placement(), record))
            .collect(),
    })
}

fn undecided(placement: &Placement, record: &TwoPhaseRecord) -> v1::Undecided {
    let state = match record {
        TwoPhaseRecord::Intent(_) => State::Voted,
        TwoPhaseRecord::Pending(_) => State::Pending,
        TwoPhaseRecord::Decided(decision)
            if matches!(decision.outcome.outcome, Outcome::Committed { .. }) =>
        {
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
