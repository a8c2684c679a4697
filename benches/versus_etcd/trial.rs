//! One round of one contest on one store, which is started for it and ended after it.

use std::time::Duration;

use dadtkv_load::{ApplicationPlan, Library, Plan, Store, Unary, Workload, limits};
use rustix::process::Signal;
use tokio::time::sleep;

use crate::contest::{Contest, Side};
use crate::coordination::{CONTENDERS, Coordination};
use crate::etcd::{MEMBERS, Members};
use crate::etcd_store::Etcd;
use crate::gateways::{DadtkvJson, EtcdJson, Json};
use crate::rig::harness::{Cluster, Http, current_binary, until};
use crate::rig::{self, Sample};
use crate::{Arguments, python};

/// How long a failover is watched once commits flow again, so that a second gap is seen too.
const AFTERMATH: Duration = Duration::from_secs(1);
const HOLDER: &str = "TM1";

pub(crate) async fn run(contest: Contest, side: Side, arguments: &Arguments) -> anyhow::Result<Sample> {
    let workload = match contest {
        Contest::Steady(workload) => workload,
        Contest::Failover => Workload::Local,
        Contest::Http | Contest::Python => return run_without_rust(contest, side, arguments).await,
        Contest::Coordination(coordination) => return run_coordination(coordination, side, arguments).await,
        Contest::Application(application) => {
            return run_application(
                &ApplicationPlan::new(application, rig::PREFIX, arguments.callers)?,
                side,
                arguments,
            )
            .await;
        }
    };
    let (callers, time) = (arguments.callers.unwrap_or(limits::DEFAULT_CALLERS), arguments.seconds);
    let plan = rig::plan(workload, callers, arguments.keys)?;
    match start_dadtkv(side, arguments).await {
        None => on_etcd(&plan, side, arguments).await,
        Some(cluster) if contest == Contest::Failover => lose_holder(cluster, &plan, time).await,
        Some(cluster) => on_dadtkv(cluster, &plan, time).await,
    }
}

/// A cluster of `side`, unless that is etcd's.
async fn start_dadtkv(side: Side, arguments: &Arguments) -> Option<Cluster> {
    Some(new_dadtkv(side, arguments)?.started().await)
}

fn new_dadtkv(side: Side, arguments: &Arguments) -> Option<Cluster> {
    let binary = match side {
        Side::Dadtkv => current_binary(),
        Side::Baseline => arguments.baseline.as_deref().expect("a baseline is measured only if it is given"),
        _ => return None,
    };
    Some(Cluster::new(3, 3, "").with_binary(binary))
}

/// The members of etcd, their leader, and the connections to those that `side` calls.
async fn start_etcd(side: Side, connection_count: usize) -> anyhow::Result<(Members, usize, Vec<Etcd>)> {
    let members = Members::start()?;
    let leader = members.leader().await;
    let stores = members.connect(&targets(side, leader), connection_count)?;
    Ok((members, leader, stores))
}

/// The members of etcd that `side` calls.
fn targets(side: Side, leader: usize) -> Vec<usize> {
    let is_called = |member: &usize| match side {
        Side::EtcdLeader => *member == leader,
        Side::EtcdSurvivors => *member != leader,
        _ => true,
    };
    MEMBERS.into_iter().filter(is_called).collect()
}

async fn run_without_rust(contest: Contest, side: Side, arguments: &Arguments) -> anyhow::Result<Sample> {
    let (callers, time) = (arguments.callers.unwrap_or(limits::DEFAULT_CALLERS), arguments.seconds);
    let plan = rig::plan(Workload::Local, callers, arguments.keys)?;
    let Some(cluster) = new_dadtkv(side, arguments) else {
        let mut members = Members::start()?;
        let ports = targets(side, members.leader().await).into_iter().map(|member| members.port(member));
        let sample = match contest {
            Contest::Http => {
                rig::measure(&plan, &Vec::from_iter(ports.map(Http::new).map(EtcdJson).map(Json)), time)
                    .await?
            }
            _ => python::measure("etcd", ports.collect(), callers, time).await?,
        };
        return members.ensure_none_died().map(|()| sample);
    };
    let mut cluster = cluster.with_http().started().await;
    let tms = cluster.tms().into_iter();
    let sample = match contest {
        Contest::Http => {
            rig::measure(&plan, &Vec::from_iter(tms.map(|tm| Json(DadtkvJson(cluster.http(&tm))))), time)
                .await?
        }
        _ => python::measure("dadtkv", tms.map(|tm| cluster.port(&tm)).collect(), callers, time).await?,
    };
    cluster.assert_none_died();
    cluster.assert_replicas_agree().await;
    Ok(sample)
}

async fn run_application(
    plan: &ApplicationPlan,
    side: Side,
    arguments: &Arguments,
) -> anyhow::Result<Sample> {
    let Some(mut cluster) = start_dadtkv(side, arguments).await else {
        let (mut members, _, stores) = start_etcd(side, arguments.etcd_connections.into()).await?;
        let sample = rig::measure_application(plan, &stores, arguments.seconds).await?;
        return members.ensure_none_died().map(|()| sample);
    };
    let sample = rig::measure_application(plan, &rig::libraries(&cluster), arguments.seconds).await?;
    cluster.assert_none_died();
    cluster.assert_replicas_agree().await;
    Ok(sample)
}

async fn run_coordination(
    coordination: Coordination,
    side: Side,
    arguments: &Arguments,
) -> anyhow::Result<Sample> {
    let own_count = (coordination == Coordination::Lock).then_some(CONTENDERS);
    let Some(mut cluster) = start_dadtkv(side, arguments).await else {
        let (mut members, _, stores) =
            start_etcd(side, own_count.unwrap_or(arguments.etcd_connections.into())).await?;
        let connections = Vec::from_iter(stores.into_iter().map(|store| store.connection));
        let sample = coordination.measure(&connections, arguments.seconds).await?;
        return members.ensure_none_died().map(|()| sample);
    };
    let clients = cluster.clients(own_count.unwrap_or(cluster.tms().len()));
    let sample = coordination.measure(&clients, arguments.seconds).await?;
    cluster.assert_none_died();
    Ok(sample)
}

async fn on_dadtkv(mut cluster: Cluster, plan: &Plan, time: Duration) -> anyhow::Result<Sample> {
    let sample = if plan.workload() == Workload::LocalUnary {
        let stores = Vec::from_iter(cluster.tms().iter().map(|tm| Unary::new(&cluster.endpoint(tm))));
        rig::measure(plan, &stores, time).await?
    } else {
        rig::measure(plan, &rig::libraries(&cluster), time).await?
    };
    cluster.assert_none_died();
    cluster.assert_replicas_agree().await;
    Ok(sample)
}

/// Every caller is at the holder, and every key is held there, so nothing commits until it is replaced.
async fn lose_holder(mut cluster: Cluster, plan: &Plan, time: Duration) -> anyhow::Result<Sample> {
    let (stores, holder) = ([Library::new(cluster.client_via(HOLDER))], cluster.take(HOLDER));
    let kill = async || {
        let holds_all = async || rig::lease_count(&cluster, HOLDER).await == Some(plan.keys().len());
        until("one TM to hold every key", holds_all).await;
        holder.signal(Signal::KILL);
    };
    fail_over(plan, &stores, time, kill).await
}

async fn on_etcd(plan: &Plan, side: Side, arguments: &Arguments) -> anyhow::Result<Sample> {
    let ((mut members, leader, stores), time) =
        (start_etcd(side, arguments.etcd_connections.into()).await?, arguments.seconds);
    if side == Side::EtcdSurvivors {
        let kill = async || {
            assert_eq!(members.leader().await, leader, "etcd changed its leader unasked");
            members.kill(leader);
        };
        return fail_over(plan, &Vec::from_iter(stores.into_iter().map(Etcd::hasty)), time, kill).await;
    }
    let sample = rig::measure(plan, &stores, time).await?;
    members.ensure_none_died()?;
    Ok(sample)
}

async fn fail_over(
    plan: &Plan,
    stores: &[impl Store],
    time: Duration,
    kill: impl AsyncFnOnce(),
) -> anyhow::Result<Sample> {
    let load = rig::warm_up(plan, stores, time).await?;
    let stretch = async || {
        kill().await;
        // Each caller may yet get one answer that was on its way.
        let enough = load.commits() + 2 * plan.caller_count() as u64;
        until("commits to flow again", async || load.commits() > enough || load.has_failed()).await;
        sleep(AFTERMATH.min(time)).await;
    };
    let (figures, usage) = rig::observe(&load, stretch).await;
    Ok(Sample { figures, usage, checked: load.finish(&stores[0]).await? })
}
