//! Servers that join and leave a world, and disks that are wiped.
//!
//! A retired server is not stopped. It runs on with whatever it believes, until a fault kills it.

use dadtkv_core::membership::{Amendment, Group, Motion, Newcomer, Role};
use dadtkv_core::{Partitions, ServerId, TmId, majority};
use rand::seq::{IndexedRandom, IteratorRandom};

use super::env::SimEvent;
use super::{Link, Tm, World};

impl World {
    /// The partitions, and then the LMs.
    pub(crate) fn groups(&self) -> Vec<Group> {
        self.partitions().placement().ids().map(Group::Tms).chain([Group::Lms]).collect()
    }

    /// Whether `server` has a disk to start from.
    pub(super) fn can_start(&self, server: ServerId) -> bool {
        let is_vacant = |(other, it): &(ServerId, Newcomer)| *other == server && it.directory.is_none();
        !self.wiped.contains(&server) && !self.table().membership().newcomers().iter().any(is_vacant)
    }

    /// The servers that have neither retired nor been wiped.
    pub(crate) fn members(&self) -> Vec<ServerId> {
        let is_retired = |server| self.table().membership().role(server) == Some(Role::Retired);
        self.servers().into_iter().filter(|&it| !is_retired(it) && !self.wiped.contains(&it)).collect()
    }

    /// A quorum of each group, both as it is and as it is about to be.
    pub(crate) fn bare_quorums(&mut self) -> Vec<ServerId> {
        let (membership, mut chosen) = (self.table().membership().clone(), Vec::new());
        for group in self.groups() {
            let voters = Vec::from_iter(membership.voters(group));
            let next = Some(membership.next_voters(group)).filter(|next| *next != voters);
            for set in [voters].into_iter().chain(next) {
                let whole = set.iter().copied().filter(|server| !self.wiped.contains(server));
                chosen.extend(whole.sample(&mut self.env.rng, majority(set.len())));
            }
        }
        chosen
    }

    /// Proposes to add a server to `group`, to remove one, both, or neither, which calls a change off. Returns whether
    /// the servers that have a disk could see that through.
    pub fn change_members(&mut self, group: Group, adds: bool, removes: Option<ServerId>) -> bool {
        let membership = self.table().membership().clone();
        let adds = adds.then(|| Newcomer { name: String::new(), address: String::new(), directory: None });
        let motion = (adds.is_some() || removes.is_some()).then_some(Motion { group, adds, removes });
        let is_sound =
            motion.iter().all(|it| membership.check(it, |server| !self.wiped.contains(&server)).is_ok());
        if is_sound {
            self.env.note(format_args!("the operator proposes {motion:?}"));
            self.proposed_at = Some(membership.number());
            self.lms.amend(&mut self.env, Amendment::Begin { number: membership.number(), motion });
        }
        is_sound
    }

    /// Loses the disk of `server` for good.
    pub fn wipe(&mut self, server: ServerId) {
        self.env.note(format_args!("{server:?} is wiped"));
        self.kill(server, 0, true);
        self.wiped.insert(server);
    }

    /// Changes the members as an operator might, at times after wiping a disk.
    pub(crate) fn change_members_at_random(&mut self) {
        let membership = self.table().membership().clone();
        if membership.change().is_some() && self.env.chance(0.8) {
            return;
        }
        let groups = self.groups();
        let group = groups[..groups.len() - usize::from(self.env.chance(0.6))].choose(&mut self.env.rng);
        let group = *group.expect("there is a partition");
        let voters = Vec::from_iter(membership.voters(group));
        let lost = voters.iter().copied().find(|server| self.wiped.contains(server));
        let any = lost.or(voters.choose(&mut self.env.rng).copied());
        // A change that is under way, or still to be decided, was judged with this disk in place.
        let is_calm = membership.change().is_none() && self.proposed_at != Some(membership.number());
        if lost.is_none() && is_calm && voters.len() >= 3 && self.env.chance(0.4) {
            any.inspect(|&server| self.wipe(server));
            self.change_members(group, true, any);
            return;
        }
        let choices = [(voters.len() < 5, None), (false, any), (true, any), (false, None)];
        let &(adds, removes) = choices.choose(&mut self.env.rng).expect("there are some");
        self.change_members(group, adds, removes);
    }

    pub(crate) fn settle_members(&mut self) {
        self.lms.are_members_settled = true;
    }

    /// Makes the servers that the latest decision has added, and starts those that have got their seat.
    pub(super) fn follow_membership(&mut self) {
        let membership = self.table().membership().clone();
        if membership.number() == 0 {
            return;
        }
        self.env.clocks.see_change_of_members();
        self.env.partitions = Partitions::under(self.partitions().placement().clone(), &membership);
        for &(server, _) in membership.newcomers() {
            if server == ServerId::Tm(TmId(self.tms.len() as u16)) {
                let (id, limits) = (TmId(self.tms.len() as u16), self.tms[0].limits.clone());
                self.tms.push(Tm::new(&mut self.env, id, limits, membership.clone()));
            }
            if self.can_start(server) && self.seated.insert(server) {
                self.give_newcomer_levels(server);
                self.env.schedule(Default::default(), SimEvent::Tick(server));
                self.start(server);
            }
        }
    }

    /// Servers tell each other of newer members whenever they connect.
    pub(super) fn gossip(&mut self, to: TmId) {
        if self.table().membership().number() == 0 || !self.env.chance(0.2) {
            return;
        }
        let from = *self.servers().choose(&mut self.env.rng).expect("there are servers");
        let known = match from {
            ServerId::Tm(tm) => self.tms[tm.index()].membership.clone(),
            ServerId::Lm(lm) => self.lms.members[lm.index()].table.membership().clone(),
        };
        if self.is_up(from) && self.env.link(from, ServerId::Tm(to)) == Link::Open {
            self.tms[to.index()].input(&mut self.env, |node| node.handle_membership(&known));
        }
    }
}
