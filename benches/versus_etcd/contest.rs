//! What is compared, and how rounds become a ratio. A ratio above 1 means that DADTKV is better.

use std::collections::BTreeMap;
use std::str::FromStr;

use dadtkv_load::{AnyWorkload, Application, Workload};

use crate::coordination::Coordination;
use crate::rig::Sample;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Contest {
    Steady(Workload),
    Application(Application),
    Coordination(Coordination),
    /// `local` over HTTP and JSON.
    Http,
    /// `local` from Python's asyncio.
    Python,
    /// `local`, while the holder of the keys, or etcd's leader, is killed.
    Failover,
}

/// A store, and where its callers go.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Side {
    Dadtkv,
    /// The servers of another build of `control`, under the same callers.
    Baseline,
    EtcdLeader,
    EtcdSpread,
    /// The two members that will outlive the leader, so that no caller loses its connection.
    EtcdSurvivors,
}

impl Side {
    pub(crate) fn is_etcd(self) -> bool {
        !matches!(self, Side::Dadtkv | Side::Baseline)
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Side::Dadtkv => "dadtkv",
            Side::Baseline => "baseline",
            Side::EtcdLeader => "etcdLeader",
            Side::EtcdSpread => "etcdSpread",
            Side::EtcdSurvivors => "etcdSurvivors",
        }
    }
}

impl From<AnyWorkload> for Contest {
    fn from(workload: AnyWorkload) -> Self {
        match workload {
            AnyWorkload::Pairs(workload) => Contest::Steady(workload),
            AnyWorkload::Application(application) => Contest::Application(application),
        }
    }
}

impl FromStr for Contest {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let names = || Vec::from_iter(Contest::all().into_iter().map(Contest::name)).join(", ");
        match Contest::all().into_iter().find(|contest| contest.name() == text) {
            Some(contest) => Ok(contest),
            None => text
                .parse::<AnyWorkload>()
                .map(Contest::from)
                .map_err(|_| format!("the workloads are {}", names())),
        }
    }
}

impl Contest {
    pub(crate) fn all() -> Vec<Contest> {
        AnyWorkload::all()
            .map(Contest::from)
            .chain(Coordination::ALL.map(Contest::Coordination))
            .chain([Contest::Http, Contest::Python, Contest::Failover])
            .collect()
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Contest::Steady(workload) => workload.name(),
            Contest::Application(application) => application.name(),
            Contest::Coordination(coordination) => coordination.name(),
            Contest::Http => "http",
            Contest::Python => "python",
            Contest::Failover => "failover",
        }
    }

    pub(crate) fn etcd_sides(self) -> &'static [Side] {
        match self {
            // One caller cannot be spread, and a follower would only add a hop.
            Contest::Steady(Workload::Latency) | Contest::Coordination(Coordination::Notify) => {
                &[Side::EtcdLeader]
            }
            Contest::Steady(_)
            | Contest::Application(_)
            | Contest::Coordination(_)
            | Contest::Http
            | Contest::Python => &[Side::EtcdLeader, Side::EtcdSpread],
            Contest::Failover => &[Side::EtcdSurvivors],
        }
    }

    /// Every call to etcd is a plain one, so its rounds of `local` serve for `localUnary` too.
    pub(crate) fn as_run_by(self, side: Side) -> Contest {
        match self {
            Contest::Steady(Workload::LocalUnary) if side.is_etcd() => Contest::Steady(Workload::Local),
            _ => self,
        }
    }

    /// More is better.
    fn merit(self, Sample { figures, .. }: &Sample) -> f64 {
        match self {
            _ if figures.commits == 0 => 0.0,
            Contest::Steady(Workload::Latency) | Contest::Coordination(Coordination::Notify) => {
                1.0 / figures.p50_ms
            }
            Contest::Steady(_)
            | Contest::Application(_)
            | Contest::Coordination(_)
            | Contest::Http
            | Contest::Python => figures.commits_per_second,
            Contest::Failover => 1.0 / figures.longest_gap_ms,
        }
    }
}

#[derive(Default)]
pub(crate) struct Results(BTreeMap<(Contest, Side), Vec<Sample>>);

impl Results {
    pub(crate) fn add(&mut self, contest: Contest, side: Side, sample: Sample) {
        self.0.entry((contest.as_run_by(side), side)).or_default().push(sample);
    }

    pub(crate) fn rounds(&self, contest: Contest, side: Side) -> &[Sample] {
        self.0.get(&(contest.as_run_by(side), side)).map_or(&[], Vec::as_slice)
    }

    /// The middle round by the contest's figure. Of two, DADTKV gets the worse and etcd the better.
    pub(crate) fn median(&self, contest: Contest, side: Side) -> Option<Sample> {
        let mut rounds = self.rounds(contest, side).to_vec();
        rounds.sort_by(|one, other| contest.merit(one).total_cmp(&contest.merit(other)));
        rounds.get(rounds.len().saturating_sub(usize::from(!side.is_etcd())) / 2).copied()
    }

    /// The side on which etcd has its best median.
    pub(crate) fn rival(&self, contest: Contest) -> Option<(Side, Sample)> {
        let medians =
            contest.etcd_sides().iter().filter_map(|side| Some((*side, self.median(contest, *side)?)));
        medians.max_by(|one, other| contest.merit(&one.1).total_cmp(&contest.merit(&other.1)))
    }

    /// How `side` compares with etcd at its best.
    pub(crate) fn ratio(&self, contest: Contest, side: Side) -> Option<f64> {
        Some(contest.merit(&self.median(contest, side)?) / contest.merit(&self.rival(contest)?.1))
    }
}
