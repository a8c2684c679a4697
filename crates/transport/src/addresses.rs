//! Where a peer may be. A directory, and not an address, makes a member, so a link tries each address that it has heard of.
//!
//! Those are the one in this server's configuration, the one that a newcomer was added with, and the one that the peer
//! advertises in its greetings, from its own configuration. The last is how a server that runs follows a peer that has moved.

use tonic::metadata::{MetadataMap, MetadataValue};

use crate::limits::ADDRESS_BYTES;

const HEADER: &str = "dadtkv-address-bin";

pub(crate) fn advertise(address: &str, metadata: &mut MetadataMap) {
    metadata.insert_bin(HEADER, MetadataValue::from_bytes(address.as_bytes()));
}

pub(crate) fn advertised(metadata: &MetadataMap) -> Option<String> {
    let address = String::from_utf8(metadata.get_bin(HEADER)?.to_bytes().ok()?.into()).ok()?;
    (address.len() <= ADDRESS_BYTES && !address.contains(char::is_control)).then_some(address)
}

/// The addresses of one peer, which are tried in rounds.
pub(crate) struct Addresses {
    /// The address to begin a round with.
    first: String,
    listed: Vec<String>,
    advertised: Option<String>,
    /// The addresses that have failed in this round.
    failed: Vec<String>,
}

impl Addresses {
    /// `listed` must not be empty.
    pub(crate) fn new(listed: Vec<String>) -> Self {
        Addresses { first: listed[0].clone(), listed, advertised: None, failed: Vec::new() }
    }

    fn untried(&self) -> Option<&String> {
        [&self.first]
            .into_iter()
            .chain(&self.advertised)
            .chain(&self.listed)
            .find(|it| !self.failed.contains(it))
    }

    /// The address to dial now.
    pub(crate) fn next(&self) -> String {
        self.untried().unwrap_or(&self.first).clone()
    }

    /// Begins a new round, since the peer has dialled us. A peer that advertises another address than before has moved.
    pub(crate) fn handle_invitation(&mut self, advertised: Option<String>) {
        let earlier = std::mem::replace(&mut self.advertised, advertised);
        if let Some((now, _)) = self.advertised.clone().zip(earlier).filter(|(now, earlier)| now != earlier) {
            self.first = now;
        }
        self.failed.clear();
    }

    pub(crate) fn handle_success(&mut self, address: String) {
        self.first = address;
        self.failed.clear();
    }

    /// Returns whether that has ended a round.
    pub(crate) fn handle_failure(&mut self, address: String) -> bool {
        self.failed.push(address);
        let has_ended = self.untried().is_none();
        if has_ended {
            self.failed.clear();
        }
        has_ended
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn round(addresses: &mut Addresses) -> String {
        let next = addresses.next();
        if addresses.handle_failure(next.clone()) { next } else { next + &round(addresses) }
    }

    #[test]
    fn a_round_has_each_address_once_and_begins_where_the_peer_was_or_has_moved_to() {
        let mut addresses = Addresses::new(vec!["a".into(), "b".into()]);
        addresses.handle_invitation(Some("c".into()));
        assert_eq!(round(&mut addresses), "acb");
        addresses.handle_success("b".into());
        addresses.handle_invitation(Some("c".into()));
        assert_eq!(round(&mut addresses), "bca");
        addresses.handle_invitation(Some("d".into()));
        assert_eq!(round(&mut addresses), "dab");
    }
}
