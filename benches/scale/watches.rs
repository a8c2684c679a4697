//! What idle watches cost the writers.

use dadtkv_client::KeyRange;
use dadtkv_load::Workload;
use futures_util::future::try_join_all;
use futures_util::{FutureExt, StreamExt};
use serde_json::{Value as Json, json};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::Arguments;
use crate::rig::harness::{Cluster, commit, swap, until};
use crate::rig::{self, PREFIX};

/// Stretches with watches and without take turns, so that the machine's drift affects both alike.
const ROUNDS: usize = 5;

pub(crate) async fn measure(arguments: &Arguments) -> anyhow::Result<Json> {
    let (watch_count, time) = (arguments.keys / 10, arguments.seconds);
    let (plan, cluster) = (
        rig::plan(Workload::Local, arguments.callers, arguments.keys)?,
        Cluster::new(3, 3, "").with_metrics().started().await,
    );
    let (stores, clients) = (rig::libraries(&cluster), cluster.clients(3));
    let load = rig::warm_up(&plan, &stores, time).await?;
    let rate = async || rig::observe(&load, async || sleep(time).await).await.0.commits_per_second;
    // Half of the prefixes are as long as the written keys and come after them, and the others lie among them.
    let prefix = |number: usize| match number % 2 {
        0 => format!("{PREFIX}x{number:05}/"),
        _ => format!("{PREFIX}{:07}/{number}/", number % (2 * arguments.callers)),
    };
    let mut shares = Vec::new();
    for _ in 0..ROUNDS {
        let alone = rate().await;
        let opening = (0..watch_count)
            .zip(clients.iter().cycle())
            .map(|(number, client)| client.watch(KeyRange::prefix(prefix(number))));
        let mut watches = JoinSet::new();
        for watch in try_join_all(opening).await? {
            let changes = watch
                .filter(|event| std::future::ready(!event.as_ref().is_ok_and(|it| it.changes.is_empty())));
            watches.spawn(changes.into_future().map(|(event, _)| event));
        }
        let watched = rate().await;
        arguments.output.say(format_args!(
            "  {alone:.0} commits/s alone, and {watched:.0} beside {watch_count} idle watches"
        ));
        shares.push(watched / alone);

        commit(
            &clients[0],
            (0..watch_count).fold(swap("unwatched", 0), |it, number| it.write(prefix(number), 0)),
        )
        .await;
        for event in watches.join_all().await {
            anyhow::ensure!(
                event.transpose()?.is_some_and(|it| it.changes.len() == 1),
                "an idle watch missed its change"
            );
        }
        for tm in cluster.tms() {
            until("the watches to end", async || cluster.metric(&tm, "dadtkv_watchers").await == 0.0).await;
        }
    }
    let checked = load.finish(&stores[0]).await?;
    shares.sort_by(f64::total_cmp);
    arguments.output.say(format_args!("  the writers keep {:.2} of their rate", shares[ROUNDS / 2]));
    Ok(json!({"watches": watch_count, "share": shares[ROUNDS / 2], "shares": shares, "checked": checked}))
}
