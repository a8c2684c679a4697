//! The connection to one TM, and one attempt at a transaction over it.

use std::error::Error;
use std::iter::successors;
use std::time::Duration;

use dadtkv_core::limits;
use dadtkv_proto::v1::store_client::StoreClient;
use dadtkv_proto::v1::{ScanRequest, ScanResponse, ScannedItem, TransactRequest};
use dadtkv_proto::{Malformed, Reply};
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout_at};
use tonic::transport::Channel;
use tonic::{Code, ConnectError, Streaming};

use crate::{Endpoint, Item, Key, Summary, Transaction, TransactionId, Trouble, Unavailable};

/// How long a call goes without a sign of life before the server is asked for one. A TM may rightly take
/// long over a transaction, and this is what tells a slow one from a frozen one.
const PING_AFTER: Duration = Duration::from_millis(250);
/// How long the server has to give that sign.
const PING_TIMEOUT: Duration = Duration::from_millis(750);
/// The same for a scan. It has more patience, since to leave its TM may cost it its snapshot.
const SCAN_PING_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) async fn connect(endpoint: &Endpoint) -> Result<Channel, Trouble> {
    connect_with(endpoint, PING_TIMEOUT).await
}

async fn connect_with(endpoint: &Endpoint, ping_timeout: Duration) -> Result<Channel, Trouble> {
    let channel = Channel::builder(endpoint.uri.clone())
        .connect_timeout(PING_AFTER + PING_TIMEOUT)
        .http2_keep_alive_interval(PING_AFTER)
        .keep_alive_timeout(ping_timeout);
    (endpoint.connect)(channel).await.map_err(|error| Trouble::Unreachable(root_cause(&error)))
}

/// What a failed call says about its server.
pub(crate) fn trouble_of(status: &tonic::Status) -> Trouble {
    let cause = status.source().map_or_else(|| status.message().to_owned(), root_cause);
    // A channel whose connection has closed makes a new one, and fails the call unsent if it cannot.
    if successors(status.source(), |&error| error.source()).any(|error| error.is::<ConnectError>()) {
        return Trouble::Unreachable(cause);
    }
    if cause.contains("timed out") { Trouble::Silent } else { Trouble::Broken(cause) }
}

fn root_cause(error: &dyn Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

#[derive(Debug)]
pub(crate) struct Connection {
    pub(crate) endpoint: Endpoint,
    channel: Mutex<Option<Channel>>,
}

impl Connection {
    pub(crate) fn new(endpoint: Endpoint) -> Self {
        Connection { endpoint, channel: Mutex::new(None) }
    }

    /// Connecting is a step of its own, so that a failure there is known to have sent nothing.
    async fn channel(&self) -> Result<Channel, Trouble> {
        let mut channel = self.channel.lock().await;
        match &*channel {
            Some(open) => Ok(open.clone()),
            None => Ok(channel.insert(connect(&self.endpoint).await?).clone()),
        }
    }

    /// One attempt at a transaction. A scan that commits comes with its stream.
    pub(crate) async fn attempt(
        &self,
        id: TransactionId,
        transaction: &Transaction,
        deadline: Instant,
    ) -> Result<(Reply, Option<Pages>), Trouble> {
        let channel = match transaction.scan {
            // Pages that nobody reads yet would use up a shared connection's window, and stall other calls.
            Some(_) => timeout_at(deadline, connect_with(&self.endpoint, SCAN_PING_TIMEOUT)).await,
            None => timeout_at(deadline, self.channel()).await,
        };
        let channel = channel.map_err(|_| Trouble::Unreachable("timed out".to_owned()))??;
        let mut store = StoreClient::new(channel).max_decoding_message_size(limits::MESSAGE_BYTES);
        let call = async {
            let Some(request) = ScanRequest::new(id, transaction) else {
                return Ok((store.transact(TransactRequest::new(id, transaction)).await?.into_inner(), None));
            };
            let mut stream = store.scan(request).await?.into_inner();
            let ScanResponse { response, summary, .. } = stream.message().await?.unwrap_or_default();
            let tm = self.endpoint.name().to_owned();
            let pages = summary.map(|summary| Pages { tm, summary: summary.into(), stream, _store: store });
            Ok::<_, tonic::Status>((response.unwrap_or_default(), pages))
        };
        match timeout_at(deadline, call).await.map_err(|_| Trouble::Silent)? {
            Ok((response, pages)) => Ok((Reply::try_from(response)?, pages)),
            Err(status) if status.code() == Code::Unimplemented => Err(Trouble::NotATransactionManager),
            // One with a source comes from the connection, and not from the server.
            Err(status) if status.code() == Code::ResourceExhausted && status.source().is_none() => {
                Err(Trouble::Unavailable { cause: Some(Unavailable::Busy), unreachable: Vec::new() })
            }
            Err(status) => {
                if let Ok(mut channel) = self.channel.try_lock() {
                    *channel = None;
                }
                Err(trouble_of(&status))
            }
        }
    }
}

/// The rest of a scan's stream, after its first message.
#[derive(Debug)]
pub(crate) struct Pages {
    pub(crate) tm: String,
    pub(crate) summary: Summary,
    stream: Streaming<ScanResponse>,
    /// A connection that has only a stream left counts as idle, and would never ask a frozen TM for a sign.
    _store: StoreClient<Channel>,
}

impl Pages {
    /// The next page, which the caller knows to be due.
    pub(crate) async fn next(&mut self) -> Result<Vec<(Key, Item)>, Trouble> {
        let page = self.stream.message().await.map_err(|status| trouble_of(&status))?;
        let page = page.ok_or_else(|| Trouble::Broken("the scan ended early".to_owned()))?;
        Ok(page.items.into_iter().map(ScannedItem::into_parts).collect::<Result<_, _>>()?)
    }
}

impl From<Malformed> for Trouble {
    fn from(error: Malformed) -> Self {
        Trouble::Broken(error.to_string())
    }
}
