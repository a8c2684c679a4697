//! A network that takes fencing away, with no change to the TMs.
//!
//! A sealer gets the answers that it needs, but no other replica takes its fence. Whatever would tell the writer that its
//! log is fenced or sealed is lost. So the writer goes on using leases that another TM has by then.

use dadtkv_core::tm::format::{PeerAnswer, PeerCall, PeerMessage};
use dadtkv_core::tm::output::Output;
use dadtkv_core::{Generation, ServerId, TmId};

use super::World;
use super::network::{Node, Packet};

impl World {
    /// What arrives in the place of `packet`.
    pub(super) fn without_fences(&mut self, mut packet: Packet) -> Option<Packet> {
        // A TM that fences its own log has stopped writing it.
        if let Packet::Peer { from, to, message: fence @ PeerMessage::Call(PeerCall::Fence { log, .. }) } =
            &packet
            && log.tm != *from
        {
            let message = self.answer_from_copy(*from, *to, fence.clone())?;
            self.env.send(Packet::Peer { from: *to, to: *from, message });
            return None;
        }
        if let Packet::Peer { message: PeerMessage::Answer(PeerAnswer::Pong { fenced, .. }), .. } =
            &mut packet
        {
            *fenced = Generation::default();
        }
        let Node::Server(ServerId::Tm(to)) = packet.ends().1 else { return Some(packet) };
        let log = self.node(to).and_then(|node| node.log());
        log.is_none_or(|log| !packet.reveals_fence(log)).then_some(packet)
    }

    /// Has a copy of `replica` take the `fence` of `sealer`, and gives its answer.
    fn answer_from_copy(&self, sealer: TmId, replica: TmId, fence: PeerMessage) -> Option<PeerMessage> {
        let process = self.tms[replica.index()].process.as_ref()?;
        let (mut copy, mut write_count) = (process.node.clone(), process.disk.write_count());
        copy.handle_peer(sealer, fence);
        loop {
            match copy.poll_output()? {
                Output::Write(_) | Output::Checkpoint(_) => write_count += 1,
                Output::ToTm(to, answer @ PeerMessage::Answer(PeerAnswer::Fenced { .. })) if to == sealer => {
                    return Some(answer);
                }
                _ => {}
            }
            copy.handle_flushed(write_count);
        }
    }
}
