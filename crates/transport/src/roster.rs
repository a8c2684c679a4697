//! The servers of a cluster: their names, ids and addresses.
//!
//! A server's address is the one at which this server has last reached it. Until then it is that of this server's own
//! configuration, or for a newcomer that is not listed there, the one that it was added with.

use std::sync::Arc;

use dadtkv_core::identity::{Difference, Seat, Tier};
use dadtkv_core::limits::TIER_SERVERS;
use dadtkv_core::membership::{Group, Membership, Role};
use dadtkv_core::{LmId, Partitions, ServerId, TmId};

use crate::Error;

/// One server of a configuration.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Member {
    /// The server's name, which no other server of either tier has.
    pub name: String,
    /// The server's tier.
    pub tier: Tier,
    /// The address that the server listens at, as `host:port`.
    pub address: String,
    /// The partition of a TM, in a cluster that names its partitions.
    pub partition: Option<String>,
}

/// All servers that a cluster has had. Ids follow the order that it was founded with, and then that of joining.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Roster {
    tms: Arc<[Member]>,
    lms: Arc<[Member]>,
    /// How many of the TMs, and how many of the LMs, are founders.
    founders: (usize, usize),
    /// `None` while the members are the founders.
    changed: Option<Arc<Membership>>,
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
        Self { founders: (tms.len(), lms.len()), tms: tms.into(), lms: lms.into(), changed: None }
    }

    /// The founders that have `seats`.
    pub(crate) fn of_seats<'a>(seats: &[Seat], address: impl Fn(&Seat) -> &'a str) -> Self {
        let founder = |seat: &Seat| Member {
            partition: seat.partition.clone(),
            ..Member::new(&seat.name, seat.tier, address(seat))
        };
        Self::split(seats.iter().map(founder).collect())
    }

    /// The cluster that was founded with `seats`, at the addresses of this configuration, or how that falls short.
    /// A configuration may list servers that have yet to be added. Once the members have `changed`, it may also be behind, and
    /// needs only the founders that stay.
    pub(crate) fn of_cluster(
        &self,
        seats: &[Seat],
        changed: Option<&Arc<Membership>>,
    ) -> Result<Self, Difference> {
        let listed =
            |seat: &Seat| self.tms.iter().chain(self.lms.iter()).find(|member| member.seat() == *seat);
        let founders = Self::of_seats(seats, |seat| listed(seat).map_or("", |member| &member.address));
        let Some(membership) = changed else {
            let difference = Difference::between(&self.seats(), seats);
            return if difference.lacks_any() { Err(difference) } else { Ok(founders) };
        };
        let leaving = membership.change().and_then(|change| change.removes);
        let mut roster = founders.under(membership.clone());
        for (id, _) in membership.newcomers() {
            if let Some(member) = listed(&roster.member(*id).seat()) {
                roster.set_address(*id, &member.address);
            }
        }
        let is_needed = |id: &ServerId| {
            self.id(roster.name(*id)).is_some()
                || (roster.member(*id).address.is_empty() && Some(*id) != leaving)
        };
        let needed = Vec::from_iter(roster.servers().filter(is_needed).map(|id| roster.member(id).seat()));
        let mut offered = self.seats();
        offered.retain(|seat| roster.id(&seat.name).is_some());
        let difference = Difference::between(&offered, &needed);
        if difference.same_seats() { Ok(roster) } else { Err(difference) }
    }

    /// A roster of this one's founders and the newcomers of `membership`.
    pub(crate) fn under(&self, membership: Arc<Membership>) -> Self {
        let (mut tms, mut lms) = (self.tms[..self.founders.0].to_vec(), self.lms[..self.founders.1].to_vec());
        for (id, newcomer) in membership.newcomers() {
            let known = self.get(*id).filter(|_| self.added_at(*id) == Some(&newcomer.address));
            let member =
                |tier| Member::new(&newcomer.name, tier, known.map_or(&newcomer.address, |it| &it.address));
            match membership.group(*id) {
                Some(Group::Tms(partition)) => {
                    let name = self.founding().placement().name(partition).to_owned();
                    tms.push(Member {
                        partition: Some(name).filter(|it| !it.is_empty()),
                        ..member(Tier::Tm)
                    });
                }
                _ => lms.push(member(Tier::Lm)),
            }
        }
        Roster { tms: tms.into(), lms: lms.into(), founders: self.founders, changed: Some(membership) }
    }

    /// The address that a newcomer was added with.
    pub(crate) fn added_at(&self, id: ServerId) -> Option<&String> {
        self.changed()?
            .newcomers()
            .iter()
            .find(|(other, _)| *other == id)
            .map(|(_, newcomer)| &newcomer.address)
    }

    pub(crate) fn set_address(&mut self, id: ServerId, address: &str) {
        let member = match id {
            ServerId::Tm(tm) => &mut Arc::make_mut(&mut self.tms)[tm.index()],
            ServerId::Lm(lm) => &mut Arc::make_mut(&mut self.lms)[lm.index()],
        };
        address.clone_into(&mut member.address);
    }

    /// How many transaction managers founded the cluster.
    pub fn tm_count(&self) -> usize {
        self.founders.0
    }

    /// How many lease managers founded the cluster.
    pub fn lm_count(&self) -> usize {
        self.founders.1
    }

    /// The partitions as they were founded. Panics if there is no transaction manager.
    pub fn founding(&self) -> Partitions {
        let founders = self.tms[..self.founders.0].iter();
        Partitions::named(founders.map(|tm| tm.partition.as_deref().unwrap_or_default()))
    }

    /// The members now. Panics if there is no transaction manager.
    pub fn membership(&self) -> Arc<Membership> {
        self.changed.clone().unwrap_or_else(|| Membership::founding(&self.founding(), self.founders.1).into())
    }

    /// The partitions now. Panics if there is no transaction manager.
    pub fn partitions(&self) -> Partitions {
        Partitions::under(self.founding().placement().clone(), &self.membership())
    }

    pub(crate) fn changed(&self) -> Option<&Arc<Membership>> {
        self.changed.as_ref()
    }

    pub(crate) fn number(&self) -> u64 {
        self.changed().map_or(0, |membership| membership.number())
    }

    /// The server with this id, unless it has joined and this one has yet to hear so.
    pub fn get(&self, id: ServerId) -> Option<&Member> {
        match id {
            ServerId::Tm(tm) => self.tms.get(tm.index()),
            ServerId::Lm(lm) => self.lms.get(lm.index()),
        }
    }

    /// The server with this id. Panics if the id is not of this roster.
    pub fn member(&self, id: ServerId) -> &Member {
        self.get(id).expect("the id is of this roster")
    }

    /// The name of the server with this id.
    pub fn name(&self, id: ServerId) -> &str {
        self.get(id).map_or("(a new member)", |member| &member.name)
    }

    /// The id of the server with this name, or of the later one while it is replaced.
    pub fn id(&self, name: &str) -> Option<ServerId> {
        self.servers().filter(|&id| self.name(id) == name).last()
    }

    /// Whether some server has had this name, and none has it now.
    pub(crate) fn has_left(&self, name: &str) -> bool {
        self.id(name).is_none() && self.tms.iter().chain(self.lms.iter()).any(|member| member.name == name)
    }

    /// Every id that has not retired, in order, transaction managers first.
    pub fn servers(&self) -> impl Iterator<Item = ServerId> + use<> {
        let tms = (0..).take(self.tms.len()).map(|index| ServerId::Tm(TmId(index)));
        let all = tms.chain((0..).take(self.lms.len()).map(|index| ServerId::Lm(LmId(index))));
        let changed = self.changed.clone();
        all.filter(move |&id| changed.as_ref().is_none_or(|it| it.role(id) != Some(Role::Retired)))
    }

    /// The seats of the founders.
    pub(crate) fn seats(&self) -> Vec<Seat> {
        self.tms[..self.founders.0].iter().chain(&self.lms[..self.founders.1]).map(Member::seat).collect()
    }
}
