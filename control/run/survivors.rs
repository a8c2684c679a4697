//! The servers that are alive at the end of a run on real processes.

use std::time::Duration;

use anyhow::{Context, bail};
use dadtkv_client::{Client, StatusQuery, TierStatus, TmStatus, Transaction};
use dadtkv_history::{Record, now_ns};
use tokio::time::sleep;

use super::ending::Survivors;
use crate::client;
use crate::target::{self, Contact};

impl Survivors for Vec<Contact> {
    fn is_alive(&self, server: &str) -> bool {
        self.iter().any(|contact| contact.endpoint.name() == server)
    }

    fn now(&self) -> Duration {
        Duration::from_nanos(now_ns())
    }

    async fn sleep(&self, duration: Duration) {
        sleep(duration).await
    }

    async fn read(&self, transaction: Transaction) -> anyhow::Result<[Record; 2]> {
        let client = Client::with_options(target::tms(self), Default::default())?;
        let (id, called_ns) = (client.new_id(), now_ns());
        let end =
            Record::End { ending: client::call(&client, id, &transaction).await.ending, at_ns: now_ns(), id };
        Ok([
            Record::Call { client: dadtkv_report::OWN_CLIENT.into(), id, at_ns: called_ns, transaction },
            end,
        ])
    }

    async fn ask(&self, tm: &str, query: &StatusQuery) -> anyhow::Result<TmStatus> {
        let contact =
            self.iter().find(|contact| contact.endpoint.name() == tm).expect("only survivors are asked");
        match dadtkv_client::status(&contact.endpoint, query)
            .await
            .with_context(|| format!("cannot compare {tm}"))?
            .tier
        {
            TierStatus::Tm(status) => Ok(status),
            TierStatus::Lm(_) => bail!("a lease manager answers in the place of {tm}"),
        }
    }
}
