//! `control health`: tells a script whether the cluster is well, and which servers it can do without.

mod examination;

use std::fmt;
use std::process::ExitCode;
use std::time::Duration;

use dadtkv_core::majority;
use serde::Serialize;
use tokio::time::{Instant, sleep};

use self::examination::{Group, examine};
use crate::output;
use crate::progress::until_interrupted;
use crate::target::Target;

/// The pause between two examinations while the command waits.
const PAUSE: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
#[command(mut_arg("via", |it| it.hide(true)))]
pub(crate) struct Arguments {
    #[command(flatten)]
    target: Target,
    /// Go on trying for this long, until the cluster is well
    #[arg(long, value_name = "MS", default_value_t = 0)]
    wait_ms: u32,
    /// How long each partition has to commit
    #[arg(long, value_name = "MS", default_value_t = 3000, value_parser = clap::value_parser!(u32).range(1..))]
    timeout_ms: u32,
    /// Succeed even if some servers are down or not ready, as long as every partition commits and the lease managers decide
    #[arg(long)]
    allow_degraded: bool,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Health {
    /// The cluster is available, every member is ready, and no change of members is under way.
    healthy: bool,
    /// Every partition commits, and the LMs decide.
    available: bool,
    problems: Vec<String>,
    can_stop: Vec<Spare>,
}

/// Any `count` of `servers` can be stopped together.
#[derive(Serialize)]
struct Spare {
    count: usize,
    servers: Vec<String>,
}

pub(crate) async fn main(
    Arguments { target, wait_ms, timeout_ms, allow_degraded, json }: Arguments,
) -> anyhow::Result<ExitCode> {
    let (contacts, deadline) = (target.contacts()?, Instant::now() + Duration::from_millis(wait_ms.into()));
    let passes = |health: &Health| health.healthy || (allow_degraded && health.available);
    let health = until_interrupted(async {
        loop {
            let health = Health::of(&examine(&contacts, Duration::from_millis(timeout_ms.into())).await?);
            if passes(&health) || Instant::now() >= deadline {
                return anyhow::Ok(health);
            }
            sleep(PAUSE).await;
        }
    });
    let health = health.await?;
    output::print(if json { output::json(&health)? } else { health.to_string() })?;
    Ok(if passes(&health) { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

impl Health {
    fn of(groups: &[Group]) -> Health {
        let mut health =
            Health { healthy: false, available: true, problems: Vec::new(), can_stop: Vec::new() };
        for group in groups {
            let voters = Vec::from_iter(group.servers.iter().filter(|it| it.is_voter));
            let ready =
                Vec::from_iter(voters.iter().filter(|it| it.trouble.is_none()).map(|it| it.name.clone()));
            let (count, quorum) = (ready.len(), majority(voters.len()));
            let lacks_quorum = || format!("{count} of {} are ready, and it takes {quorum}", voters.len());
            // A commit is proof enough, even while some of the TMs that took part are not ready.
            let failure =
                group.probe.clone().map_or_else(|| (count < quorum).then(lacks_quorum), Result::err);
            health.available &= failure.is_none();
            health.problems.extend(failure.iter().map(|cause| format!("{}: {cause}", group.failure)));
            for server in &group.servers {
                // While a server is replaced, two have its name and its address.
                let troubles =
                    server.trouble.as_deref().filter(|_| server.is_voter).into_iter().chain(server.change);
                health
                    .problems
                    .extend(troubles.map(|trouble| format!("{} {trouble}", server.name.escape_debug())));
            }
            if count > quorum && failure.is_none() && group.servers.iter().all(|it| it.change.is_none()) {
                health.can_stop.push(Spare { count: count - quorum, servers: ready });
            }
        }
        // A TM that stops leaves leases that only the LMs can give to another.
        health.can_stop.retain(|_| health.available);
        Health { healthy: health.problems.is_empty(), ..health }
    }
}

impl fmt::Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match (self.healthy, self.available) {
            (true, _) => {
                "healthy: every partition commits, the lease managers decide, and every server is ready\n"
            }
            (false, true) => "degraded: every partition commits, and the lease managers decide\n",
            (false, false) => "unavailable\n",
        })?;
        self.problems.iter().try_for_each(|problem| writeln!(f, "  {problem}"))?;
        let spares = self.can_stop.iter().map(|Spare { count, servers }| {
            format!("any {count} of {}", output::list(servers.iter().map(|name| name.escape_debug()), 0))
        });
        match self.can_stop.is_empty() {
            true => write!(f, "no server can be stopped safely"),
            false => write!(f, "can be stopped safely: {}", Vec::from_iter(spares).join("; and ")),
        }
    }
}
