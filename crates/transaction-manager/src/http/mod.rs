//! The store over HTTP and JSON.
//!
//! A request passes the same checks as a call of gRPC, and its connection has the same shares. The TM does for it what the
//! client library would: it makes the id, and tries again until there is an outcome (`retries`).

mod exchange;
mod json;
mod keys;
mod openapi;
mod origin;
mod problem;
mod query;
mod retries;
mod transact;
mod watch;

use std::convert::Infallible;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};

use dadtkv_core::ServerId;
use dadtkv_core::retry::Stamper;
use dadtkv_transport::{Caller, HttpConnection, machine};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::sync::mpsc;
use tokio::time::Instant;

use self::exchange::{Exchange, Reply};
use self::problem::{Kind, Problem};
use crate::clients::Client;
use crate::limits::{HTTP_BUFFER_BYTES, HTTP_IDLE_LIFETIME};
use crate::services::Services;

/// What all connections share.
struct Api {
    services: Arc<Services>,
    stamper: Mutex<Stamper>,
    started_at: Instant,
}

struct Connection {
    api: Arc<Api>,
    caller: Caller,
    client: Arc<Client>,
}

pub(crate) async fn serve(services: Arc<Services>, mut connections: mpsc::UnboundedReceiver<HttpConnection>) {
    let api = Arc::new(Api {
        services,
        stamper: Stamper::new(machine::random()).into(),
        started_at: Instant::now(),
    });
    while let Some(connection) = connections.recv().await {
        let api = api.clone();
        tokio::spawn(connection.run(|stream, caller| {
            let connection = Arc::new(Connection { client: api.services.clients.get(&caller), api, caller });
            let service = service_fn(move |request| answer(connection.clone(), request));
            let mut settings = http1::Builder::new();
            settings
                .timer(TokioTimer::new())
                .header_read_timeout(HTTP_IDLE_LIFETIME)
                .max_buf_size(HTTP_BUFFER_BYTES);
            settings.serve_connection(TokioIo::new(stream), service)
        }));
    }
}

async fn answer(connection: Arc<Connection>, request: Request<Incoming>) -> Result<Reply, Infallible> {
    connection.caller.touch();
    let mut exchange = Exchange::new(connection, request);
    let reply = route(&mut exchange).await.unwrap_or_else(|problem| exchange.failure(problem));
    Ok(exchange.finish(reply).await)
}

async fn route(exchange: &mut Exchange) -> Result<Reply, Problem> {
    let (Connection { api, caller, .. }, head) = (&*exchange.connection, &exchange.head);
    origin::check(head, caller, || {
        api.services.roster.borrow().member(ServerId::Tm(api.services.me)).address.clone()
    })?;
    let (path, is_get) = (head.uri.path(), matches!(head.method, Method::GET | Method::HEAD));
    if caller.is_member() && path.starts_with("/v1/") {
        return Err(Kind::Denied.because("the certificate of a member cannot read or write keys"));
    }
    let is_of_keys = path == "/v1/keys" || path.starts_with(keys::PATH);
    match (path, &head.method) {
        _ if is_of_keys && is_get => keys::get(exchange).await,
        (_, &Method::PUT) if is_of_keys => keys::put(exchange).await,
        (_, &Method::DELETE) if is_of_keys => keys::delete(exchange).await,
        _ if is_of_keys => Err(Problem::wrong_method("GET, HEAD, PUT, DELETE")),
        ("/v1/transact", &Method::POST) => transact::post(exchange).await,
        ("/v1/transact", _) => Err(Problem::wrong_method("POST")),
        ("/v1/watch", _) if is_get => watch::get(exchange).await,
        ("/health", _) if is_get && api.is_ready() => Ok(json::reply(&json::Health { ready: true })),
        ("/health", _) if is_get => Err(Kind::Unavailable.because(CANNOT_COMMIT)),
        ("/openapi.json", _) if is_get => Ok(json::reply(&*openapi::DOCUMENT)),
        ("/v1/watch" | "/health" | "/openapi.json", _) => Err(Problem::wrong_method("GET, HEAD")),
        _ => Err(Kind::NoSuchRoute
            .because("the routes are /v1/keys, /v1/transact, /v1/watch, /health and /openapi.json")),
    }
}

const CANNOT_COMMIT: &str = "the TM is starting, stopping or catching up, or lacks a quorum of TMs or of LMs";

impl Api {
    fn is_ready(&self) -> bool {
        self.services.readiness.is_ready.load(Ordering::Relaxed)
    }

    fn takes_requests(&self) -> bool {
        self.services.readiness.takes_requests.load(Ordering::Relaxed)
    }
}
