//! The check that opens every link.
//!
//! Each end names its format levels, its cluster, itself and whom it means to reach, and checks what
//! the other end named. Nothing travels on a link before both checks have passed. This guards against
//! mistakes, such as a wrong port or directory, and TLS against an attacker.

use dadtkv_core::ServerId;
use dadtkv_core::identity::{Charter, MemberId};
use dadtkv_core::level::{Level, Levels};
use dadtkv_proto::peer::Greeting;
use dadtkv_proto::v1::ServerInfo;
use prost::Message;
use tonic::Status;
use tonic::metadata::{MetadataMap, MetadataValue};

use crate::Roster;

const HEADER: &str = "dadtkv-greeting-bin";

/// What a founded server greets with, and checks greetings against.
pub(crate) struct Credentials {
    pub(crate) charter: Charter,
    pub(crate) cluster_id: String,
    name: String,
    member: MemberId,
    incarnation: u64,
}

/// Why a link is refused. The text reads the same in the logs of both ends.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("the greeting is missing or malformed")]
    Malformed,
    #[error("the greeting has protocol version {version}, but its sender is at format level {level}")]
    Version { version: u32, level: Level },
    #[error(
        "the cluster is at format level {level}, and {name:?} (version {version}) supports levels up to \
         {supported}: upgrade {name:?}"
    )]
    Outdated { name: String, version: String, supported: Level, level: Level },
    #[error("the link is meant for {intended:?}, but reached {reached:?}")]
    WrongReceiver { intended: String, reached: String },
    #[error("{sender:?} belongs to cluster {theirs:?}, and {receiver:?} to cluster {ours:?}")]
    OtherCluster { sender: String, theirs: String, receiver: String, ours: String },
    #[error("{0:?} is not the member that the cluster expects there")]
    WrongSender(String),
    #[error("the link is meant for another server that has had the name {0:?}")]
    Namesake(String),
    #[error("the certificate of {holder:?} cannot speak for {sender:?}")]
    Impostor { holder: String, sender: String },
    #[error("{0:?} has a new directory, and has not joined a cluster")]
    NotFounded(String),
}

impl Credentials {
    pub(crate) fn new(name: &str, member: MemberId, charter: Charter) -> Self {
        Self {
            cluster_id: charter.cluster_id().to_string(),
            charter,
            member,
            name: name.to_owned(),
            incarnation: crate::machine::random(),
        }
    }

    /// The directory of `server`, unless its seat is vacant.
    pub(crate) fn directory_of(&self, roster: &Roster, server: ServerId) -> Option<MemberId> {
        let founders = self.charter.founders().map(|(id, _, member)| (id, Some(member)));
        let newcomers = roster.changed().into_iter().flat_map(|it| it.newcomers());
        founders.chain(newcomers.map(|(id, it)| (*id, it.directory))).find(|(id, _)| *id == server)?.1
    }

    pub(crate) fn greet(&self, roster: &Roster, own: Levels, receiver: ServerId, metadata: &mut MetadataMap) {
        ServerInfo::new(own).write_header(metadata);
        let greeting = Greeting {
            // Release 0.1.0 reads no levels, and refuses any version but 1.
            protocol_version: own.current.number(),
            cluster_id: self.cluster_id.clone(),
            sender_name: self.name.clone(),
            sender_id: self.member.into(),
            receiver_name: roster.name(receiver).to_owned(),
            receiver_id: self.directory_of(roster, receiver).map(String::from).unwrap_or_default(),
            incarnation: self.incarnation,
        };
        metadata.insert_bin(HEADER, MetadataValue::from_bytes(&greeting.encode_to_vec()));
    }

    /// Checks that `greeting` comes from a member of this cluster and is meant for this server. Returns the sender's
    /// id.
    pub(crate) fn check(&self, roster: &Roster, greeting: &Greeting) -> Result<ServerId, Refusal> {
        // The receiver is checked before the cluster, so that one foreign server behind many addresses counts as one.
        if greeting.receiver_name != self.name {
            let intended = greeting.receiver_name.clone();
            return Err(Refusal::WrongReceiver { intended, reached: self.name.clone() });
        }
        let sender = greeting.sender_name.clone();
        let ours = self.cluster_id.clone();
        if greeting.cluster_id != ours {
            let theirs = greeting.cluster_id.clone();
            return Err(Refusal::OtherCluster { sender, theirs, receiver: self.name.clone(), ours });
        }
        if greeting.receiver_id != String::from(self.member) {
            return Err(Refusal::Namesake(self.name.clone()));
        }
        let has_sent = |id: &ServerId| {
            roster.name(*id) == sender
                && self.directory_of(roster, *id).is_some_and(|it| String::from(it) == greeting.sender_id)
        };
        roster.servers().find(has_sent).ok_or(Refusal::WrongSender(sender))
    }
}

/// Refuses the server `name` if it does not support the cluster's `level`.
pub(crate) fn check_support(name: &str, info: &ServerInfo, level: Level) -> Result<(), Refusal> {
    let supported = info.levels().supported;
    if supported >= level {
        return Ok(());
    }
    let version = info.version.escape_debug().to_string();
    Err(Refusal::Outdated { name: name.to_owned(), version, supported, level })
}

/// Checks that each end of a link supports the level that the other knows. The sender must be known to be a member,
/// since the level of another cluster means nothing here.
pub(crate) fn check_levels(greeting: &Greeting, sender: &ServerInfo, own: Levels) -> Result<(), Refusal> {
    let (version, level) = (greeting.protocol_version, sender.levels().current);
    if version != level.number() {
        return Err(Refusal::Version { version, level });
    }
    check_support(&greeting.sender_name, sender, own.current)?;
    check_support(&greeting.receiver_name, &ServerInfo::new(own), level)
}

pub(crate) fn read(metadata: &MetadataMap) -> Result<(Greeting, ServerInfo), Refusal> {
    let bytes = metadata.get_bin(HEADER).and_then(|value| value.to_bytes().ok()).ok_or(Refusal::Malformed)?;
    Greeting::decode(bytes).ok().zip(ServerInfo::read_header(metadata)).ok_or(Refusal::Malformed)
}

impl From<Refusal> for Status {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::OtherCluster { .. } => Self::permission_denied(refusal.to_string()),
            _ => Self::failed_precondition(refusal.to_string()),
        }
    }
}

/// The message of a status from another process, made safe for a terminal.
pub(crate) fn printable(status: &Status) -> String {
    if status.message().is_empty() {
        return status.code().to_string();
    }
    status.message().replace(char::is_control, "\u{fffd}")
}

#[cfg(test)]
mod tests {
    use dadtkv_core::identity::{Seat, Tier};

    use super::*;

    #[test]
    fn every_field_of_a_greeting_is_checked() {
        let founder =
            |name: &str, id| (Seat { name: name.into(), tier: Tier::Tm, partition: None }, MemberId(id));
        let charter = Charter(vec![founder("a", 1), founder("b", 2)]);
        let mut metadata = MetadataMap::new();
        assert_eq!(read(&metadata), Err(Refusal::Malformed));
        let roster =
            Roster::new(["a", "b"].map(|name| crate::Member::new(name, Tier::Tm, "")).into()).unwrap();
        let [a, b] = ["a", "b"].map(|name| roster.id(name).unwrap());
        Credentials::new("a", MemberId(1), charter.clone()).greet(
            &roster,
            Levels::default(),
            b,
            &mut metadata,
        );
        let check = |change: fn(&mut Greeting)| {
            let (mut greeting, info) = read(&metadata).unwrap();
            change(&mut greeting);
            check_levels(&greeting, &info, Levels::default())?;
            Credentials::new("b", MemberId(2), charter.clone()).check(&roster, &greeting)
        };
        assert_eq!(check(|_| {}), Ok(a));
        assert_eq!(check(|greeting| greeting.receiver_id.push('0')), Err(Refusal::Namesake("b".into())));
        assert_eq!(
            check(|greeting| greeting.protocol_version = 99),
            Err(Refusal::Version { version: 99, level: Level::FIRST })
        );
        assert!(matches!(
            check(|greeting| greeting.receiver_name.push('x')),
            Err(Refusal::WrongReceiver { .. })
        ));
        assert!(matches!(check(|greeting| greeting.cluster_id.push('0')), Err(Refusal::OtherCluster { .. })));
        assert_eq!(check(|greeting| greeting.sender_id.push('0')), Err(Refusal::WrongSender("a".into())));
        assert_eq!(check(|greeting| greeting.sender_name.push('x')), Err(Refusal::WrongSender("ax".into())));
    }
}
