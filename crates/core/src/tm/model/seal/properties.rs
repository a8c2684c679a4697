//! What must hold in every state of the seal model, and what must happen in some, lest that be vacuous.

use stateright::Property;

use super::node::{LOG, Message, ModelTm, TM_COUNT, WRITER};
use super::state::{SealModel, Size, State};
use crate::lease::format::Command;
use crate::tm::format::{PeerAnswer, PeerCall, PeerMessage, Receipt, Round};
use crate::tm::replication::LogCopy;
use crate::{TmId, majority};

pub(super) fn at(size: Size) -> Vec<Property<SealModel>> {
    let always = Property::<SealModel>::always;
    let mut properties = vec![
        always("an answered entry is within the seal", |_, state| {
            state.seal().is_none_or(|seal| state.writer().history.answered_length <= seal)
        }),
        always("an answered entry is on a quorum's disks", |_, state| {
            state.is_durable(state.writer().history.answered_length)
        }),
        always("the sealed entries are on a quorum's disks", |_, state| {
            state.seal().is_none_or(|seal| state.is_durable(seal))
        }),
        always("what a replica takes as decided agrees with the seal", |_, state| {
            state.seal().is_none_or(|seal| state.nodes.iter().all(|node| agrees_with_seal(node, seal)))
        }),
        // Each read sends at most one round, so a round with a higher number is from after the seal.
        always("no round sent after the seal is confirmed", |_, state| {
            let tm = &state.writer().tm;
            tm.log() != Some(LOG) || tm.detector.confirmed() <= Round(state.timely_reads)
        }),
        always("no read executed after the seal is answered", |_, state| {
            state.writer().history.answered_read <= state.timely_reads
        }),
    ];
    let mut sometimes = |is_in_reach: bool, name, condition| {
        properties.extend(is_in_reach.then(|| Property::<SealModel>::sometimes(name, condition)));
    };
    sometimes(true, "every write is answered and sealed", |model, state| {
        state.writer().history.answered_length == model.size.entries && state.seal().is_some()
    });
    sometimes(true, "a seal drops an entry that is on a disk", |_, state| {
        state.seal().is_some_and(|seal| state.nodes.iter().any(|node| length_of_log(node.on_disk()) > seal))
    });
    sometimes(true, "an acknowledgement races the seal", |_, state| {
        let is_acknowledgement = |(from, message): (TmId, &PeerMessage)| {
            use {PeerAnswer::Appended, Receipt::Holds};
            from != WRITER && matches!(message, PeerMessage::Answer(Appended { receipt: Holds(_), .. }))
        };
        state.seal() > Some(state.writer().history.answered_length)
            && state.writer().tm.log() == Some(LOG)
            && state.messages().any(is_acknowledgement)
    });
    sometimes(true, "a sealer fetches", |_, state| {
        state
            .messages()
            .any(|(_, message)| matches!(message, PeerMessage::Answer(PeerAnswer::Fetched { .. })))
    });
    sometimes(true, "a sealer copies", |_, state| {
        state.messages().any(|(_, message)| matches!(message, PeerMessage::Call(PeerCall::Copy { .. })))
    });
    sometimes(size.sealers.len() > 1, "rivals propose different lengths", |_, state| {
        // Equal proposals are one member of the set.
        let is_seal =
            |message: &Message| matches!(message, Message::ToLms(it) if matches!(**it, Command::Seal { .. }));
        state.network.iter().filter(|message| is_seal(message)).count() > 1
    });
    sometimes(size.crashes > 0, "the writer loses an entry that a peer has", |_, state| {
        state.nodes.iter().any(|node| node.on_disk().length() > state.writer().in_memory().length())
    });
    sometimes(size.reopens, "the next log takes the place of a dropped entry", |_, state| {
        state.writer().in_memory().decided().generation > LOG.generation
            && Some(state.writer().history.writes) > state.seal()
    });
    sometimes(
        size.reopens && size.crashes > 0,
        "the next log is decided where a replica has a dropped entry",
        |_, state| {
            state.writer().in_memory().decided().generation > LOG.generation
                && state.nodes.iter().any(|node| Some(length_of_log(node.on_disk())) > state.seal())
        },
    );
    sometimes(size.reads > 0, "a read is answered", |_, state| state.writer().history.answered_read > 0);
    sometimes(size.reads > 0, "a read is executed after the seal", |_, state| {
        state.writer().history.reads > state.timely_reads
    });
    properties
}

impl State {
    pub(super) fn writer(&self) -> &ModelTm {
        &self.nodes[WRITER.index()]
    }

    /// The length at which the LMs have sealed [`LOG`].
    pub(super) fn seal(&self) -> Option<u64> {
        self.lms.open_log(WRITER).is_none().then(|| self.lms.frontier(WRITER).length)
    }

    fn is_durable(&self, length: u64) -> bool {
        self.nodes.iter().filter(|node| length_of_log(node.on_disk()) >= length).count() >= majority(TM_COUNT)
    }

    /// The messages between TMs, each with its sender.
    fn messages(&self) -> impl Iterator<Item = (TmId, &PeerMessage)> {
        self.network.iter().filter_map(|message| message.between_tms())
    }
}

/// How many entries of [`LOG`] the copy has.
fn length_of_log(copy: &LogCopy) -> u64 {
    (1..=copy.length()).filter(|&length| copy.entry(length).generation == LOG.generation).count() as u64
}

fn agrees_with_seal(node: &ModelTm, seal: u64) -> bool {
    let agrees = |generation, length| length == 0 || (generation == LOG.generation) == (length <= seal);
    let known = node.tm.replica.known().get(WRITER);
    agrees(known.generation, known.length)
        && [node.in_memory(), node.on_disk()].iter().all(|copy| {
            (1..=copy.decided().length).all(|length| agrees(copy.entry(length).generation, length))
        })
}
