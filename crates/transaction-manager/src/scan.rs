//! Streams a scan to its client, a page at a time and no faster than the client reads.
//!
//! A scan has one snapshot for each partition that it covers, and merges them by key. If one is lost the stream
//! ends early, which the client can tell from the count.

use std::collections::VecDeque;
use std::time::Duration;

use dadtkv_core::tm::{Answer, Pin, Snapshot, Unavailable};
use dadtkv_core::{Item, Key, ServerId, Summary};
use dadtkv_proto::v1::{ScanResponse, ScannedItem};
use dadtkv_transport::Roster;
use futures_util::future::join_all;
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot, watch};
use tokio::time::{Instant, timeout};
use tokio_stream::wrappers::ReceiverStream;

use crate::callers::response_to;
use crate::limits::{PAGE_BYTES, PIN_RENEWAL, PIN_TIMEOUTS_MS, SCAN_PATIENCE};
use crate::pins::{self, PinRequest, PinResponse};
use crate::services::Request;

/// One partition's share of a scan.
struct Share {
    source: Source,
    /// How many items have not been fetched.
    unfetched: u64,
    last_fetched: Option<Key>,
    fetched: VecDeque<(Key, Item)>,
}

enum Source {
    Own(Snapshot),
    Pinned(Pin, mpsc::Sender<Request>),
}

/// The response to `answer`, and then what the scan found. `turn` is given back with the snapshots.
pub(crate) fn stream(
    answer: Answer,
    roster: watch::Receiver<Roster>,
    driver: mpsc::Sender<Request>,
    turn: OwnedSemaphorePermit,
) -> ReceiverStream<ScanResponse> {
    let sources = match &answer {
        Answer::Scanned(_, snapshot) => vec![Source::Own(snapshot.clone())],
        Answer::Pinned(_, pins) => pins.iter().map(|pin| Source::Pinned(*pin, driver.clone())).collect(),
        _ => Vec::new(),
    };
    let share = |source| Share { source, unfetched: 0, last_fetched: None, fetched: VecDeque::new() };
    let mut shares: Vec<Share> = sources.into_iter().map(share).collect();
    let (sender, pages) = mpsc::channel(1);
    tokio::spawn(async move {
        let summaries: Result<Vec<_>, _> =
            join_all(shares.iter_mut().map(Share::sum_up)).await.into_iter().collect();
        let (answer, summary) = match summaries {
            Ok(summaries) => (answer, summaries.into_iter().reduce(Summary::with)),
            Err(unreachable) => (Answer::Unavailable { cause: Unavailable::NoPartition, unreachable }, None),
        };
        let response = Some(response_to(&answer, &roster).into());
        let first = ScanResponse { response, summary: summary.map(Into::into), items: Vec::new() };
        if sender.try_send(first).is_ok() && summary.is_some() {
            send_items(&mut shares, &sender).await;
        }
        drop(sender);
        join_all(shares.iter().map(|share| share.source.ask(PinRequest::Release))).await;
        drop(turn);
    });
    ReceiverStream::new(pages)
}

/// Merges the shares by key, and sends them in pages. Returns `None` if the scan has to end early.
async fn send_items(shares: &mut [Share], sender: &mpsc::Sender<ScanResponse>) -> Option<()> {
    let (budget_bytes, mut renewed_at) = (PAGE_BYTES / shares.len(), Instant::now());
    loop {
        let (mut page, mut size_bytes) = (ScanResponse::default(), 0);
        while size_bytes < PAGE_BYTES {
            for share in shares.iter_mut().filter(|share| share.fetched.is_empty() && share.unfetched > 0) {
                share.fetch(budget_bytes).await?;
            }
            let heads = shares.iter_mut().map(|share| &mut share.fetched).filter(|it| !it.is_empty());
            let Some(next) = heads.min_by(|a, b| a[0].0.cmp(&b[0].0)).and_then(VecDeque::pop_front) else {
                break;
            };
            size_bytes += pins::item_bytes(&next);
            page.items.push(ScannedItem::new(&next.0, &next.1));
        }
        if page.items.is_empty() {
            return Some(());
        }
        sender.send_timeout(page, SCAN_PATIENCE).await.ok()?;
        if renewed_at.elapsed() >= PIN_RENEWAL {
            renewed_at = Instant::now();
            let unfinished = shares.iter().filter(|share| share.unfetched > 0);
            join_all(unfinished.map(|share| share.source.ask(PinRequest::Renew))).await;
        }
    }
}

impl Share {
    /// Fetches the share's summary. The error names the TM that no longer gives its snapshot.
    async fn sum_up(&mut self) -> Result<Summary, Vec<ServerId>> {
        match (self.source.ask(PinRequest::Summary).await, &self.source) {
            (PinResponse::Summary(summary), _) => {
                self.unfetched = summary.count;
                Ok(summary)
            }
            (_, Source::Pinned(pin, _)) => Err(vec![ServerId::Tm(pin.tm)]),
            (_, Source::Own(_)) => Err(Vec::new()),
        }
    }

    async fn fetch(&mut self, budget_bytes: usize) -> Option<()> {
        let request = PinRequest::Page { after: self.last_fetched.take(), budget_bytes };
        let PinResponse::Page(page) = self.source.ask(request).await else { return None };
        self.last_fetched = Some(page.last()?.0.clone());
        self.unfetched -= page.len() as u64;
        self.fetched = page.into();
        Some(())
    }
}

impl Source {
    async fn ask(&self, request: PinRequest) -> PinResponse {
        let (pin, driver) = match self {
            Source::Own(snapshot) => return pins::respond(snapshot.clone(), request).await,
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
