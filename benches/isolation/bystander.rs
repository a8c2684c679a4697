//! The well-behaved client. It has a thread of its own, so that the misbehaving one cannot hold it up in this process.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use dadtkv_client::{Client, Endpoint, KeyRange, Options, Outcome, Transaction};
use futures_util::future::{join_all, join3};
use serde::Serialize;
use tokio::sync::{mpsc, oneshot};
use tokio::time::sleep;

use crate::rig::harness::{Cluster, commit};

/// The pause between two calls of a steady caller. The callers are to notice delays, and not to load the cluster.
const PAUSE: Duration = Duration::from_millis(2);
/// The pause between two calls that need a new connection and the LMs.
const LONG_PAUSE: Duration = Duration::from_millis(25);
const WARM_UP: Duration = Duration::from_millis(300);

pub(crate) struct Bystander(mpsc::Sender<oneshot::Sender<Figures>>);

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Figures {
    calls: usize,
    pub(crate) failed: usize,
    pub(crate) first_failure: Option<String>,
    pub(crate) p99_ms: f64,
    /// The longest call, with all its retries.
    pub(crate) longest_ms: f64,
}

/// One stretch of measurement.
#[derive(Default)]
struct Stretch {
    latencies: RefCell<Vec<Duration>>,
    failures: RefCell<Vec<String>>,
    is_ending: Cell<bool>,
}

fn client(endpoints: &[Endpoint], first: usize) -> Client {
    let mut options = Options::default();
    options.first = Some(endpoints[first % endpoints.len()].name().to_owned());
    Client::with_options(endpoints.to_vec(), options).expect("the first TM is among them")
}

async fn run(client: &Client, transaction: Transaction) -> anyhow::Result<()> {
    let outcome = client.transact(&transaction).await?;
    anyhow::ensure!(matches!(outcome, Outcome::Committed { .. }), "{outcome:?}");
    Ok(())
}

impl Bystander {
    /// Starts the callers, and returns when it is time to measure them.
    pub(crate) async fn start(cluster: &Cluster) -> Bystander {
        let endpoints = Vec::from_iter(cluster.tms().iter().map(|tm| cluster.endpoint(tm)));
        for tm in 0..endpoints.len() {
            let values = Transaction::new().write(format!("bystander/value/{tm}"), vec![1; 5000]);
            commit(&client(&endpoints, tm), values.write("bystander/scanned", 1)).await;
        }
        let (requests, receiver) = mpsc::channel(1);
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        std::thread::spawn(move || {
            runtime.expect("there is room for a runtime").block_on(work(endpoints, receiver))
        });
        let mut bystander = Bystander(requests);
        sleep(WARM_UP).await;
        bystander.take_figures().await;
        bystander
    }

    /// Waits for the calls in flight, and gives the figures of all calls since the last time.
    pub(crate) async fn take_figures(&mut self) -> Figures {
        let (sender, figures) = oneshot::channel();
        drop(self.0.send(sender).await);
        figures.await.expect("the callers run until they are dropped")
    }
}

async fn work(endpoints: Vec<Endpoint>, mut requests: mpsc::Receiver<oneshot::Sender<Figures>>) {
    let (clients, turns) =
        (Vec::from_iter((0..endpoints.len()).map(|tm| client(&endpoints, tm))), Cell::new(0_usize));
    loop {
        let stretch = Stretch::default();
        let steady = clients.iter().enumerate().flat_map(|(tm, client)| {
            let write = Transaction::new().add(format!("bystander/count/{tm}"), 1);
            [write, Transaction::new().read(format!("bystander/value/{tm}"))].map(|transaction| {
                stretch.repeat(PAUSE, async move || run(client, transaction.clone()).await)
            })
        });
        // Each of these calls is like a command: it has a new client, and needs a lease.
        let occasional = stretch.repeat(LONG_PAUSE, async || {
            let turn = turns.replace(turns.get() + 1);
            let client = client(&endpoints, turn);
            if turn.is_multiple_of(2) {
                return run(&client, Transaction::new().write(format!("bystander/new/{turn}"), 1)).await;
            }
            let item = client.scan(KeyRange::prefix("bystander/scanned")).await?.next().await?;
            anyhow::ensure!(item.is_some(), "the scan found nothing");
            Ok(())
        });
        let ending = async {
            let request = requests.recv().await;
            stretch.is_ending.set(true);
            request
        };
        let (_, (), Some(request)) = join3(join_all(steady), occasional, ending).await else { return };
        drop(request.send(stretch.into_figures()));
    }
}

impl Stretch {
    async fn repeat(&self, pause: Duration, call: impl AsyncFn() -> anyhow::Result<()>) {
        while !self.is_ending.get() {
            let began_at = Instant::now();
            let result = call().await;
            self.latencies.borrow_mut().push(began_at.elapsed());
            self.failures.borrow_mut().extend(result.err().map(|error| error.to_string()));
            sleep(pause).await;
        }
    }

    fn into_figures(self) -> Figures {
        let (mut latencies, failures) = (self.latencies.into_inner(), self.failures.into_inner());
        latencies.sort_unstable();
        let ms = |latency: Option<&Duration>| latency.map_or(f64::NAN, |it| it.as_secs_f64() * 1000.0);
        Figures {
            calls: latencies.len(),
            failed: failures.len(),
            first_failure: failures.into_iter().next(),
            p99_ms: ms(latencies.get(latencies.len() * 99 / 100)),
            longest_ms: ms(latencies.last()),
        }
    }
}
