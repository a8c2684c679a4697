//! Runs several servers in one process, each on a thread of its own, so that a busy TM cannot delay an LM's heartbeats.
//!
//! A server that fails does not take the others with it. It starts again after [`RESTART_PAUSE`], or if that cannot help, at the
//! next SIGHUP. The process ends once none of its servers runs.

use std::sync::Arc;
use std::time::Duration;

use anyhow::anyhow;
use dadtkv_scenario::{Cluster, Tier};
use dadtkv_transaction_manager::CancellationToken;
use futures_util::future::join_all;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{oneshot, watch};
use tokio::time::{sleep, timeout};

use super::{Arguments, meters, server};
use crate::output;

const RESTART_PAUSE: Duration = Duration::from_secs(5);
/// How long an LM that is told to stop stays for the TMs of its process, which need the LMs to free their leases.
const HANDOVER_PATIENCE: Duration = Duration::from_secs(3);

pub(super) async fn run(
    arguments: Arguments,
    cluster: &Cluster,
    stop: &CancellationToken,
) -> anyhow::Result<()> {
    let arguments = Arc::new(arguments);
    // The tier of each server that runs.
    let running = watch::Sender::new(Vec::new());
    let keep_running = async |name: &String| {
        let (tier, mut hangups) = (arguments.server(cluster, name)?.tier, signal(SignalKind::hangup())?);
        loop {
            running.send_modify(|tiers| tiers.push(tier));
            let (own_stop, mut others) = (CancellationToken::new(), running.subscribe());
            let pass_stop_on = async {
                stop.cancelled().await;
                let has_no_tm = others.wait_for(|tiers| tier == Tier::Tm || !tiers.contains(&Tier::Tm));
                drop(timeout(HANDOVER_PATIENCE, has_no_tm).await);
                own_stop.cancel();
                std::future::pending().await
            };
            let result = tokio::select! {
                result = on_own_thread(arguments.clone(), name.clone(), own_stop.clone()) => result,
                never = pass_stop_on => never,
            };
            running
                .send_modify(|tiers| _ = tiers.iter().position(|it| *it == tier).map(|at| tiers.remove(at)));
            let Err(error) = result else { return Ok(()) };
            let is_lasting = crate::is_bad_input(&error);
            let when = if is_lasting { "at the next SIGHUP" } else { "in 5 s" };
            tracing::error!(
                "{}. While another server of this process runs, {name} starts again {when}",
                output::describe(&error)
            );
            tokio::select! {
                biased;
                () = stop.cancelled() => return Ok(()),
                _ = others.wait_for(Vec::is_empty) => return Err(error),
                _ = hangups.recv() => {}
                () = sleep(RESTART_PAUSE), if !is_lasting => {}
            }
        }
    };
    let errors = join_all(arguments.names.iter().map(keep_running)).await.into_iter().filter_map(Result::err);
    // The process is worth starting again if any of its servers is.
    errors.min_by_key(crate::is_bad_input).map_or(Ok(()), Err)
}

/// Reads the configuration and the certificates anew, as a new process would.
async fn on_own_thread(
    arguments: Arc<Arguments>,
    name: String,
    stop: CancellationToken,
) -> anyhow::Result<()> {
    let ((done, result), panicked) = (oneshot::channel(), anyhow!("{name} has panicked"));
    let thread = std::thread::Builder::new().stack_size(super::STACK_BYTES).spawn(move || {
        let _span = tracing::error_span!("server", server = name).entered();
        meters::label_thread(&name);
        let serve = async {
            let cluster = Cluster::load(&arguments.config.path())?;
            let exposure = arguments.exposure(arguments.server(&cluster, &name)?)?;
            server::run(&arguments, (&name, &cluster, exposure), Default::default(), &stop).await
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let result = runtime.map_err(Into::into).and_then(|runtime| runtime.block_on(serve));
        metrics::gauge!("dadtkv_ready").set(0);
        drop(done.send(result));
    });
    thread?;
    result.await.unwrap_or(Err(panicked))
}
