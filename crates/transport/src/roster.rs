//! The servers of a cluster: their names, ids and addresses.

use std::sync::Arc;

use dadtkv_core::identity::{Difference, Seat, Tier};
use dadtkv_core::limits::TIER_SERVERS;
use dadtkv_core::{LmId, Partitions, ServerId, TmId};

use crate::Error;

/// One server of a configuration.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    /// Its name, which no other server of either tier has.
    pub name: String,
    /// Its kind.
    pub tier: Tier,
    /// Where it listens, as `host:port`.
    pub address: String,
    /// The partition of a TM, in a cluster that names its partitions.
    pub partition: Option<String>,
}

/// All servers of a cluster. Ids follow the order that the cluster was founded with.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Roster {
    tms: Arc<[Member]>,
    lms: Arc<[Member]>,
}

impl Member {
    /// A server that is in no named partition.
    pub fn new(name: impl Into<String>, tier: Tier, address: impl Into<String>) -> Self {
        Member { name: name.into(), tier, address: address.into(), partition: None }
    }

    pub(crate) fn seat(&self) -> Seat {
        Seat { name: self.name.clone(), tier: self.tier, partition: self.partition.clone() }
    }
}

impl Roster {
    pub(crate) fn new(members: Vec<Member>) -> Result<Self, Error> {
        let roster = Self::split(members);
        for (tier, count) in [(Tier::Tm, roster.tm_count()), (Tier::Lm, roster.lm_count())] {
            if count > TIER_SERVERS {
                let cause = format!("has {count} {tier}s, and the most is {TIER_SERVERS}");
                return Err(Error::Configuration(cause));
            }
        }
        if let Some(id) = roster.servers().find(|&id| roster.id(roster.name(id)) != Some(id)) {
            return Err(Error::Configuration(format!("has two servers named {:?}", roster.name(id))));
        }
        Ok(roster)
    }

    fn split(members: Vec<Member>) -> Self {
        let (tms, lms): (Vec<_>, Vec<_>) = members.into_iter().partition(|member| member.tier == Tier::Tm);
        Self { tms: tms.into(), lms: lms.into() }
    }

    /// The same servers in the order of `seats`, or how this roster differs from those.
    pub(crate) fn ordered_as(&self, seats: &[Seat]) -> Result<Self, Difference> {
        let difference = Difference::between(&self.seats(), seats);
        if !difference.same_seats() {
            return Err(difference);
        }
        let mut members: Vec<_> = self.servers().map(|id| self.member(id).clone()).collect();
        members.sort_by_key(|member| seats.iter().position(|seat| seat.name == member.name));
        Ok(Self::split(members))
    }

    /// How many transaction managers there are.
    pub fn tm_count(&self) -> usize {
        self.tms.len()
    }

    /// The partitions of the transaction managers. Panics if there is no such server.
    pub fn partitions(&self) -> Partitions {
        Partitions::named(self.tms.iter().map(|tm| tm.partition.as_deref().unwrap_or_default()))
    }

    /// How many lease managers there are.
    pub fn lm_count(&self) -> usize {
        self.lms.len()
    }

    /// The server with this id. Panics if the id is not of this roster.
    pub fn member(&self, id: ServerId) -> &Member {
        match id {
            ServerId::Tm(tm) => &self.tms[tm.index()],
            ServerId::Lm(lm) => &self.lms[lm.index()],
        }
    }

    /// The name of the server with this id. Panics if the id is not of this roster.
    pub fn name(&self, id: ServerId) -> &str {
        &self.member(id).name
    }

    /// The id of the server with this name.
    pub fn id(&self, name: &str) -> Option<ServerId> {
        self.servers().find(|&id| self.name(id) == name)
    }

    /// Every id in order, transaction managers first.
    pub fn servers(&self) -> impl Iterator<Item = ServerId> + use<> {
        let tms = (0..).take(self.tm_count()).map(|index| ServerId::Tm(TmId(index)));
        tms.chain((0..).take(self.lm_count()).map(|index| ServerId::Lm(LmId(index))))
    }

    pub(crate) fn seats(&self) -> Vec<Seat> {
        self.servers().map(|id| self.member(id).seat()).collect()
    }
}
