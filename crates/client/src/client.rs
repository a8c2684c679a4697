//! Runs transactions. [`dadtkv_core::retry`] decides where and when, and this carries it out.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::{Duration, SystemTime};

use dadtkv_core::retry::{Attempts, Failure, Next, Stamper, WrongUnit};
use dadtkv_core::{PartitionId, Placement};
use dadtkv_proto::Reply;
use dadtkv_proto::v1::BadStamp;
use tokio::time::{Instant, sleep};

use crate::connection::{Connection, Pages};
use crate::contention::Contention;
use crate::discovery::Discovery;
use crate::extensions::Support;
use crate::heard::Heard;
use crate::pool::Pool;
use crate::span::Span;
use crate::{
    Endpoint, Error, KeyRange, Outcome, Query, Response, SetupError, Transaction, TransactionId, Trouble,
};

/// Whose turn it is to be a new client's first TM. It starts anywhere, so that processes spread out too.
static TURN: LazyLock<AtomicUsize> = LazyLock::new(|| AtomicUsize::new(rand::random::<u16>().into()));

/// No time limit is taken to be longer than this, so that sums of times cannot overflow.
pub(crate) const LONGEST_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

/// How a [`Client`] behaves.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The name of the TM to try first. With `None`, new clients take the TMs round-robin.
    pub first: Option<String>,
    /// How long a transaction is tried for in all. 10 s by default.
    pub timeout: Duration,
    /// How long a TM that shows signs of life may take before the next is tried. The time that a long request or
    /// answer spends on the wire does not count. 2 s by default.
    pub attempt_timeout: Duration,
    /// How long the claims of an interactive transaction are renewed after its last call. One that is left
    /// open holds younger ones up for this long, and about three seconds more. 15 s by default.
    pub idle_timeout: Duration,
    /// How long [`Client::run`] goes on trying again after conflicts. 60 s by default.
    pub conflict_timeout: Duration,
    /// Whether [`Client::run`] claims every key from its first attempt on, as [`Client::begin`] does. The older transaction then
    /// wins even a first conflict, at the price of a call for each write. False by default.
    pub claims_from_start: bool,
    /// Whether the client learns the cluster's other TMs from those that it is given, and follows changes of members. It then
    /// asks one TM every few seconds, from its first call on. True by default.
    pub discovery: bool,
    /// Hears of each attempt that fails: its transaction, its TM's name, and what went wrong. It must not block.
    pub on_trouble: Option<fn(TransactionId, &str, &Trouble)>,
}

impl Default for Options {
    fn default() -> Self {
        Options {
            first: None,
            timeout: Duration::from_secs(10),
            attempt_timeout: Duration::from_secs(2),
            idle_timeout: Duration::from_secs(15),
            conflict_timeout: Duration::from_secs(60),
            claims_from_start: false,
            discovery: true,
            on_trouble: None,
        }
    }
}

/// A handle on a cluster. Clones share its connections, and any number of calls may run at once.
/// Those that are ready together travel together, so one client for many tasks is cheaper than one for each.
///
/// A client keeps to one TM while that one works, because a TM commits fastest on keys that it has used.
/// In a cluster of several partitions it keeps to one TM of each, which it finds as it goes.
#[derive(Clone, Debug)]
pub struct Client(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    pool: Arc<Mutex<Pool>>,
    discovery: Option<Arc<Discovery>>,
    options: Options,
    created_at: Instant,
    stamper: Mutex<Stamper>,
    /// Known once a TM has said that there are several partitions.
    placement: OnceLock<Placement>,
    support: Support,
    contention: Contention,
}

/// Where the id of a call comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Id {
    /// No other call has the id, so the transaction may take another as long as no attempt may have run.
    New,
    /// The caller keeps the id, and may have used it before.
    Kept,
}

/// No update of these locks' contents can be left half done, so poison means nothing.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Any TM is as good as another for a transaction that needs several partitions.
fn only_partition(placement: &Placement, transaction: &Transaction) -> Option<PartitionId> {
    let mut needed = placement.of_transaction(transaction);
    needed.next().filter(|_| needed.next().is_none())
}

impl Client {
    /// A client of the TMs at these URLs, with the default options. It connects when it first needs to.
    ///
    /// ```
    /// # use dadtkv_client::Client;
    /// assert!(Client::new(["http://127.0.0.1:10001", "localhost:10002"]).is_ok());
    /// assert!(Client::new(["localhost"]).unwrap_err().to_string().contains("port"));
    /// ```
    pub fn new(urls: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self, SetupError> {
        let endpoints = urls.into_iter().map(|url| Endpoint::new(url.as_ref()));
        Self::with_options(endpoints.collect::<Result<_, _>>()?, Options::default())
    }

    /// A client of these TMs. It connects when it first needs to.
    pub fn with_options(endpoints: Vec<Endpoint>, options: Options) -> Result<Self, SetupError> {
        if endpoints.is_empty() {
            return Err(SetupError::NoEndpoints);
        }
        let home = match &options.first {
            None => TURN.fetch_add(1, Ordering::Relaxed) % endpoints.len(),
            Some(first) => endpoints
                .iter()
                .position(|endpoint| endpoint.name() == first)
                .ok_or_else(|| SetupError::UnknownFirst(first.clone()))?,
        };
        Ok(Client(Arc::new(Shared {
            discovery: (options.discovery && endpoints[0].is_real()).then(Arc::default),
            stamper: Mutex::new(Stamper::new(rand::random())),
            pool: Arc::new(Mutex::new(Pool::new(endpoints, home))),
            placement: OnceLock::new(),
            support: Support::default(),
            contention: Contention::default(),
            options,
            created_at: Instant::now(),
        })))
    }

    /// Runs a transaction, and returns once it has ended or [`Options::timeout`] has passed.
    ///
    /// A commit is on the disks of a quorum of TMs by then. If the future is dropped, the transaction may
    /// still take effect. If this machine's clock is wrong, the client goes by the cluster's time instead.
    pub async fn transact(&self, transaction: &Transaction) -> Result<Outcome, Error> {
        let now = self.now();
        Ok(self.call_at(now, &mut self.id_at(now), Id::New, transaction, None).await?.0.outcome)
    }

    /// Runs a transaction as [`transact`](Self::transact) does, and also returns its page, how many keys its range deletes
    /// have removed, and its reads after an abort.
    ///
    /// ```no_run
    /// # use dadtkv_client::{Client, Error, KeyRange, Query, Transaction};
    /// # async fn example(client: Client) -> Result<(), Error> {
    /// let newest = Query::reverse(KeyRange::prefix("order/")).limit(10);
    /// let response = client.execute(&Transaction::new().read("total").read_page(newest)).await?;
    /// println!("{:?} of {:?}", response.page(), response.reads());
    /// # Ok(())
    /// # }
    /// ```
    pub async fn execute(&self, transaction: &Transaction) -> Result<Response, Error> {
        let now = self.now();
        Ok(self.call_at(now, &mut self.id_at(now), Id::New, transaction, None).await?.0)
    }

    /// Is [`execute`](Self::execute) under an id that the caller keeps, by the rules of [`transact_as`](Self::transact_as).
    pub async fn execute_as(
        &self,
        mut id: TransactionId,
        transaction: &Transaction,
    ) -> Result<Response, Error> {
        Ok(self.call_at(self.now(), &mut id, Id::Kept, transaction, None).await?.0)
    }

    /// Is [`execute_as`](Self::execute_as), and also gives the name of the TM that answered.
    pub async fn execute_with_source(
        &self,
        mut id: TransactionId,
        transaction: &Transaction,
    ) -> Result<(Response, String), Error> {
        let (response, _, tm) = self.call_at(self.now(), &mut id, Id::Kept, transaction, None).await?;
        Ok((response, self.pool().connections[tm].name().to_owned()))
    }

    /// An id for [`transact_as`](Self::transact_as) that no other transaction has.
    pub fn new_id(&self) -> TransactionId {
        self.id_at(self.now())
    }

    fn id_at(&self, now: Duration) -> TransactionId {
        let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        lock(&self.0.stamper).next_id(now, wall.as_nanos() as u64)
    }

    /// Runs a transaction under an id that the caller keeps.
    ///
    /// After an error, the same call may be made again, by any client. A transaction with writes takes
    /// effect once, and every call that gets an outcome gets the first. An id must never be used for
    /// another transaction, which is [refused](Error::Refused) wherever it meets the record of the first.
    /// [`Error::may_have_run`] speaks of one call, not of the earlier ones.
    pub async fn transact_as(&self, id: TransactionId, transaction: &Transaction) -> Result<Outcome, Error> {
        Ok(self.execute_as(id, transaction).await?.outcome)
    }

    /// Runs a transaction under an id that no call has had yet. `id` always holds the one that is in use.
    pub(crate) async fn execute_under(
        &self,
        id: &mut TransactionId,
        transaction: &Transaction,
    ) -> Result<Response, Error> {
        Ok(self.call_at(self.now(), id, Id::New, transaction, None).await?.0)
    }

    /// Which partition each key lives in. A cluster that is not split has one, whose name is empty here.
    pub async fn placement(&self) -> Result<Placement, Error> {
        self.transact(&Transaction::new()).await.map_err(Error::without_effect)?;
        Ok(self.known_placement())
    }

    /// Where keys live, which is right once any TM has answered.
    pub(crate) fn known_placement(&self) -> Placement {
        self.0.placement.get().cloned().unwrap_or_else(|| Placement::new(vec![String::new()]))
    }

    /// The names of the TMs that the client knows now, beginning with those that it was given.
    pub fn known_tms(&self) -> Vec<String> {
        self.pool().lap(0).iter().map(|(_, connection)| connection.name().to_owned()).collect()
    }

    pub(crate) fn pool(&self) -> MutexGuard<'_, Pool> {
        lock(&self.0.pool)
    }

    pub(crate) fn start_discovery(&self) {
        self.0.discovery.as_ref().inspect(|discovery| discovery.start(&self.0.pool));
    }

    pub(crate) fn handle_trouble(&self, id: TransactionId, tm: &Connection, trouble: &Trouble) {
        self.0.options.on_trouble.inspect(|hear| hear(id, tm.name(), trouble));
        self.0.discovery.as_ref().inspect(|discovery| discovery.handle_trouble());
    }

    /// The place of the TM that a read of `range` would go to first.
    pub(crate) fn first_choice(&self, range: &KeyRange) -> usize {
        let goal = self.0.placement.get().and_then(|placement| placement.of_range(range));
        let router = &self.pool().router;
        match Attempts::new(router, Duration::MAX, Duration::ZERO).toward(goal).poll(router, self.now()) {
            Next::Send(tm, _) => tm,
            Next::Pause(_) | Next::GiveUp { .. } => 0,
        }
    }

    pub(crate) fn options(&self) -> &Options {
        &self.0.options
    }

    pub(crate) fn contention(&self) -> &Contention {
        &self.0.contention
    }

    pub(crate) fn support(&self) -> &Support {
        &self.0.support
    }

    /// Runs a transaction with a scan. If it commits, it comes with its stream, which follows `query` if there is one.
    pub(crate) async fn stream(
        &self,
        transaction: &Transaction,
        query: Option<&Query>,
    ) -> Result<(Response, Option<Box<Pages>>), Error> {
        let (response, pages, _) =
            self.call_at(self.now(), &mut self.new_id(), Id::Kept, transaction, query).await?;
        Ok((response, pages))
    }

    /// Tries the TMs until one gives an outcome, and gives that TM's place too. The caller reads the clock, so that a
    /// transaction which succeeds at once reads it only once.
    async fn call_at(
        &self,
        mut now: Duration,
        id: &mut TransactionId,
        kind: Id,
        transaction: &Transaction,
        query: Option<&Query>,
    ) -> Result<(Response, Option<Box<Pages>>, usize), Error> {
        transaction.check_size()?;
        transaction.check_expiries().map_err(|cause| Error::Refused(cause.to_string()))?;
        transaction.check_idempotency_key().map_err(|cause| Error::Refused(cause.to_string()))?;
        let Shared { options, created_at, placement, .. } = &*self.0;
        self.start_discovery();
        let deadline = now + options.timeout.min(LONGEST_TIMEOUT);
        let goal = placement.get().and_then(|placement| only_partition(placement, transaction));
        let mut attempts = Attempts::new(&self.pool().router, deadline, options.attempt_timeout).toward(goal);
        let mut troubles: Vec<Option<Trouble>> = Vec::new();
        loop {
            let next = {
                let Pool { router, connections, .. } = &mut *self.pool();
                while let Some(tm) = router.poll_probe(now) {
                    self.probe(tm, &connections[tm]);
                }
                match attempts.poll(router, now) {
                    Next::Send(tm, timeout) => Ok((tm, connections[tm].clone(), timeout)),
                    other => Err(other),
                }
            };
            let (tm, connection, timeout) = match next {
                Ok(send) => send,
                Err(Next::Pause(pause)) => {
                    sleep(pause).await;
                    now = self.now();
                    continue;
                }
                Err(_) => return Err(self.gave_up(attempts.may_have_run(), troubles)),
            };
            let start = *created_at + now;
            let span = Span { start, deadline: start + timeout, limit: *created_at + deadline };
            let attempted = connection.attempt(*id, transaction, query, span).await;
            if let Some((layout, partition)) = connection.layout() {
                placement.get_or_init(|| layout.clone());
                self.pool().router.handle_partition(tm, *partition);
            }
            let has_not_run = attempted.as_ref().is_ok_and(|(heard, _)| heard.has_not_run);
            let takes_new_id = has_not_run && kind == Id::New && !attempts.may_have_run();
            let trouble =
                match attempted.map(|(Heard { reply, details, .. }, pages)| (reply, (details, pages))) {
                    Ok((Reply::Ended(outcome), (details, pages))) => {
                        attempts.handle_success(&mut self.pool().router, tm);
                        let mut response = Response::from(outcome);
                        response.details = details;
                        return Ok((response, pages, tm));
                    }
                    Ok((Reply::BadStamp(stamp), _)) => {
                        self.handle_bad_stamp(*id, stamp, has_not_run, takes_new_id)?
                    }
                    Ok((Reply::Unavailable { partition: Some(partition), unreachable, .. }, _)) => {
                        Trouble::NoPartition { partition, unreachable }
                    }
                    Ok((Reply::Unavailable { cause, unreachable, partition: None }, _)) => {
                        Trouble::Unavailable { cause, unreachable }
                    }
                    Err(trouble) => trouble,
                };
            self.handle_trouble(*id, &connection, &trouble);
            troubles.resize(troubles.len().max(tm + 1), None);
            now = self.now();
            let failure = match trouble {
                _ if takes_new_id => {
                    (*id, troubles[tm]) = (self.id_at(now), Some(trouble));
                    attempts.handle_new_id(&self.pool().router);
                    continue;
                }
                // A refusal speaks only of its own attempt.
                Trouble::Denied(_) | Trouble::Refused(_)
                    if attempts.may_have_run() && !transaction.is_read_only() =>
                {
                    troubles[tm] = Some(trouble);
                    return Err(self.gave_up(true, troubles));
                }
                Trouble::Denied(cause) => return Err(Error::Denied(cause)),
                Trouble::Refused(cause) => return Err(Error::Refused(cause)),
                Trouble::Unreachable(_) | Trouble::NotATransactionManager => Failure::NotSent,
                Trouble::Silent => Failure::Silent,
                Trouble::NoPartition { .. } => Failure::Stranded,
                Trouble::Unavailable { cause: Some(cause), .. } => cause.into(),
                Trouble::Broken(_)
                | Trouble::Unavailable { .. }
                | Trouble::ClockAhead
                | Trouble::StampTooOld => Failure::Refused,
            };
            attempts.handle_failure(&mut self.pool().router, now, tm, failure);
            if matches!(trouble, Trouble::Unreachable(_) | Trouble::Silent) {
                self.pool().router.suspect(tm);
            }
            // An attempt that the deadline cut short says less than the one before it.
            if troubles[tm].is_none() || now < deadline {
                troubles[tm] = Some(trouble);
            }
        }
    }

    /// Takes the advice in a refusal of the stamp of `id`. Fails if no TM can give an outcome under that id.
    fn handle_bad_stamp(
        &self,
        id: TransactionId,
        BadStamp { expired, good_stamp_ns, clock_ns }: BadStamp,
        has_not_run: bool,
        takes_new_id: bool,
    ) -> Result<Trouble, Error> {
        lock(&self.0.stamper).handle_bad_stamp(self.now(), expired, good_stamp_ns, clock_ns, has_not_run);
        match (expired, takes_new_id) {
            (false, _) => Ok(Trouble::ClockAhead),
            (true, true) => Ok(Trouble::StampTooOld),
            (true, false) => {
                Err(WrongUnit::of(id.stamp_ns, clock_ns).map_or(Error::Expired, Error::BadStamp))
            }
        }
    }

    /// The error of a call that ends with these troubles, by TM. A TM that was skipped has the trouble of its probe.
    pub(crate) fn gave_up(&self, may_have_run: bool, mut troubles: Vec<Option<Trouble>>) -> Error {
        let troubles = self.pool().lap(0).into_iter().filter_map(|(tm, connection)| {
            let trouble = troubles.get_mut(tm).and_then(Option::take);
            Some((connection.name().to_owned(), trouble.or_else(|| connection.probe_trouble())?))
        });
        Error::GaveUp { may_have_run, troubles: troubles.collect() }
    }

    /// Finds out in the background whether `tm` answers again. Only calls start probes.
    fn probe(&self, tm: usize, connection: &Connection) {
        let (probe, client) = (connection.probe(), Arc::downgrade(&self.0));
        tokio::spawn(async move {
            let has_answered = probe.await;
            if let Some(client) = client.upgrade() {
                lock(&client.pool).router.handle_probe(client.created_at.elapsed(), tm, has_answered);
            }
        });
    }

    /// The time since the client was made.
    pub(crate) fn now(&self) -> Duration {
        self.0.created_at.elapsed()
    }
}
