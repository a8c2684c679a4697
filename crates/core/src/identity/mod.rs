//! The rule by which a cluster is founded.
//!
//! The rule guarantees that a cluster is bound to the directories that founded it, so a member that has lost
//! its directory cannot take part as if it had never voted or acknowledged anything.
//!
//! Each directory stores a random [`MemberId`] before its server sends anything. The server then asks all
//! others for their [`Introduction`], round after round, until [`judge`] lets it store a [`Charter`].
//! Those who hear the same ids build the same charter, so founding needs no leader and no vote.
//!
//! - A crash changes nothing. The id is still there, and a peer that was founded meanwhile has it in its
//!   charter, which the server adopts.
//! - A wipe draws a new id, and the server must hear every other member anew. If a quorum that included its old
//!   self ever acknowledged anything, the rest of that quorum is founded, and shows the old id.
//! - A wipe in the very middle of founding can leave two charters. A directory stores only one, and their
//!   [`ClusterId`]s differ, so the two sides refuse each other.
//!
//! A server that joins later asks the same questions, until a peer's [`Membership`] has its id.

mod lineage;

use std::fmt;
use std::num::ParseIntError;
use std::sync::Arc;

use minicbor::{Decode, Encode};
use serde::{Deserialize, Serialize};

pub use self::lineage::{Lineage, Rollback, Watermark};
use crate::ServerId;
use crate::level::cbor;
use crate::membership::{Membership, Role};
pub use crate::released::identity::*;

/// The two kinds of server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Tier {
    /// Transaction managers.
    Tm,
    /// Lease managers.
    Lm,
}

/// A place in a cluster, whichever directory fills it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seat {
    /// The server's name in the configuration.
    pub name: String,
    /// The server's kind.
    pub tier: Tier,
    /// The partition of a TM, in a cluster that has `G` lines.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub partition: Option<String>,
}

/// Names one data directory, from its first use until it is wiped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, Encode, Decode)]
#[serde(into = "String", try_from = "String")]
#[cbor(transparent)]
pub struct MemberId(#[cbor(n(0), with = "cbor::wide")] pub u128);

/// Names one founding of a cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClusterId(u128);

/// Who founded a cluster: each seat with its member, in the order of the servers' ids.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Charter(pub Vec<(Seat, MemberId)>);

/// What a server says when it is asked who it is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Introduction {
    /// The server's name.
    pub name: String,
    /// The id in the server's directory.
    pub member: MemberId,
    /// The server's cluster.
    pub cluster: Cluster,
    /// The members, if they have changed since the founding.
    pub membership: Option<Arc<Membership>>,
}

/// How much a server knows of its cluster.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Cluster {
    /// The server knows only the seats of its configuration, in the order of their ids.
    Planned(Vec<Seat>),
    /// The server has stored this charter.
    Founded(Charter),
}

/// What a server that is not founded must do after a round of questions.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FoundingAction {
    /// Store this charter, then take part.
    Found(Charter),
    /// Store this charter and this membership, then take part as the newcomer that has this directory.
    Join(Charter, Arc<Membership>),
    /// Ask again, because of these servers.
    Wait(Vec<(String, Obstacle)>),
    /// Take no part: the cluster was founded with another directory in this seat.
    Displaced {
        /// The peer whose charter says so.
        witness: String,
    },
}

/// Why one server holds up the founding.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Obstacle {
    /// The server gave no answer, for this reason.
    #[error("{0}")]
    Silent(String),
    /// A server of this other name answered at the server's address.
    #[error("the server at its address is {0:?}")]
    OtherServer(String),
    /// The server's configuration is not ours.
    #[error("its configuration {0}")]
    OtherConfiguration(Difference),
    /// The server was founded with other servers.
    #[error("it belongs to another cluster, which {0}")]
    OtherCluster(Difference),
    /// The server's cluster has a vacant seat for this server.
    #[error("its cluster has a seat for this server, and its lease managers have yet to give it")]
    SeatNotGiven,
    /// The server's cluster has changed its members, and this server is none of them.
    #[error("this server is no member of its cluster")]
    NoSeat,
}

/// How one list of seats differs from another.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Difference {
    added: Vec<Seat>,
    lacking: Vec<Seat>,
}

/// Judges one round of questions for the server `name`, whose configuration has `seats`.
///
/// `answer` gives what the address of another seat said in this round, or why it said nothing. Answers of
/// earlier rounds must not be used: their servers may have been wiped or founded since.
pub fn judge(
    name: &str,
    member: MemberId,
    seats: &[Seat],
    answer: impl Fn(&Seat) -> Result<Introduction, String>,
) -> FoundingAction {
    let mut founders = Vec::new();
    let mut obstacles = Vec::new();
    let mut witness = None;
    let mut newest: Option<(&Seat, Charter, Arc<Membership>)> = None;
    for seat in seats {
        if seat.name == name {
            founders.push((seat.clone(), member));
            continue;
        }
        let obstacle = match answer(seat) {
            Err(cause) => Obstacle::Silent(cause),
            Ok(peer) if peer.name != seat.name => Obstacle::OtherServer(peer.name),
            Ok(Introduction { cluster: Cluster::Planned(theirs), member, .. }) => {
                if theirs == seats {
                    founders.push((seat.clone(), member));
                    continue;
                }
                Obstacle::OtherConfiguration(Difference::between(&theirs, seats))
            }
            Ok(Introduction { cluster: Cluster::Founded(charter), membership, .. }) => {
                // No stranger knows our random id, so a charter that has it outweighs whatever the others say.
                if charter.member(name) == Some(member) {
                    return FoundingAction::Found(charter);
                }
                if let Some(membership) = membership {
                    if membership.newcomers().iter().any(|(_, it)| it.directory == Some(member)) {
                        return FoundingAction::Join(charter, membership);
                    }
                    if newest.as_ref().is_none_or(|(.., known)| known.number() < membership.number()) {
                        newest = Some((seat, charter.clone(), membership));
                    }
                }
                let difference = Difference::between(&charter.seats(), seats);
                if difference.same_seats() {
                    witness.get_or_insert(&seat.name);
                }
                Obstacle::OtherCluster(difference)
            }
        };
        obstacles.push((seat.name.clone(), obstacle));
    }
    if let Some((peer, charter, membership)) = newest {
        let newcomers = membership.newcomers().iter().map(|(server, it)| (*server, it.name.as_str()));
        let mut all =
            charter.founders().map(|(server, seat, _)| (server, seat.name.as_str())).chain(newcomers);
        let is_taken = all.any(|(server, it)| it == name && membership.role(server) != Some(Role::Retired));
        return match membership.vacancy().is_some_and(|(_, vacant)| vacant == name) {
            true => FoundingAction::Wait(vec![(peer.name.clone(), Obstacle::SeatNotGiven)]),
            false if is_taken => FoundingAction::Displaced { witness: peer.name.clone() },
            false => FoundingAction::Wait(vec![(peer.name.clone(), Obstacle::NoSeat)]),
        };
    }
    match witness {
        Some(witness) => FoundingAction::Displaced { witness: witness.clone() },
        None if obstacles.is_empty() => FoundingAction::Found(Charter(founders)),
        None => FoundingAction::Wait(obstacles),
    }
}

/// Whether a founded server must conclude that its own directory is the foreign one, when `refusals` of
/// its `peers` belong to another cluster. One peer is never enough, since that one may be the stranger.
pub fn is_outcast(refusals: usize, peers: usize) -> bool {
    refusals >= crate::majority(peers).max(2)
}

impl Charter {
    /// The seats, in the order of their ids.
    pub fn seats(&self) -> Vec<Seat> {
        self.0.iter().map(|(seat, _)| seat.clone()).collect()
    }

    /// Each founder's id, seat and directory.
    pub fn founders(&self) -> impl Iterator<Item = (ServerId, &Seat, MemberId)> {
        let of = |tier| (0..).zip(self.0.iter().filter(move |(seat, _)| seat.tier == tier));
        let tms =
            of(Tier::Tm).map(|(index, (seat, member))| (ServerId::Tm(crate::TmId(index)), seat, *member));
        tms.chain(
            of(Tier::Lm).map(|(index, (seat, member))| (ServerId::Lm(crate::LmId(index)), seat, *member)),
        )
    }

    /// The member that founded the cluster under `name`.
    pub fn member(&self, name: &str) -> Option<MemberId> {
        self.0.iter().find(|(seat, _)| seat.name == name).map(|&(_, member)| member)
    }

    /// The 128-bit FNV-1a hash of the charter. It is spelt out here because every build must agree on it.
    /// It guards against accidents, not against forgery.
    pub fn cluster_id(&self) -> ClusterId {
        const OFFSET_BASIS: u128 = 0x6c62272e_07bb0142_62b82175_6295c58d;
        const PRIME: u128 = (1 << 88) + 0x13b;
        let bytes = self.0.iter().flat_map(|(seat, member)| {
            // 0xff is in no UTF-8 text, so it marks the end of the name.
            let partition = seat.partition.iter().flat_map(|name| name.bytes().chain([0xff]));
            seat.name.bytes().chain([0xff, seat.tier as u8]).chain(partition).chain(member.0.to_be_bytes())
        });
        ClusterId(bytes.fold(OFFSET_BASIS, |hash, byte| (hash ^ u128::from(byte)).wrapping_mul(PRIME)))
    }
}

impl Difference {
    /// What `seats` adds to `reference`, and what it lacks.
    pub fn between(seats: &[Seat], reference: &[Seat]) -> Self {
        let only_in = |a: &[Seat], b: &[Seat]| a.iter().filter(|seat| !b.contains(seat)).cloned().collect();
        Self { added: only_in(seats, reference), lacking: only_in(reference, seats) }
    }

    /// Whether a seat of the reference is missing.
    pub fn lacks_any(&self) -> bool {
        !self.lacking.is_empty()
    }

    /// Whether the lists differ in their order at most.
    pub fn same_seats(&self) -> bool {
        self.added.is_empty() && self.lacking.is_empty()
    }
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let list = |seats: &[Seat]| seats.iter().map(Seat::to_string).collect::<Vec<_>>().join(", ");
        match (&self.added[..], &self.lacking[..]) {
            ([], []) => write!(f, "lists the same servers in another order"),
            (added, []) => write!(f, "adds {}", list(added)),
            ([], lacking) => write!(f, "lacks {}", list(lacking)),
            (added, lacking) => write!(f, "adds {} and lacks {}", list(added), list(lacking)),
        }
    }
}

impl fmt::Display for Tier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Tm => "transaction manager",
            Self::Lm => "lease manager",
        })
    }
}

impl fmt::Display for Seat {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {:?}", self.tier, self.name)?;
        self.partition.iter().try_for_each(|partition| write!(f, " of partition {partition:?}"))
    }
}

impl ClusterId {
    /// Half of the id, which is what a cursor has of it.
    pub fn short(self) -> u64 {
        (self.0 >> 64) as u64 ^ self.0 as u64
    }
}

impl fmt::Display for ClusterId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl From<MemberId> for String {
    fn from(id: MemberId) -> Self {
        format!("{:032x}", id.0)
    }
}

impl TryFrom<String> for MemberId {
    type Error = ParseIntError;

    fn try_from(text: String) -> Result<Self, ParseIntError> {
        u128::from_str_radix(&text, 16).map(Self)
    }
}

#[cfg(test)]
mod tests;
