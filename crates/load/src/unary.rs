//! DADTKV as a program in another language meets it: one plain `Transact` call for each transaction, to one
//! TM, with no retry.

use std::time::SystemTime;

use dadtkv_client::{Endpoint, Item, Key, Transaction, TransactionId};
use dadtkv_proto::Reply;
use dadtkv_proto::v1::TransactRequest;
use dadtkv_proto::v1::store_client::StoreClient;
use tonic::transport::Channel;

use crate::library::{fill, integer_of, pair_of, reading, reads_of, writing};
use crate::{Failure, Store, limits};

/// A [`Store`] that uses only the generated gRPC client.
#[derive(Debug)]
pub struct Unary {
    store: StoreClient<Channel>,
    last_id: TransactionId,
    /// Filled anew for each call, so that its lists are allocated once.
    transaction: Transaction,
}

/// A clone shares the connection, and has ids of its own.
impl Clone for Unary {
    fn clone(&self) -> Unary {
        Unary::over(self.store.clone())
    }
}

impl Unary {
    /// One connection to a TM. It is made when it is first needed.
    pub fn new(tm: &Endpoint) -> Unary {
        Unary::over(StoreClient::new(tm.grpc().connect_lazy()))
    }

    fn over(store: StoreClient<Channel>) -> Unary {
        let last_id = TransactionId { stamp_ns: 0, client: rand::random() };
        Unary { store, last_id, transaction: Transaction::new() }
    }

    fn next_id(&mut self) -> TransactionId {
        let wall_ns = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos() as u64;
        self.last_id.stamp_ns = wall_ns.max(self.last_id.stamp_ns + 1);
        self.last_id
    }

    async fn commit(&mut self, request: TransactRequest) -> Result<Vec<Option<Item>>, Failure> {
        let unknown =
            |cause: &str| Failure::Unknown(format!("a plain call failed: {}", cause.escape_debug()));
        let response = tokio::time::timeout(limits::UNARY_CALL, self.store.transact(request)).await;
        let response = response.map_err(|_| unknown("timed out"))?.map_err(|it| unknown(it.message()))?;
        match Reply::try_from(response.into_inner()).map_err(|error| unknown(&error.to_string()))? {
            Reply::Ended(outcome) => reads_of(outcome),
            Reply::Unavailable { cause: Some(cause), .. } => Err(unknown(&format!("the TM {cause}"))),
            Reply::Unavailable { cause: None, .. } => Err(unknown("the TM is unavailable")),
            Reply::BadStamp(_) => Err(unknown("the TM's clock is far from this machine's")),
        }
    }
}

impl Store for Unary {
    const BATCH_KEYS: usize = limits::BATCH_KEYS;

    async fn transact(&mut self, keys: [&Key; 2], value: Option<i64>) -> Result<[Option<i64>; 2], Failure> {
        fill(&mut self.transaction, keys, value);
        let request = TransactRequest::new(self.next_id(), &self.transaction);
        Ok(pair_of(&self.commit(request).await?))
    }

    async fn put_all(&mut self, keys: &[Key], value: Option<i64>) -> Result<(), Failure> {
        let request = TransactRequest::new(self.next_id(), &writing(keys, value));
        self.commit(request).await.map(drop)
    }

    async fn get_all(&mut self, keys: &[Key]) -> Result<Vec<Option<i64>>, Failure> {
        let request = TransactRequest::new(self.next_id(), &reading(keys));
        Ok(self.commit(request).await?.iter().map(integer_of).collect())
    }
}
