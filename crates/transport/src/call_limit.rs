//! Bounds the calls to a service that has no budgets of its own.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap};
use std::convert::Infallible;
use std::sync::{Arc, Mutex, Weak};
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http_body_util::BodyExt;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};
use tonic::body::Body;
use tonic::codegen::Service;
use tonic::codegen::http::{Request, Response};
use tonic::server::NamedService;

use crate::limits::LIMITED_CALL_PATIENCE;
use crate::{Caller, lock};

/// A service that serves only so many calls at once, and fewer for one connection. Further calls wait their turn.
///
/// A call keeps its turn from before its request is read until its reply has been sent. Once all turns have been taken
/// for half a second, the connection with the most calls is closed, so that a stalled client holds nobody up for long.
#[derive(Clone)]
pub struct CallLimit<S> {
    service: S,
    turns: Arc<Turns>,
}

struct Turns {
    all: Arc<Semaphore>,
    per_connection: usize,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The turns of each connection that has calls.
    connections: HashMap<usize, Weak<Share>>,
    /// The calls that have a turn, in the order in which they got it.
    calls: BTreeMap<u64, (Caller, Instant)>,
    last_number: u64,
}

struct Share {
    turns: Arc<Turns>,
    caller: Caller,
    free: Arc<Semaphore>,
}

struct Turn {
    share: Arc<Share>,
    number: u64,
    _permits: [OwnedSemaphorePermit; 2],
}

/// Bytes of a reply, which keep the call's turn while the connection buffers them.
struct Sending {
    bytes: Bytes,
    _turn: Arc<Turn>,
}

impl<S> CallLimit<S> {
    /// Has `service` serve at most `calls` at once, and at most `per_connection` for one connection.
    pub fn new(service: S, calls: usize, per_connection: usize) -> Self {
        let turns = Turns { all: Arc::new(Semaphore::new(calls)), per_connection, state: Mutex::default() };
        CallLimit { service, turns: Arc::new(turns) }
    }
}

impl Turns {
    fn share(self: &Arc<Self>, caller: &Caller) -> Arc<Share> {
        let mut state = lock(&self.state);
        let known = state.connections.entry(caller.connection_id()).or_default();
        known.upgrade().unwrap_or_else(|| {
            let free = Arc::new(Semaphore::new(self.per_connection));
            let share = Arc::new(Share { turns: self.clone(), caller: caller.clone(), free });
            *known = Arc::downgrade(&share);
            share
        })
    }

    /// Ends a long call of the connection that has the most of them, and among equals the oldest.
    fn end_a_call(&self) {
        let mut state = lock(&self.state);
        let mut counts = HashMap::<usize, usize>::new();
        state.calls.values().for_each(|(caller, _)| *counts.entry(caller.connection_id()).or_default() += 1);
        let long = state.calls.iter().filter(|(_, (_, since))| since.elapsed() >= LIMITED_CALL_PATIENCE);
        let chosen = long
            .min_by_key(|(_, (caller, _))| Reverse(counts[&caller.connection_id()]))
            .map(|(number, _)| *number);
        if let Some((caller, _)) = chosen.and_then(|number| state.calls.remove(&number)) {
            tracing::warn!(address = %caller.address, "disconnected a client: others wait for its call to end");
            caller.disconnect();
        }
    }
}

impl Share {
    async fn take_turn(self: Arc<Self>) -> Turn {
        const OPEN: &str = "the semaphore is never closed";
        let own = self.free.clone().acquire_owned().await.expect(OPEN);
        let mut waiting = std::pin::pin!(self.turns.all.clone().acquire_owned());
        let shared = loop {
            match timeout(LIMITED_CALL_PATIENCE, &mut waiting).await {
                Ok(permit) => break permit.expect(OPEN),
                Err(_) => self.turns.end_a_call(),
            }
        };
        let mut state = lock(&self.turns.state);
        state.last_number += 1;
        let number = state.last_number;
        state.calls.insert(number, (self.caller.clone(), Instant::now()));
        Turn { share: self.clone(), number, _permits: [own, shared] }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let (mut state, id) = (lock(&self.turns.state), self.caller.connection_id());
        // A new call of the connection may have made another share already.
        if state.connections.get(&id).is_some_and(|share| share.strong_count() == 0) {
            state.connections.remove(&id);
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        lock(&self.share.turns.state).calls.remove(&self.number);
    }
}

impl AsRef<[u8]> for Sending {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl<S: NamedService> NamedService for CallLimit<S> {
    const NAME: &'static str = S::NAME;
}

impl<S> Service<Request<Body>> for CallLimit<S>
where
    S: Service<Request<Body>, Response = Response<Body>, Error = Infallible, Future: Send>,
    S: Clone + Send + 'static,
{
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<'static, Result<Response<Body>, Infallible>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let share = self.turns.share(request.extensions().get().expect("every request has its caller"));
        let mut service = self.service.clone();
        Box::pin(async move {
            let turn = Arc::new(share.take_turn().await);
            std::future::poll_fn(|context| service.poll_ready(context)).await?;
            let keep_turn = move |bytes| Bytes::from_owner(Sending { bytes, _turn: turn.clone() });
            let response = service.call(request).await?;
            Ok(response.map(|body| Body::new(body.map_frame(move |frame| frame.map_data(&keep_turn)))))
        })
    }
}
