//! The check that opens every link.
//!
//! Each end names its protocol version, its cluster, itself and whom it means to reach, and checks what
//! the other end named. Nothing travels on a link before both checks have passed. This guards against
//! mistakes, such as a wrong port or directory, and not against an attacker.

use dadtkv_core::identity::Charter;
use dadtkv_proto::peer::Greeting;
use prost::Message;
use tonic::Status;
use tonic::metadata::{MetadataMap, MetadataValue};

/// The version of everything that servers say to each other. Servers of different versions do not talk.
pub(crate) const PROTOCOL_VERSION: u32 = 1;

const HEADER: &str = "dadtkv-greeting-bin";

/// What a founded server greets with, and checks greetings against.
pub(crate) struct Credentials {
    pub(crate) charter: Charter,
    name: String,
    incarnation: u64,
}

/// Why a link is refused. The text reads the same in the logs of both ends.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("the greeting is missing or malformed")]
    Malformed,
    #[error("the greeting has protocol version {0}, and its receiver speaks version {PROTOCOL_VERSION}")]
    Version(u32),
    #[error("the link is meant for {intended:?}, but reached {reached:?}")]
    WrongReceiver { intended: String, reached: String },
    #[error("{sender:?} belongs to cluster {theirs:?}, and {receiver:?} to cluster {ours:?}")]
    OtherCluster { sender: String, theirs: String, receiver: String, ours: String },
    #[error("{0:?} is not the member that the cluster expects there")]
    WrongSender(String),
    #[error("{0:?} has a new directory, and has not joined a cluster")]
    NotFounded(String),
}

impl Credentials {
    pub(crate) fn new(name: &str, charter: Charter) -> Self {
        Self { charter, name: name.to_owned(), incarnation: crate::machine::random() }
    }

    pub(crate) fn greet(&self, receiver: &str, metadata: &mut MetadataMap) {
        let greeting = Greeting {
            protocol_version: PROTOCOL_VERSION,
            cluster_id: self.charter.cluster_id().to_string(),
            sender_name: self.name.clone(),
            sender_id: self.charter.member(&self.name).map(String::from).unwrap_or_default(),
            receiver_name: receiver.to_owned(),
            incarnation: self.incarnation,
        };
        metadata.insert_bin(HEADER, MetadataValue::from_bytes(&greeting.encode_to_vec()));
    }

    pub(crate) fn check(&self, greeting: &Greeting) -> Result<(), Refusal> {
        if greeting.protocol_version != PROTOCOL_VERSION {
            return Err(Refusal::Version(greeting.protocol_version));
        }
        // This comes before the cluster, so that one stranger behind many addresses counts as one.
        if greeting.receiver_name != self.name {
            let intended = greeting.receiver_name.clone();
            return Err(Refusal::WrongReceiver { intended, reached: self.name.clone() });
        }
        let sender = greeting.sender_name.clone();
        let ours = self.charter.cluster_id().to_string();
        if greeting.cluster_id != ours {
            let theirs = greeting.cluster_id.clone();
            return Err(Refusal::OtherCluster { sender, theirs, receiver: self.name.clone(), ours });
        }
        if self.charter.member(&sender).is_none_or(|member| String::from(member) != greeting.sender_id) {
            return Err(Refusal::WrongSender(sender));
        }
        Ok(())
    }
}

pub(crate) fn read(metadata: &MetadataMap) -> Result<Greeting, Refusal> {
    let bytes = metadata.get_bin(HEADER).and_then(|value| value.to_bytes().ok()).ok_or(Refusal::Malformed)?;
    Greeting::decode(bytes).map_err(|_| Refusal::Malformed)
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
    use dadtkv_core::identity::{MemberId, Seat, Tier};

    use super::*;

    #[test]
    fn every_field_of_a_greeting_is_checked() {
        let founder =
            |name: &str, id| (Seat { name: name.into(), tier: Tier::Tm, partition: None }, MemberId(id));
        let charter = Charter(vec![founder("a", 1), founder("b", 2)]);
        let mut metadata = MetadataMap::new();
        assert_eq!(read(&metadata), Err(Refusal::Malformed));
        Credentials::new("a", charter.clone()).greet("b", &mut metadata);
        let check = |change: fn(&mut Greeting)| {
            let mut greeting = read(&metadata).unwrap();
            change(&mut greeting);
            Credentials::new("b", charter.clone()).check(&greeting)
        };
        assert_eq!(check(|_| {}), Ok(()));
        assert_eq!(check(|greeting| greeting.protocol_version = 99), Err(Refusal::Version(99)));
        assert!(matches!(
            check(|greeting| greeting.receiver_name.push('x')),
            Err(Refusal::WrongReceiver { .. })
        ));
        assert!(matches!(check(|greeting| greeting.cluster_id.push('0')), Err(Refusal::OtherCluster { .. })));
        assert_eq!(check(|greeting| greeting.sender_id.push('0')), Err(Refusal::WrongSender("a".into())));
        assert_eq!(check(|greeting| greeting.sender_name.push('x')), Err(Refusal::WrongSender("ax".into())));
    }
}
