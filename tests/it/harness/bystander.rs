//! A well-behaved client, which works beside a careless one and must have no failed call.

use std::cell::Cell;
use std::time::Duration;

use dadtkv_client::{Client, KeyRange, Transaction};
use futures_util::future::join;

use super::{Site, commit};

/// A TM drops a frozen connection after 20 s at the earliest, and a bystander must not have to wait for that.
const TIMEOUT: Duration = Duration::from_secs(18);
const PAUSE: Duration = Duration::from_millis(50);

pub(crate) struct Bystander {
    client: Client,
    prefix: String,
}

impl Bystander {
    /// A client that never leaves `tm`, with keys of its own there.
    pub(crate) async fn at(site: &Site, tm: &str) -> Bystander {
        let (client, prefix) = (site.client_of(&[tm], TIMEOUT), format!("bystander/{tm}/"));
        let (small, large) = (vec![1; 5000], vec![2; 1 << 20]);
        let values =
            Transaction::new().write(format!("{prefix}small"), small).write(format!("{prefix}large"), large);
        commit(&client, values).await;
        Bystander { client, prefix }
    }

    pub(crate) fn client(&self) -> &Client {
        &self.client
    }

    /// Writes, reads 5 KB and 1 MiB, and scans.
    pub(crate) async fn work(&self) {
        let key = |name| format!("{}{name}", self.prefix);
        commit(&self.client, Transaction::new().add(key("count"), 1)).await;
        for name in ["small", "large"] {
            let outcome = self.client.transact(&Transaction::new().read(key(name))).await;
            outcome.unwrap_or_else(|error| panic!("cannot read the {name} value: {error}"));
        }
        let scan = self.client.scan(KeyRange::prefix(key("small"))).await;
        assert!(scan.unwrap_or_else(|error| panic!("cannot scan: {error}")).next().await.unwrap().is_some());
    }

    /// Works while `careless` runs, and once more while its result is held.
    pub(crate) async fn beside<T>(&self, careless: impl Future<Output = T>) -> T {
        let has_ended = Cell::new(false);
        let careless = async {
            let held = careless.await;
            has_ended.set(true);
            held
        };
        let work = async {
            while !has_ended.get() {
                self.work().await;
                tokio::time::sleep(PAUSE).await;
            }
            self.work().await;
        };
        join(careless, work).await.0
    }
}
