//! Streams a scan's snapshot to its client, a page at a time and no faster than the client reads.

use dadtkv_core::tm::Snapshot;
use dadtkv_proto::v1::{self, ScanResponse, ScannedItem};
use tokio::sync::{OwnedSemaphorePermit, mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use crate::limits::{ITEM_OVERHEAD_BYTES, PAGE_BYTES, SCAN_PATIENCE};

/// The response, and then the snapshot's items if there is one. `turn` is given back with the snapshot.
pub(crate) async fn stream(
    response: v1::TransactResponse,
    snapshot: Option<Snapshot>,
    turn: OwnedSemaphorePermit,
) -> Result<ReceiverStream<ScanResponse>, Status> {
    // This takes time in proportion to the range, which commits must not wait for.
    // The turn goes with the work, which runs on if its caller hangs up.
    let summed = tokio::task::spawn_blocking(move || {
        (snapshot.as_ref().map(|snapshot| snapshot.summary().into()), snapshot, turn)
    });
    let (summary, snapshot, turn) = summed.await.map_err(|error| Status::internal(error.to_string()))?;
    let (sender, pages) = mpsc::channel(1);
    let first = ScanResponse { response: Some(response), summary, items: Vec::new() };
    sender.try_send(first).expect("the channel is new");
    if let Some(snapshot) = snapshot {
        tokio::spawn(async move {
            send_items(&snapshot, &sender).await;
            drop(turn);
        });
    }
    Ok(ReceiverStream::new(pages))
}

async fn send_items(snapshot: &Snapshot, sender: &mpsc::Sender<ScanResponse>) {
    let mut items = snapshot.items().peekable();
    while items.peek().is_some() {
        let (mut page, mut size_bytes) = (ScanResponse::default(), 0);
        while let Some((key, item)) = items.next_if(|_| size_bytes < PAGE_BYTES) {
            size_bytes += key.as_str().len() + item.value.size_bytes() + ITEM_OVERHEAD_BYTES;
            page.items.push(ScannedItem::new(key, &item));
        }
        if sender.send_timeout(page, SCAN_PATIENCE).await.is_err() {
            return;
        }
    }
}
