//! Asks one server for its own view. That is not a transaction, and may be out of date.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use dadtkv_core::level::Level;
use dadtkv_core::limits;
use dadtkv_proto::v1::status_response::Tier;
use dadtkv_proto::v1::undecided::State;
use dadtkv_proto::v1::{self, StatusRequest};
use dadtkv_proto::wire::{self, RangeLeases, Unreadable, Verbatim};
use prost::Message;
use tonic::client::Grpc;
use tonic::codegen::http::uri::PathAndQuery;

use crate::connection::{PING_TIMEOUT, ready, trouble_of};
use crate::{Endpoint, Key, KeyRange, TransactionId, Trouble, Value};

/// What to ask a server for.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct StatusQuery {
    /// The most items in each list. 100 by default.
    pub limit: u64,
    /// If not empty, a TM lists these keys and no others.
    pub keys: Vec<Key>,
    /// Whether a TM should work out [`TmStatus::digest`].
    pub digest: bool,
    /// How long to wait. One second by default.
    pub timeout: Duration,
}

impl Default for StatusQuery {
    fn default() -> Self {
        StatusQuery { limit: 100, keys: Vec::new(), digest: false, timeout: Duration::from_secs(1) }
    }
}

/// One server's view.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// The server's name in the cluster.
    pub name: String,
    /// The scenario's slot, or 0 outside a scenario.
    pub slot: u32,
    /// The servers that the scenario makes this one suspect.
    pub suspected: Vec<String>,
    /// A TM is ready while it can commit, and an LM while it knows a leader.
    pub ready: bool,
    /// The server's release, such as `0.1.1`.
    pub version: String,
    /// The highest format level that the server supports.
    pub supported_level: u32,
    /// The cluster's format level, as far as the server knows. It rises once every member supports a higher one.
    pub format_level: u32,
    /// The part that depends on the server's tier.
    pub tier: TierStatus,
}

impl Status {
    /// The view of a server of this release that is ready, outside a scenario. It is for stand-ins, such as a simulation's.
    pub fn new(name: String, tier: TierStatus) -> Self {
        let (version, level) = (env!("CARGO_PKG_VERSION").to_owned(), Level::LATEST.number());
        let (supported_level, format_level) = (level, level);
        Status {
            name,
            slot: 0,
            suspected: Vec::new(),
            ready: true,
            version,
            supported_level,
            format_level,
            tier,
        }
    }
}

/// The part of a [`Status`] that depends on the server's tier.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TierStatus {
    /// The view of a transaction manager.
    Tm(TmStatus),
    /// The view of a lease manager.
    Lm(LmStatus),
}

/// A transaction manager's view.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct TmStatus {
    /// How many keys the TM stores.
    pub key_count: u64,
    /// The first stored keys, or those asked for, in key order.
    pub items: Vec<(Key, Value)>,
    /// How many keys the TM holds leases on. Within a range lease, only the present keys count.
    pub lease_count: u64,
    /// The first leased keys, in key order.
    pub leases: Vec<Key>,
    /// How many ranges the TM holds as a whole.
    pub range_lease_count: u64,
    /// The first of those ranges, in order.
    pub range_leases: Vec<KeyRange>,
    /// For each TM that has entries, by name, how many of them it has applied.
    pub applied: BTreeMap<String, u64>,
    /// A hash of its store, if that was asked for. TMs that applied the same entries have the same one.
    pub digest: Option<u64>,
    /// The TM's partition, if the cluster names any.
    pub partition: Option<String>,
    /// How many intents and decisions it keeps, of commits across partitions that have not ended everywhere.
    pub undecided_count: u64,
    /// The first of the intents and decisions.
    pub undecided: Vec<Undecided>,
    /// About how much memory its keys and values take, which is what the limit on the store goes by.
    pub store_bytes: u64,
    /// Whether a restore has begun here, and has not ended.
    pub restoring: bool,
    /// How many commits it has reported to its own clients since it started.
    pub commit_count: u64,
}

/// What a partition keeps of a commit across partitions that has not ended everywhere.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Undecided {
    /// The transaction.
    pub id: TransactionId,
    /// How far it has got here, unless only a later version of this library knows that state.
    pub state: Option<UndecidedState>,
    /// The partition that decides it.
    pub home: String,
}

/// How far a commit across partitions has got in one partition. It displays as its name, in lower case.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum UndecidedState {
    /// The partition has voted, and keeps the keys as they are until it learns the outcome.
    Voted,
    /// The partition is to decide, and has not.
    Pending,
    /// The partition has decided to commit, and waits for every other to confirm.
    Committed,
    /// The partition has decided to abort, and waits for every other to confirm.
    Aborted,
}

impl fmt::Display for UndecidedState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// A lease manager's view.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LmStatus {
    /// The leader, if it knows one.
    pub leader: Option<String>,
    /// The latest epoch decided.
    pub epoch: u64,
    /// How many requests are not yet granted.
    pub request_count: u64,
    /// The first requests that are not yet granted.
    pub requests: Vec<LeaseRequest>,
}

/// A lease request that is not yet granted.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LeaseRequest {
    /// The TM that made the request.
    pub tm: String,
    /// How many keys the request names.
    pub key_count: u64,
    /// The first keys that the request names.
    pub keys: Vec<Key>,
}

/// Asks the server at `endpoint`, of either tier, for its view.
pub async fn status(endpoint: &Endpoint, query: &StatusQuery) -> Result<Status, Trouble> {
    let ask = async {
        let keys = query.keys.iter().map(|key| key.as_str().to_owned()).collect();
        let request = StatusRequest { limit: query.limit, keys, digest: query.digest };
        let channel = endpoint.open(PING_TIMEOUT, Default::default()).await?;
        let mut grpc = Grpc::new(channel).max_decoding_message_size(limits::MESSAGE_BYTES);
        let call = async {
            ready(&mut grpc).await?;
            grpc.unary(
                tonic::Request::new(request.encode_to_vec()),
                PathAndQuery::from_static(wire::STATUS),
                Verbatim,
            )
            .await
        };
        let response = call.await.map_err(|status| trouble_of(&status))?;
        let info = v1::ServerInfo::read_header(response.metadata());
        let v1::ServerInfo { version, supported_level, format_level, .. } =
            info.ok_or_else(|| Trouble::Broken("its version and levels are malformed".to_owned()))?;
        let message = response.into_inner();
        let response = v1::StatusResponse::decode(message.clone()).map_err(Unreadable::from)?;
        let tier = match response.tier {
            Some(Tier::Tm(tm)) => TierStatus::Tm(tm_status(tm, &message)?),
            Some(Tier::Lm(lm)) => TierStatus::Lm(lm_status(lm)),
            None => return Err(Trouble::Broken("it is of an unknown tier".to_owned())),
        };
        let v1::StatusResponse { name, slot, suspected, ready, .. } = response;
        Ok(Status { name, slot, suspected, ready, version, supported_level, format_level, tier })
    };
    let late = |_| if endpoint.is_resolving() { endpoint.connecting_timed_out() } else { Trouble::Silent };
    tokio::time::timeout(query.timeout, ask).await.map_err(late)?
}

fn keys(texts: Vec<String>) -> Vec<Key> {
    texts.into_iter().map(Key::from).collect()
}

/// `response` is the whole message, whose range leases the generated type leaves out.
fn tm_status(status: v1::TmStatus, response: &[u8]) -> Result<TmStatus, Unreadable> {
    let (range_lease_count, range_leases) = RangeLeases::in_status(response)?;
    let v1::TmStatus {
        key_count,
        items,
        lease_count,
        leases,
        applied,
        digest,
        partition,
        undecided_count,
        undecided,
        store_bytes,
        restoring,
        commit_count,
    } = status;
    let items = items.into_iter().map(v1::KeyValue::into_parts).collect::<Result<_, _>>()?;
    let (leases, undecided) = (keys(leases), undecided.into_iter().map(undecided_of).collect());
    Ok(TmStatus {
        range_lease_count,
        range_leases,
        key_count,
        items,
        lease_count,
        leases,
        applied,
        digest,
        partition,
        undecided_count,
        undecided,
        store_bytes,
        restoring,
        commit_count,
    })
}

fn undecided_of(message: v1::Undecided) -> Undecided {
    let state = match message.state() {
        State::Unspecified => None,
        State::Voted => Some(UndecidedState::Voted),
        State::Pending => Some(UndecidedState::Pending),
        State::Committed => Some(UndecidedState::Committed),
        State::Aborted => Some(UndecidedState::Aborted),
    };
    Undecided { id: message.id.unwrap_or_default().into(), state, home: message.home }
}

fn lm_status(v1::LmStatus { leader, epoch, request_count, requests }: v1::LmStatus) -> LmStatus {
    let request =
        |it: v1::LeaseRequest| LeaseRequest { tm: it.tm, key_count: it.key_count, keys: keys(it.keys) };
    LmStatus { leader, epoch, request_count, requests: requests.into_iter().map(request).collect() }
}
