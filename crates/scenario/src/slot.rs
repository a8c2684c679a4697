//! The faults of one slot, by the names of their servers.

use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use dadtkv_core::majority;
use dadtkv_core::tm::CrashPoint;
use serde::Serialize;

use crate::cluster::{Cluster, Server, Tier};

/// The faults in force during one slot. It serializes as the slot's `F` line.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct SlotPlan {
    /// The slot, from 1.
    pub slot: u32,
    /// Whether the slot has an `F` line of its own. Only such a line starts a server again.
    #[serde(skip)]
    pub has_states: bool,
    /// The servers that the slot's `F` lines give the state `N`, which start again if they are down.
    #[serde(skip)]
    pub started: Vec<String>,
    /// The servers that are down, in the order of their `P` lines.
    pub crashed: Vec<String>,
    /// The servers that are frozen, in that order too.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub frozen: Vec<String>,
    /// Pairs in which the first server suspects the second.
    pub suspicions: Vec<(String, String)>,
    /// What is lost or late.
    #[serde(skip)]
    pub link_faults: Vec<LinkFault>,
    /// The splits of the network.
    #[serde(skip)]
    pub splits: Vec<Split>,
    /// The crashes that are armed as the slot begins.
    #[serde(skip)]
    pub crashes: Vec<Crash>,
}

impl SlotPlan {
    /// Whether this server is down.
    pub fn is_crashed(&self, name: &str) -> bool {
        self.crashed.iter().any(|crashed| crashed == name)
    }

    /// Whether this server is frozen.
    pub fn is_frozen(&self, name: &str) -> bool {
        self.frozen.iter().any(|frozen| frozen == name)
    }

    /// The servers that this one suspects.
    pub fn suspected_by(&self, name: &str) -> Vec<String> {
        let own = self.suspicions.iter().filter(|(suspecting, _)| suspecting == name);
        own.map(|(_, suspected)| suspected.clone()).collect()
    }

    /// Whether a split lies between these two servers or clients.
    pub fn separates(&self, one: &str, other: &str) -> bool {
        self.splits.iter().any(|split| split.separates(one, other))
    }

    /// The tiers in which no server that `works` can exchange messages with a quorum. Each partition's TMs count as a tier,
    /// and come with the partition's name.
    pub fn without_quorum<'a>(
        &self,
        cluster: &'a Cluster,
        works: impl Fn(&str) -> bool,
    ) -> Vec<(Tier, Option<&'a str>)> {
        let is_lost =
            |from, to| self.link_faults.iter().any(|it| it.loss_percent == 100 && it.affects(from, to));
        let calls = |from: &'a Server, to: &'a Server| {
            let (from, to) = (from.name.as_str(), to.name.as_str());
            let is_suspected = self.suspicions.iter().any(|(who, whom)| who == from && whom == to);
            works(from)
                && works(to)
                && !(is_suspected || self.separates(from, to) || is_lost(from, to) || is_lost(to, from))
        };
        let has_quorum = |servers: &[&'a Server]| {
            servers
                .iter()
                .any(|from| servers.iter().filter(|to| calls(from, to)).count() >= majority(servers.len()))
        };
        let tms = cluster.partitions().into_iter().map(|(partition, tms)| ((Tier::Tm, partition), tms));
        let tiers = tms.chain([((Tier::Lm, None), cluster.tier(Tier::Lm).collect())]);
        tiers.filter(|(_, servers)| !has_quorum(servers)).map(|(tier, _)| tier).collect()
    }
}

/// An `N` line. It displays as the line spells its groups.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Split(Arc<Groups>);

#[derive(Debug, PartialEq, Eq)]
struct Groups {
    names: Vec<Vec<String>>,
    /// The place of each name's group.
    places: HashMap<String, usize>,
}

impl Split {
    pub(crate) fn new(names: Vec<Vec<String>>) -> Self {
        let places =
            (0..).zip(&names).flat_map(|(place, group)| group.iter().map(move |it| (it.clone(), place)));
        Split(Arc::new(Groups { places: places.collect(), names }))
    }

    /// The names of the servers and clients in each of two or more groups. Whoever is in none reaches everyone.
    pub fn groups(&self) -> &[Vec<String>] {
        &self.0.names
    }

    fn separates(&self, one: &str, other: &str) -> bool {
        self.0.places.get(one).zip(self.0.places.get(other)).is_some_and(|(one, other)| one != other)
    }
}

impl fmt::Display for Split {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&Vec::from_iter(self.groups().iter().map(|group| group.join(" "))).join(" | "))
    }
}

/// An `L` line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LinkFault {
    /// The sender, or `None` for any.
    pub from: Option<String>,
    /// The receiver, or `None` for any.
    pub to: Option<String>,
    /// How much is lost, from 0 to 100.
    pub loss_percent: u8,
    /// How late the rest is.
    pub delay: Duration,
}

impl LinkFault {
    /// Whether the fault affects what `from` sends `to`.
    pub fn affects(&self, from: &str, to: &str) -> bool {
        let fits = |end: &Option<String>, name| end.as_deref().is_none_or(|end| end == name);
        from != to && fits(&self.from, from) && fits(&self.to, to)
    }
}

impl fmt::Display for LinkFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [from, to] = [&self.from, &self.to].map(|end| end.as_deref().unwrap_or("any server"));
        write!(f, "{from} to {to} ")?;
        match (self.loss_percent, self.delay.as_millis()) {
            (loss @ 100, _) | (loss, 0) => write!(f, "loses {loss}%"),
            (0, delay_ms) => write!(f, "is {delay_ms} ms late"),
            (loss, delay_ms) => write!(f, "loses {loss}% and is {delay_ms} ms late"),
        }
    }
}

/// An `X` line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Crash {
    /// The TM that is to die.
    pub server: String,
    /// The point at which the TM is to die.
    pub point: CrashPoint,
}

impl fmt::Display for Crash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} will die at {}", self.server, self.point)
    }
}
