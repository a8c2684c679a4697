//! One TM of the lease model: a whole [`Node`], with a disk that never waits.
//!
//! What the TM says to other TMs is dropped. The model tells it instead when its entries are committed and its
//! rounds confirmed, and hands it the decided entries of the others.

use std::hash::{Hash, Hasher};
use std::time::Duration;

use super::script::{CLEAR, SCAN, range};
use crate::lease::format::{Call, Command, LeaseView, Report};
use crate::level::Level;
use crate::tm::format::{EntryBatch, PeerAnswer, PeerCall, PeerMessage, Receipt, Round};
use crate::tm::model::cache::{Hashed, Server};
use crate::tm::model::search::{NONCE, new_tm};
use crate::tm::node::{Node, Phase};
use crate::tm::output::{Answer, Output, Ticket};
use crate::tm::replication::LogCopy;
use crate::{Frontier, Generation, Item, Key, LmId, Outcome, TmId, Transaction, TransactionId, Version};

#[derive(Debug, Hash)]
pub(super) enum Input {
    /// A client's transaction, which is a [`SCAN`], a [`CLEAR`], or else reads and writes a key for each letter.
    Transaction(&'static str),
    View(LeaseView),
    /// A quorum has the TM's next entry.
    Commit,
    /// A quorum has answered the TM's latest round with "not fenced".
    Confirm,
    /// A decided entry of another TM.
    Entry(TmId, EntryBatch),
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
pub(super) struct ModelTm {
    pub(super) tm: Node,
    pub(super) submitted: usize,
    pub(super) committed: usize,
    pub(super) turned_away: usize,
    /// Each of this TM's own entries, as another TM gets it once it is decided.
    pub(super) entries: Vec<Hashed<Input>>,
    /// The scans that this TM's log has executed and not yet answered.
    pub(super) scanning: Vec<TransactionId>,
    pub(super) scanned: Vec<Scanned>,
    /// The latest round that this TM has sent.
    round: Round,
}

/// Leaves out the parts that only talk to other TMs or wait for time to pass.
impl Hash for ModelTm {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        let ModelTm { tm, submitted, committed, turned_away, entries: _, scanning: _, scanned, round: _ } =
            self;
        tm.members.voters().for_each(|writer| tm.replica.copy(writer).hash(hasher));
        (tm.members.me, tm.replica.known(), tm.store(), &tm.lms, &tm.requests, tm.status.last_opened)
            .hash(hasher);
        // A holder keeps its leases in a hash map, which has no hash of its own.
        tm.own.as_ref().map(|own| (&own.writer, &own.uncommitted, format!("{:?}", own.holder))).hash(hasher);
        (&tm.detector, submitted, committed, turned_away, scanned).hash(hasher);
    }
}

impl ModelTm {
    /// A TM that has all others in reach, and has opened the log that `view` shows.
    pub(super) fn new(me: TmId, view: LeaseView, level: Level) -> Self {
        let mut tm = new_tm(me, view.logs.len());
        tm.handle_level(level);
        let mut node = ModelTm {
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
        node.handle(&Input::View(view));
        assert!(node.tm.has_log_and_quorum());
        node
    }

    pub(super) fn me(&self) -> TmId {
        self.tm.members.me
    }

    /// The id of this TM's transaction `number`, counted from 1.
    fn id(&self, number: u64) -> TransactionId {
        TransactionId { stamp_ns: number, client: self.me().0.into() }
    }

    pub(super) fn own_copy(&self) -> &LogCopy {
        self.tm.replica.copy(self.me())
    }

    pub(super) fn awaits_round(&self) -> bool {
        self.tm.detector.confirmed() < self.round
    }

    fn confirm(&mut self) {
        let (known, fenced) = (Frontier::default(), Generation(0));
        self.hear_from_all(PeerAnswer::Pong {
            wall_ns: None,
            nonce: NONCE,
            round: self.round,
            known,
            fenced,
            lease_count: 0,
            load: None,
        });
    }

    fn hear_from_all(&mut self, answer: PeerAnswer) {
        for from in Vec::from_iter(self.tm.members.voters()) {
            self.tm.handle_peer(from, PeerMessage::Answer(answer.clone()));
        }
    }

    /// Runs until there is nothing left to do, and returns the commands that were sent.
    fn settle(&mut self) -> Vec<Command> {
        let mut sent = Vec::new();
        while let Some(output) = self.tm.poll_output() {
            match output {
                Output::ToLm(_, Call::Propose(commands)) => sent.extend(commands),
                Output::Write(_) => self.tm.handle_flushed(self.tm.replica.disk().flushed() + 1),
                Output::Reply(_, Answer::Ended(_)) => self.committed += 1,
                Output::Reply(Ticket(number), Answer::Scanned(response, snapshot)) => {
                    let Outcome::Committed { as_of, .. } = response.outcome else {
                        panic!("nothing here aborts")
                    };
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
        let executed =
            self.tm.requests.clone().take_executed().into_iter().map(|request| request.work.clone());
        self.scanning = executed.filter(|work| work.transaction.scan.is_some()).map(|work| work.id).collect();
        let copy = self.own_copy();
        let decided_entry = |length| {
            let decided = copy.position(length);
            Hashed::new(Input::Entry(
                self.me(),
                EntryBatch { decided, ..copy.batch(length - 1, length, usize::MAX) },
            ))
        };
        self.entries = (1..=copy.length()).map(decided_entry).collect();
        sent
    }

    /// Calls the holder once as if a limit were reached. Letting time pass instead would put timestamps into
    /// the states.
    fn reach_limit(&mut self, input: &Input) {
        let Some(own) = &mut self.tm.own else { return };
        if let Input::Evict = input {
            own.holder.let_go_of_idle(Duration::ZERO, 0, own.uncommitted.executed_length());
        } else {
            assert!(!self.tm.take_grants(Duration::ZERO), "a grant is used as soon as it can be");
        }
        Phase::PASS.into_iter().for_each(|phase| self.tm.run(phase));
    }
}

impl Server for ModelTm {
    type Input = Input;
    type Message = Command;

    fn handle(&mut self, input: &Input) -> Vec<Command> {
        match input {
            Input::Transaction(keys) => {
                self.submitted += 1;
                let id = self.id(self.submitted as u64);
                let transaction = match *keys {
                    SCAN => Transaction { scan: Some(range()), ..Transaction::new() },
                    CLEAR => Transaction::new().delete_range(range()),
                    keys => (keys.chars().map(String::from))
                        .fold(Transaction::new(), |it, key| it.read(&*key).write(key, 0)),
                };
                self.tm.handle_transaction(Ticket(id.stamp_ns), id, transaction);
            }
            Input::View(view) => {
                self.tm.handle_report(LmId(0), Report { leader: None, view: Some(view.clone()) });
            }
            Input::Commit => {
                let receipt = Receipt::Holds(self.own_copy().decided().length + 1);
                let generation = self.own_copy().last().generation;
                self.hear_from_all(PeerAnswer::Appended { generation, receipt });
            }
            Input::Confirm => self.confirm(),
            Input::Entry(writer, batch) => {
                let pulled = PeerAnswer::Pulled { batches: vec![(*writer, batch.clone())], gone: false };
                self.tm.handle_peer(*writer, PeerMessage::Answer(pulled));
            }
            Input::GiveUpGrants | Input::Evict => self.reach_limit(input),
        }
        self.settle()
    }
}
