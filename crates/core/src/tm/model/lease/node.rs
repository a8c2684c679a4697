//! One TM of the lease model: a whole [`TransactionManager`], with a disk that never waits.
//!
//! What it says to other TMs is dropped. The model tells it instead when its entries are committed and its
//! rounds confirmed, and hands it the decided entries of the others.

use std::hash::{Hash, Hasher};
use std::time::Duration;

use super::scans::{SCAN, range};
use crate::lease::{Call, Command, Report, Standing};
use crate::tm::manager::OwnLog;
use crate::tm::model::cache::{Hashed, Server};
use crate::tm::model::{NONCE, new_tm};
use crate::tm::replica::LogCopy;
use crate::tm::{
    Answer, Output, PeerAnswer, PeerCall, PeerMessage, Receipt, Round, Run, Ticket, TransactionManager,
};
use crate::{Frontier, Generation, Item, Key, LmId, Outcome, TmId, Transaction, TransactionId, Version};

#[derive(Debug, Hash)]
pub(super) enum Input {
    /// A client's transaction, which is a [`SCAN`] or else reads and writes a key for each letter.
    Transaction(&'static str),
    Standing(Standing),
    /// A majority has the TM's next entry.
    Commit,
    /// A majority has answered the TM's latest round with "not fenced".
    Confirm,
    /// A decided entry of another TM.
    Entry(TmId, Run),
    /// The time is up for grants whose frontier is not applied.
    GiveUpGrants,
    /// The TM has too many leases, and lets go of them all.
    Evict,
}

/// What the client of a scan was told.
#[derive(Clone, Hash)]
pub(super) struct Scanned {
    pub(super) id: TransactionId,
    pub(super) items: Vec<(Key, Item)>,
    pub(super) as_of: Version,
}

#[derive(Clone)]
pub(super) struct Node {
    pub(super) tm: TransactionManager,
    pub(super) submitted: usize,
    pub(super) committed: usize,
    pub(super) turned_away: usize,
    /// Each entry of its own, as another TM gets it once it is decided.
    pub(super) entries: Vec<Hashed<Input>>,
    /// The scans that its log has executed and not yet answered.
    pub(super) scanning: Vec<TransactionId>,
    pub(super) scanned: Vec<Scanned>,
    /// The latest round that it has sent.
    round: Round,
}

/// Leaves out the parts that only talk to other TMs or wait for time to pass.
impl Hash for Node {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let Node { tm, submitted, committed, turned_away, entries: _, scanning: _, scanned, round: _ } = self;
        tm.context.tms().for_each(|writer| tm.replica.copy(writer).hash(hasher));
        (tm.context.me, tm.replica.known(), tm.store(), &tm.lms, &tm.parked, tm.last_opened).hash(hasher);
        // A holder keeps its leases in a hash map, which has no hash of its own.
        tm.own.as_ref().map(|own| (&own.writer, format!("{:?}", own.holder))).hash(hasher);
        (&tm.peers, submitted, committed, turned_away, scanned).hash(hasher);
    }
}

impl Node {
    /// A TM that has all others in reach, and has opened the log that `standing` shows.
    pub(super) fn new(me: TmId, standing: Standing) -> Self {
        let tm = new_tm(me, standing.logs.len());
        let mut node = Node {
            tm,
            submitted: 0,
            committed: 0,
            turned_away: 0,
            entries: Vec::new(),
            scanning: Vec::new(),
            scanned: Vec::new(),
            round: Round(0),
        };
        node.settle();
        node.confirm();
        node.handle(&Input::Standing(standing));
        assert!(node.tm.is_ready());
        node
    }

    pub(super) fn me(&self) -> TmId {
        self.tm.context.me
    }

    /// The id of its transaction `number`, counted from 1.
    fn id(&self, number: u64) -> TransactionId {
        TransactionId { stamp_ns: number, client: self.me().0.into() }
    }

    pub(super) fn own_copy(&self) -> &LogCopy {
        self.tm.replica.copy(self.me())
    }

    pub(super) fn awaits_round(&self) -> bool {
        self.tm.peers.confirmed() < self.round
    }

    fn confirm(&mut self) {
        let (known, fenced) = (Frontier::default(), Generation(0));
        self.hear_from_all(PeerAnswer::Pong {
            nonce: NONCE,
            round: self.round,
            known,
            fenced,
            lease_count: 0,
        });
    }

    fn hear_from_all(&mut self, answer: PeerAnswer) {
        for from in self.tm.context.tms() {
            self.tm.handle_peer(from, PeerMessage::Answer(answer.clone()));
        }
    }

    /// Runs until there is nothing left to do, and returns the commands that were sent.
    fn settle(&mut self) -> Vec<Command> {
        let mut sent = Vec::new();
        while let Some(output) = self.tm.poll_output() {
            match output {
                Output::ToLm(_, Call::Propose(commands)) => sent.extend(commands),
                Output::Write(_) => self.tm.handle_flushed(self.tm.context.flushed() + 1),
                Output::Reply(_, Answer::Ended(_)) => self.committed += 1,
                Output::Reply(Ticket(number), Answer::Scanned(outcome, snapshot)) => {
                    let Outcome::Committed { as_of, .. } = *outcome else { panic!("nothing here aborts") };
                    let items = snapshot.items().map(|(key, item)| (key.clone(), item)).collect();
                    self.scanned.push(Scanned { id: self.id(number), items, as_of });
                    self.committed += 1;
                }
                Output::ToTm(_, PeerMessage::Call(PeerCall::Ping { round, .. })) => self.round = round,
                Output::Reply(_, Answer::Unavailable { .. }) => self.turned_away += 1,
                Output::ToTm(..) | Output::ToLm(_, Call::Poll { .. }) | Output::Event(_) => {}
                output => panic!("the model has no place for {output:?}"),
            }
        }
        let executed = self.tm.own.iter().flat_map(|own| own.writer.clone().take_jobs());
        self.scanning = executed.filter(|job| job.transaction.scan.is_some()).map(|job| job.id).collect();
        let copy = self.own_copy();
        let decided_entry = |length| {
            let decided = copy.position(length);
            Hashed::new(Input::Entry(self.me(), Run { decided, ..copy.run(length - 1, length, usize::MAX) }))
        };
        self.entries = (1..=copy.length()).map(decided_entry).collect();
        sent
    }

    /// Makes a limit bite for one call of the holder. Letting time pass instead would put timestamps into
    /// the states.
    fn press_holder(&mut self, input: &Input) {
        let TransactionManager { context, replica, own, .. } = &mut self.tm;
        let Some(OwnLog { writer, holder, .. }) = own else { return };
        let limits = context.limits.clone();
        (context.limits.patience, context.limits.lease_bytes) = (Duration::ZERO, 0);
        if let Input::Evict = input {
            holder.let_go_of_idle(context, writer.executed_length());
        } else {
            let usable = holder.take_grants(context, replica.applied(), writer.executed_length());
            assert!(usable.is_none(), "a grant is used as soon as it can be");
        }
        context.limits = limits;
        self.tm.advance();
    }
}

impl Server for Node {
    type Input = Input;
    type Message = Command;

    fn handle(&mut self, input: &Input) -> Vec<Command> {
        match input {
            Input::Transaction(keys) => {
                self.submitted += 1;
                let id = self.id(self.submitted as u64);
                let transaction = match *keys {
                    SCAN => Transaction { scan: Some(range()), ..Transaction::new() },
                    keys => (keys.chars().map(String::from))
                        .fold(Transaction::new(), |it, key| it.read(&*key).write(key, 0)),
                };
                self.tm.handle_transaction(Ticket(id.stamp_ns), id, transaction);
            }
            Input::Standing(standing) => {
                self.tm.handle_report(LmId(0), Report { leader: None, standing: Some(standing.clone()) });
            }
            Input::Commit => {
                let receipt = Receipt::Holds(self.own_copy().decided().length + 1);
                let generation = self.own_copy().last().generation;
                self.hear_from_all(PeerAnswer::Appended { generation, receipt });
            }
            Input::Confirm => self.confirm(),
            Input::Entry(writer, run) => {
                let pulled = PeerAnswer::Pulled { runs: vec![(*writer, run.clone())], gone: false };
                self.tm.handle_peer(*writer, PeerMessage::Answer(pulled));
            }
            Input::GiveUpGrants | Input::Evict => self.press_holder(input),
        }
        self.settle()
    }
}
