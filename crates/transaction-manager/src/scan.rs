//! Streams a scan to its client, no faster than the client reads.
//!
//! A scan has one snapshot for each partition that it covers, and merges them by key. If one is lost the stream
//! ends early, which the client can tell from the count.
//!
//! The connection gets only copies of a page's bytes, a piece at a time. So an unread scan takes little memory beside
//! its snapshot, and none of the snapshot stays in the connection's buffers once the snapshot is evicted.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use dadtkv_core::limits::{KEY_BYTES, VALUE_BYTES};
use dadtkv_core::tm::output::Answer;
use dadtkv_core::tm::{Pin, Snapshot, Unavailable};
use dadtkv_core::{Item, Key, Lifetime, Projection, Query, ServerId, Summary};
use dadtkv_proto::v1::{self, ListResponse, ScanResponse};
use dadtkv_proto::wire;
use futures_util::FutureExt;
use futures_util::future::join_all;
use prost::Message;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use crate::budget::{Account, Resource, Room};
use crate::callers::Form;
use crate::grpc::{self, counted};
use crate::limits::{
    FETCHED_PAGES_BYTES, PAGE_BYTES, PIECE_BYTES, PIN_RENEWAL, PIN_TIMEOUTS_MS, SCAN_PATIENCE,
};
use crate::pins::{self, PinRequest, PinResponse};
use crate::results::Delivery;
use crate::services::{Request, Services, reply_room};
use crate::snapshots;

struct Scan {
    services: Arc<Services>,
    account: Arc<Account>,
    shares: Vec<Share>,
    query: Query,
    has_lifetimes: bool,
    /// How many more items the query allows.
    allowed: u64,
    pieces: mpsc::Sender<Result<Bytes, Status>>,
    /// The scan's call and its turn, which every piece keeps until it is sent.
    rooms: Arc<[Room; 2]>,
    /// The room of the pages that were fetched from pinned snapshots.
    fetched: Room,
}

/// One partition's share of a scan.
struct Share {
    source: Source,
    /// How many items are in no page yet. The first of them may be in `fetched`.
    remaining: u64,
    last_taken: Option<Key>,
    fetched: VecDeque<(Key, Item)>,
    /// The lifetimes of the `fetched` keys that expire.
    lifetimes: BTreeMap<Key, Lifetime>,
}

enum Source {
    Own(Snapshot),
    Pinned(Pin, mpsc::Sender<Request>),
}

/// The bytes of the messages with the transaction's answer, and then with what the scan found.
pub(crate) fn stream(
    services: Arc<Services>,
    delivery: Delivery,
    query: Query,
    has_lifetimes: bool,
    rooms: [Room; 2],
) -> ReceiverStream<Result<Bytes, Status>> {
    let (sources, registration) = delivery.read(|answer| match answer {
        Answer::Scanned(_, snapshot) => {
            (vec![Source::Own(snapshot.clone())], Some(services.snapshots.register(snapshot.clone())))
        }
        Answer::Pinned(_, pins) => {
            (pins.iter().map(|pin| Source::Pinned(*pin, services.requests.clone())).collect(), None)
        }
        _ => (Vec::new(), None),
    });
    let share = |source| Share {
        source,
        remaining: 0,
        last_taken: None,
        fetched: VecDeque::new(),
        lifetimes: BTreeMap::new(),
    };
    let (shares, account) = (sources.into_iter().map(share).collect(), rooms[0].account().clone());
    // One place is kept for the error that may end the scan, since its client may not be reading.
    let (pieces, receiver) = mpsc::channel(2);
    let ending = pieces.clone().try_reserve_owned().expect("the channel is new");
    let (client, fetched) = (pieces.clone(), account.room(Resource::PageBytes));
    let allowed = if query.projection == Projection::Count { 0 } else { query.limit.unwrap_or(u64::MAX) };
    let mut scan = Scan {
        services,
        account,
        shares,
        query,
        has_lifetimes,
        allowed,
        pieces,
        rooms: rooms.into(),
        fetched,
    };
    tokio::spawn(async move {
        let evicted = registration.as_ref().map(|it| it.evicted.clone()).unwrap_or_default();
        let ended = tokio::select! {
            biased;
            () = evicted.cancelled() => Err(snapshots::evicted()),
            () = client.closed() => Ok(()),
            ended = scan.run(delivery) => ended,
        };
        match ended {
            Ok(()) => drop(ending),
            Err(status) => drop(ending.send(Err(status))),
        }
        drop((client, registration));
        scan.release().await;
    });
    ReceiverStream::new(receiver)
}

impl Scan {
    async fn run(&mut self, delivery: Delivery) -> Result<(), Status> {
        let summaries: Result<Vec<_>, _> =
            join_all(self.shares.iter_mut().map(Share::sum_up)).await.into_iter().collect();
        let (delivery, summary) = match summaries {
            Ok(summaries) => (delivery, summaries.into_iter().reduce(Summary::with)),
            Err(unreachable) => {
                (Delivery::Small(Answer::Unavailable { cause: Unavailable::NoPartition, unreachable }), None)
            }
        };
        self.send_answer(delivery, summary).await?;
        let mut renewed_at = Instant::now();
        while summary.is_some() && self.allowed > 0 && self.shares.iter().any(|share| share.remaining > 0) {
            if self.fetch().await.is_none() {
                break;
            }
            let (page, lifetimes) = self.take_page();
            let mut parts = wire::write_page(&page);
            parts.push(ListResponse::tail(lifetimes, None).encode_to_vec().into());
            self.send_page(parts).await?;
            // The connection may take every page at once, and commits share this thread.
            tokio::task::yield_now().await;
            if renewed_at.elapsed() >= PIN_RENEWAL {
                renewed_at = Instant::now();
                let unfinished = self.shares.iter().filter(|share| share.remaining > 0);
                join_all(unfinished.map(|share| share.source.ask(PinRequest::Renew))).await;
            }
        }
        Ok(())
    }

    async fn send_answer(&self, delivery: Delivery, summary: Option<Summary>) -> Result<(), Status> {
        let roster = &self.services.roster;
        let size_bytes = delivery.respond(roster, Form::Transact, |response| response.size_bytes());
        let room = reply_room(&self.account, size_bytes).await;
        let response = Some(delivery.respond(roster, Form::Transact, |response| response.into()));
        let first = ScanResponse { response, summary: summary.map(Into::into), items: Vec::new() };
        let cursor = delivery.read(|answer| match answer {
            Answer::Scanned(response, _) | Answer::Pinned(response, _) => {
                response.cursor().map(ToString::to_string)
            }
            _ => None,
        });
        let message = grpc::frame(first.encoded_len(), |bytes| {
            first.encode_raw(bytes);
            ListResponse::tail(Vec::new(), cursor).encode_raw(bytes);
        });
        self.send(counted(message, (room, self.rooms.clone()))).await
    }

    async fn send_page(&self, parts: Vec<Bytes>) -> Result<(), Status> {
        let mut rest_bytes = parts.iter().map(Bytes::len).sum();
        let mut piece = grpc::prefix(rest_bytes).to_vec();
        for mut part in parts {
            while !part.is_empty() {
                piece.reserve_exact(rest_bytes.min(PIECE_BYTES - piece.len()));
                let bytes = part.split_to(part.len().min(PIECE_BYTES - piece.len()));
                piece.extend_from_slice(&bytes);
                rest_bytes -= bytes.len();
                if piece.len() == PIECE_BYTES || rest_bytes == 0 {
                    self.send(counted(std::mem::take(&mut piece), self.rooms.clone())).await?;
                }
            }
        }
        Ok(())
    }

    async fn send(&self, bytes: Bytes) -> Result<(), Status> {
        let unread = |_| Status::aborted(format!("the scan was not read for {SCAN_PATIENCE:?}"));
        self.pieces.send_timeout(Ok(bytes), SCAN_PATIENCE).await.map_err(unread)
    }

    /// Fetches items for each share that has run out of them. Returns `None` if a snapshot is lost.
    async fn fetch(&mut self) -> Option<()> {
        let reserved = match self.shares[0].source {
            Source::Own(_) => None,
            Source::Pinned(..) => Some(self.reserve_pages().await),
        };
        let budget_bytes = PAGE_BYTES / self.shares.len();
        for share in self.shares.iter_mut().filter(|share| share.has_run_out()) {
            share.fetch(&self.query, self.has_lifetimes, budget_bytes).await?;
        }
        if reserved.is_some() {
            self.fetched
                .resize(self.shares.iter().flat_map(|share| &share.fetched).map(pins::item_bytes).sum());
        }
        Some(())
    }

    /// Waits for room for the largest pages that the next fetch could bring.
    async fn reserve_pages(&mut self) -> Room {
        let take = |shares: &[Share]| {
            let count = shares.iter().filter(|share| share.has_run_out()).count();
            let size_bytes = PAGE_BYTES + count * (KEY_BYTES + VALUE_BYTES);
            self.account.clone().take(Resource::PageBytes, size_bytes.min(FETCHED_PAGES_BYTES / 2))
        };
        if let Some(room) = take(&self.shares).now_or_never() {
            return room;
        }
        // Scans that kept their pages while they waited could wait for each other for good.
        self.shares.iter_mut().for_each(|share| share.fetched.clear());
        self.fetched.resize(0);
        take(&self.shares).await
    }

    /// Merges the fetched items by key, until the page is full or a share has run out.
    fn take_page(&mut self) -> (Vec<(Key, Item)>, Vec<v1::Lifetime>) {
        let (mut page, mut lifetimes, mut size_bytes) = (Vec::new(), Vec::new(), 0);
        while size_bytes < PAGE_BYTES && self.allowed > 0 && !self.shares.iter().any(Share::has_run_out) {
            let shares = self.shares.iter_mut().filter(|share| !share.fetched.is_empty());
            let by_key = |one: &&mut Share, other: &&mut Share| one.fetched[0].0.cmp(&other.fetched[0].0);
            let first = if self.query.is_reverse { shares.max_by(by_key) } else { shares.min_by(by_key) };
            let Some((next, lifetime)) = first.and_then(Share::take) else { break };
            if let Some(lifetime) = lifetime {
                size_bytes += pins::lifetime_bytes(&next.0, &lifetime);
                lifetimes.push(v1::Lifetime::new(&next.0, &lifetime, None));
            }
            self.allowed -= 1;
            size_bytes += pins::item_bytes(&next);
            page.push(next);
        }
        (page, lifetimes)
    }

    /// Ends the stream, and lets the snapshots go.
    async fn release(self) {
        let sources = Vec::from_iter(self.shares.into_iter().map(|share| share.source));
        drop((self.pieces, self.fetched, self.rooms));
        join_all(sources.iter().map(|source| source.ask(PinRequest::Release))).await;
    }
}

impl Share {
    /// Fetches the share's summary. The error names the TM that no longer gives its snapshot.
    async fn sum_up(&mut self) -> Result<Summary, Vec<ServerId>> {
        match (self.source.ask(PinRequest::Summary).await, &self.source) {
            (PinResponse::Summary(summary), _) => {
                self.remaining = summary.count;
                Ok(summary)
            }
            (_, Source::Pinned(pin, _)) => Err(vec![ServerId::Tm(pin.tm)]),
            (_, Source::Own(_)) => Err(Vec::new()),
        }
    }

    fn has_run_out(&self) -> bool {
        self.fetched.is_empty() && self.remaining > 0
    }

    async fn fetch(&mut self, query: &Query, has_lifetimes: bool, budget_bytes: usize) -> Option<()> {
        let request = PinRequest::page(query, has_lifetimes, self.last_taken.clone(), budget_bytes);
        (self.fetched, self.lifetimes) = match self.source.ask(request).await {
            PinResponse::Page(page) => (page.into(), BTreeMap::new()),
            PinResponse::PageWithLifetimes(page, lifetimes) => (page.into(), lifetimes.into_iter().collect()),
            _ => return None,
        };
        (!self.fetched.is_empty()).then_some(())
    }

    fn take(&mut self) -> Option<((Key, Item), Option<Lifetime>)> {
        let (key, item) = self.fetched.pop_front()?;
        (self.remaining, self.last_taken) = (self.remaining - 1, Some(key.clone()));
        let lifetime = self.lifetimes.remove(&key);
        Some(((key, item), lifetime))
    }
}

impl Source {
    async fn ask(&self, request: PinRequest) -> PinResponse {
        let (pin, driver) = match self {
            Source::Own(snapshot) => return pins::respond(snapshot, request),
            Source::Pinned(pin, driver) => (*pin, driver),
        };
        for timeout_ms in PIN_TIMEOUTS_MS {
            let (caller, response) = oneshot::channel();
            // A failed send drops `caller`, just as a link that is down does.
            drop(driver.send(Request::Pinned { pin, request: request.clone(), caller }).await);
            if let Ok(response) = timeout(Duration::from_millis(timeout_ms), response).await {
                return response.unwrap_or(PinResponse::Gone);
            }
        }
        PinResponse::Gone
    }
}
