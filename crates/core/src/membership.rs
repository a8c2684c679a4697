//! Who belongs to a cluster, and the rule by which that changes.
//!
//! The lease table owns the membership, so all changes stand in one order. One change is under way at a time,
//! and adds a server to a group, removes one, or does both. An id is never used twice: a replacement is a new
//! server with an old name.
//!
//! | phase | TMs | LMs |
//! | --- | --- | --- |
//! | joining | the newcomer claims its seat and catches up, and counts toward no quorum | the same, as openraft's learner |
//! | closing | no log of the partition opens, and the old set seals those that are open | openraft changes its voters |
//! | the end | a quorum of the new set has all that is sealed on disk | openraft has committed that |
//!
//! So every log has one set of replicas from its opening to its seal, and what was sealed before is always on a
//! quorum of that set. Until the end the old set has everything, so a change of TMs can always be called off.

use std::collections::BTreeSet;

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

use crate::identity::MemberId;
use crate::limits::{MEMBER_IDS, TIER_SERVERS};
use crate::{LmId, PartitionId, Partitions, ServerId, TmId, majority};

/// Every server that a cluster has ever had, and the change that is under way.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[rustfmt::skip]
pub struct Membership {
    #[n(0)] number: u64,
    #[n(1)] tms: Vec<(PartitionId, Role)>,
    #[n(2)] lms: Vec<Role>,
    /// The servers that are no founders. The charter has the others.
    #[n(3)] newcomers: Vec<(ServerId, Newcomer)>,
    #[n(4)] change: Option<MemberChange>,
}

/// Whether a server counts toward quorums.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[cbor(flat)]
#[rustfmt::skip]
pub enum Role {
    /// The server counts toward quorums.
    #[n(0)] Voter,
    /// The server is joining, and does not count toward quorums yet.
    #[n(1)] Joining,
    /// The server has left, and will never count toward quorums again.
    #[n(2)] Retired,
}

/// A set of servers from which quorums are formed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[cbor(flat)]
#[rustfmt::skip]
pub enum Group {
    /// The TMs of this partition.
    #[n(0)] Tms(#[n(0)] PartitionId),
    /// The LMs.
    #[n(1)] Lms,
}

/// A server that was added after the founding.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[rustfmt::skip]
pub struct Newcomer {
    /// The newcomer's name.
    #[n(0)] pub name: String,
    /// Where the newcomer is reached, as `host:port`.
    #[n(1)] pub address: String,
    /// The first empty directory that asked for the seat, if one has.
    #[n(2)] pub directory: Option<MemberId>,
}

/// A change that is under way.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[rustfmt::skip]
pub struct MemberChange {
    /// The membership's number just before this change began, which no other change has.
    #[n(0)] pub began: u64,
    /// The group that changes.
    #[n(1)] pub group: Group,
    /// The server that joins.
    #[n(2)] pub adds: Option<ServerId>,
    /// The server that leaves.
    #[n(3)] pub removes: Option<ServerId>,
    /// True once the change has passed from the joining phase to the closing phase.
    #[n(4)] pub is_closing: bool,
    /// The TMs of the new set that have all that is sealed on disk.
    #[n(5)] pub stored: BTreeSet<TmId>,
}

/// A proposed change of members: which server joins a group, and which leaves it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[rustfmt::skip]
pub struct Motion {
    /// The group that changes.
    #[n(0)] pub group: Group,
    /// The server that joins.
    #[n(1)] pub adds: Option<Newcomer>,
    /// The server that leaves.
    #[n(2)] pub removes: Option<ServerId>,
}

/// One step of a change. A step that is late or repeated does nothing.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[allow(missing_docs, reason = "each variant explains its fields")]
#[cbor(flat)]
#[rustfmt::skip]
pub enum Amendment {
    /// If the membership still has `number`: calls off any change that is under way, and begins `motion`.
    #[n(0)] Begin { #[n(0)] number: u64, #[n(1)] motion: Option<Motion> },
    /// Gives the seat of `server` to `directory`, if it is vacant.
    #[n(1)] Claim { #[n(0)] server: ServerId, #[n(1)] directory: MemberId },
    /// This newcomer has caught up.
    #[n(2)] Ready(#[n(0)] ServerId),
    /// `tm` has on disk all that was sealed for the change that is numbered `began`.
    #[n(3)] Stored { #[n(0)] began: u64, #[n(1)] tm: TmId },
    /// Openraft has committed the new set of the change that is numbered `began`.
    #[n(4)] Switched { #[n(0)] began: u64 },
}

/// Why a change cannot begin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum Objection {
    #[error("the lease managers are already switching over, which cannot be called off")]
    TooLate,
    #[error("it names no server of that group")]
    Stranger,
    #[error("it would leave no server in the group")]
    LastServer,
    #[error("a tier has at most {TIER_SERVERS} servers")]
    TooMany,
    #[error("a tier has had its {MEMBER_IDS} servers; restore a backup into a new cluster")]
    NoIdLeft,
    #[error("only {live} of the {count} servers in the group are up, which is no majority")]
    NoMajority { live: usize, count: usize },
    #[error("it would lose the majority: only {live} of the {count} servers in the new group are up")]
    LosesMajority { live: usize, count: usize },
}

impl Membership {
    /// The membership of a new cluster.
    pub fn founding(partitions: &Partitions, lm_count: usize) -> Self {
        let tms = (0..).map(TmId).take(partitions.tm_count()).map(|tm| (partitions.of_tm(tm), Role::Voter));
        let (tms, lms) = (tms.collect(), vec![Role::Voter; lm_count]);
        Membership { number: 0, tms, lms, newcomers: Vec::new(), change: None }
    }

    /// The membership's number, which is 0 at the founding, and grows with every step of a change.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// How many ids of TMs have been given out.
    pub fn tm_count(&self) -> usize {
        self.tms.len()
    }

    /// Every id that has been given out, TMs first.
    pub fn servers(&self) -> impl Iterator<Item = ServerId> + Clone + use<> {
        let tms = (0..self.tms.len() as u16).map(|index| ServerId::Tm(TmId(index)));
        tms.chain((0..self.lms.len() as u16).map(|index| ServerId::Lm(LmId(index))))
    }

    fn place(&self, server: ServerId) -> Option<(Group, Role)> {
        match server {
            ServerId::Tm(tm) => {
                self.tms.get(tm.index()).map(|&(partition, role)| (Group::Tms(partition), role))
            }
            ServerId::Lm(lm) => self.lms.get(lm.index()).map(|&role| (Group::Lms, role)),
        }
    }

    /// The role of `server`, unless its id has not been given out.
    pub fn role(&self, server: ServerId) -> Option<Role> {
        self.place(server).map(|(_, role)| role)
    }

    /// The group of `server`, unless its id has not been given out.
    pub fn group(&self, server: ServerId) -> Option<Group> {
        self.place(server).map(|(group, _)| group)
    }

    /// The partition of `tm`. Panics if its id has not been given out.
    pub fn partition(&self, tm: TmId) -> PartitionId {
        self.tms[tm.index()].0
    }

    /// The servers that count toward the quorums of `group`.
    pub fn voters(&self, group: Group) -> impl Iterator<Item = ServerId> {
        self.servers().filter(move |&server| self.place(server) == Some((group, Role::Voter)))
    }

    /// The voters that `group` will have once the change that is under way has ended.
    pub fn next_voters(&self, group: Group) -> Vec<ServerId> {
        let (adds, removes) = self.change_of(group).map_or((None, None), |it| (it.adds, it.removes));
        self.voters(group).filter(|&server| Some(server) != removes).chain(adds).collect()
    }

    /// The servers that are no founders, oldest first.
    pub fn newcomers(&self) -> &[(ServerId, Newcomer)] {
        &self.newcomers
    }

    /// The seat that waits for a directory, and the name that it has.
    pub fn vacancy(&self) -> Option<(ServerId, &str)> {
        let (server, newcomer) = self.newcomers.last().filter(|(_, it)| it.directory.is_none())?;
        (self.role(*server) == Some(Role::Joining)).then_some((*server, &newcomer.name))
    }

    /// The change that is under way.
    pub fn change(&self) -> Option<&MemberChange> {
        self.change.as_ref()
    }

    /// The change that is under way, if it changes `group`.
    pub fn change_of(&self, group: Group) -> Option<&MemberChange> {
        self.change().filter(|change| change.group == group)
    }

    /// Whether `tm` may open a log, or go on writing one.
    pub fn lets_write(&self, tm: TmId) -> bool {
        let is_closing = |group| self.change_of(group).is_some_and(|change| change.is_closing);
        matches!(self.place(ServerId::Tm(tm)), Some((group, Role::Voter)) if !is_closing(group))
    }

    /// Whether `motion` can begin, and can end with only the servers that are live now and its newcomer. A server
    /// that is replaced counts as dead.
    pub fn check(&self, motion: &Motion, is_live: impl Fn(ServerId) -> bool) -> Result<(), Objection> {
        self.check_form(Some(motion))?;
        let Motion { group, ref adds, removes } = *motion;
        let counts = |server: &ServerId| is_live(*server) && (adds.is_none() || Some(*server) != removes);
        let (live, count) = (self.voters(group).filter(counts).count(), self.voters(group).count());
        if live < majority(count) {
            return Err(Objection::NoMajority { live, count });
        }
        let (comes, goes) = (usize::from(adds.is_some()), usize::from(removes.is_some()));
        let (live, count) =
            (live + comes - removes.iter().copied().filter(counts).count(), count + comes - goes);
        if live < majority(count) { Err(Objection::LosesMajority { live, count }) } else { Ok(()) }
    }

    /// The part of [`check`](Self::check) that the lease table repeats. `None` only calls a change off.
    pub fn check_form(&self, motion: Option<&Motion>) -> Result<(), Objection> {
        if self.change_of(Group::Lms).is_some_and(|change| change.is_closing) {
            return Err(Objection::TooLate);
        }
        let Some(&Motion { group, ref adds, removes }) = motion else { return Ok(()) };
        let voters = Vec::from_iter(self.voters(group));
        let is_of_tier = |server: &ServerId| matches!(server, ServerId::Lm(_)) == (group == Group::Lms);
        let tier = self.servers().filter(is_of_tier);
        let voter_count = tier.clone().filter(|&server| self.role(server) == Some(Role::Voter)).count();
        match (adds, removes) {
            (None, None) => Err(Objection::Stranger),
            _ if voters.is_empty() || removes.is_some_and(|it| !voters.contains(&it)) => {
                Err(Objection::Stranger)
            }
            (None, Some(_)) if voters.len() == 1 => Err(Objection::LastServer),
            (Some(_), None) if voter_count >= TIER_SERVERS => Err(Objection::TooMany),
            (Some(_), _) if tier.count() >= MEMBER_IDS => Err(Objection::NoIdLeft),
            _ => Ok(()),
        }
    }

    /// Whether `amendment` would do anything now.
    pub fn awaits(&self, amendment: &Amendment) -> bool {
        let closing = |began| self.change().filter(|change| change.began == began && change.is_closing);
        match *amendment {
            Amendment::Begin { number, ref motion } => {
                number == self.number && self.check_form(motion.as_ref()).is_ok()
            }
            Amendment::Claim { server, .. } => self.vacancy().is_some_and(|(vacant, _)| vacant == server),
            Amendment::Ready(server) => {
                self.vacancy().is_none()
                    && self.change().is_some_and(|it| it.adds == Some(server) && !it.is_closing)
            }
            Amendment::Stored { began, tm } => closing(began).is_some_and(|change| {
                !change.stored.contains(&tm) && self.next_voters(change.group).contains(&ServerId::Tm(tm))
            }),
            Amendment::Switched { began } => closing(began).is_some_and(|change| change.group == Group::Lms),
        }
    }

    /// Takes a step that the membership [awaits](Self::awaits).
    pub(crate) fn amend(&mut self, amendment: Amendment) {
        match (amendment, &mut self.change) {
            (Amendment::Begin { motion, .. }, _) => {
                self.change.take().and_then(|it| it.adds).inspect(|&it| self.set_role(it, Role::Retired));
                self.change = motion.map(|motion| self.begin(motion));
            }
            (Amendment::Claim { directory, .. }, _) => {
                self.newcomers.last_mut().expect("a seat is vacant").1.directory = Some(directory);
            }
            (Amendment::Ready(_), Some(change)) => change.is_closing = true,
            (Amendment::Stored { tm, .. }, Some(change)) => {
                change.stored.insert(tm);
                let (stored, group) = (change.stored.len(), change.group);
                if stored >= majority(self.next_voters(group).len()) {
                    self.end_change();
                }
            }
            (Amendment::Switched { .. }, _) => self.end_change(),
            (_, None) => unreachable!("only a change that is under way awaits this"),
        }
        self.number += 1;
    }

    fn begin(&mut self, Motion { group, adds, removes }: Motion) -> MemberChange {
        let adds = adds.map(|newcomer| {
            let server = match group {
                Group::Tms(partition) => {
                    self.tms.push((partition, Role::Joining));
                    ServerId::Tm(TmId(self.tms.len() as u16 - 1))
                }
                Group::Lms => {
                    self.lms.push(Role::Joining);
                    ServerId::Lm(LmId(self.lms.len() as u16 - 1))
                }
            };
            self.newcomers.push((server, newcomer));
            server
        });
        let (began, stored) = (self.number, BTreeSet::new());
        MemberChange { began, group, adds, removes, is_closing: adds.is_none(), stored }
    }

    fn end_change(&mut self) {
        let MemberChange { adds, removes, .. } = self.change.take().expect("one is under way");
        adds.inspect(|&server| self.set_role(server, Role::Voter));
        removes.inspect(|&server| self.set_role(server, Role::Retired));
    }

    fn set_role(&mut self, server: ServerId, role: Role) {
        match server {
            ServerId::Tm(tm) => self.tms[tm.index()].1 = role,
            ServerId::Lm(lm) => self.lms[lm.index()] = role,
        }
    }
}
