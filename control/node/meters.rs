//! The page that Prometheus reads.

use std::cell::OnceCell;
use std::convert::Infallible;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::Context;
use dadtkv_net::Admission;
use hyper::body::Incoming;
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use metrics::{Counter, Gauge, Histogram, Key, KeyName, Label, Metadata, Recorder, SharedString, Unit};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle, PrometheusRecorder};
use tokio::net::TcpListener;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::{help, memory};

/// The upper ends of the buckets of every histogram, all of which are of seconds.
const BUCKETS: [f64; 14] =
    [0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0];
/// How often the memory is read, and the samples of the histograms are put into their buckets.
const UPKEEP_PERIOD: Duration = Duration::from_secs(1);
/// The most connections to the metrics port, which takes its descriptors from those that the server's own port leaves.
/// Past it the oldest connection of the host that has the most is closed.
const CONNECTIONS: usize = 32;
/// The pause after a connection could not be accepted, as when no descriptor is left. The server's own port logs that.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

pub(super) fn serve(address: SocketAddr) -> anyhow::Result<()> {
    let listener = dadtkv_net::listen(&[address]);
    let listener = listener.with_context(|| format!("cannot serve metrics at {address}"))?;
    let recorder = PrometheusBuilder::new().set_buckets(&BUCKETS)?.build_recorder();
    let page = recorder.handle();
    metrics::set_global_recorder(Labelling(recorder))?;
    help::describe();
    metrics::counter!("dadtkv_log_lines_dropped_total").increment(0);
    tokio::spawn(accept(listener, page.clone()));
    tokio::spawn(async move {
        loop {
            memory::resident_bytes()
                .inspect(|&bytes| metrics::gauge!("dadtkv_resident_bytes").set(bytes as f64));
            page.run_upkeep();
            sleep(UPKEEP_PERIOD).await;
        }
    });
    Ok(())
}

/// The exporter's own listener takes any number of connections, and spins once the descriptors run out.
async fn accept(listener: TcpListener, page: PrometheusHandle) {
    let admission = Admission::new(CONNECTIONS);
    loop {
        admission.room().await;
        let Ok((socket, peer)) = listener.accept().await else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        let (close, page) = (CancellationToken::new(), page.clone());
        let admitted = admission.admit(peer.ip(), close.clone());
        tokio::spawn(async move {
            let service = service_fn(|request| respond(request, page.clone()));
            close
                .run_until_cancelled(http1::Builder::new().serve_connection(TokioIo::new(socket), service))
                .await;
            drop(admitted);
        });
    }
}

async fn respond(request: Request<Incoming>, page: PrometheusHandle) -> Result<Response<String>, Infallible> {
    let text = match request.uri().path() {
        "/health" => "OK".to_owned(),
        _ => tokio::task::spawn_blocking(move || page.render()).await.unwrap_or_default(),
    };
    let mut response = Response::new(text);
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("text/plain"));
    Ok(response)
}

thread_local! {
    static SERVER: OnceCell<Label> = const { OnceCell::new() };
}

/// Gives the label `server` to every series that this thread registers.
pub(super) fn label_thread(name: &str) {
    SERVER.with(|label| _ = label.set(Label::new("server", name.to_owned())));
}

struct Labelling(PrometheusRecorder);

fn labelled(key: &Key) -> Key {
    SERVER.with(|label| key.with_extra_labels(label.get().cloned().into_iter().collect()))
}

impl Recorder for Labelling {
    fn describe_counter(&self, name: KeyName, unit: Option<Unit>, help: SharedString) {
        self.0.describe_counter(name, unit, help);
    }

    fn describe_gauge(&self, name: KeyName, unit: Option<Unit>, help: SharedString) {
        self.0.describe_gauge(name, unit, help);
    }

    fn describe_histogram(&self, name: KeyName, unit: Option<Unit>, help: SharedString) {
        self.0.describe_histogram(name, unit, help);
    }

    fn register_counter(&self, key: &Key, metadata: &Metadata<'_>) -> Counter {
        self.0.register_counter(&labelled(key), metadata)
    }

    fn register_gauge(&self, key: &Key, metadata: &Metadata<'_>) -> Gauge {
        self.0.register_gauge(&labelled(key), metadata)
    }

    fn register_histogram(&self, key: &Key, metadata: &Metadata<'_>) -> Histogram {
        self.0.register_histogram(&labelled(key), metadata)
    }
}
