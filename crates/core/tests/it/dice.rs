//! Arbitrary values of `core`'s types, from a seed. They have the right shape, and need make no sense.

use std::hash::BuildHasher;
use std::sync::Arc;

use dadtkv_core::lease::{
    Blocker, Call, Command, LogState, Nonce, Report, Revision, Sequence, Standing, Step, Wait,
};
use dadtkv_core::tm::{
    Chunk, Cursor, DiskRecord, Entry, Executed, PeerAnswer, PeerCall, PeerMessage, Receipt, Round, Run,
    TransferId,
};
use dadtkv_core::{
    AbortCause, Frontier, Generation, Item, Key, LmId, LogId, Outcome, Position, TmId, TransactionId, Value,
    Version,
};
use foldhash::quality::FixedState;

pub(crate) struct Dice {
    seed: u64,
    throws: u64,
}

impl Dice {
    pub(crate) fn new(seed: u64) -> Self {
        Dice { seed, throws: 0 }
    }

    fn throw(&mut self) -> u64 {
        self.throws += 1;
        FixedState::default().hash_one((self.seed, self.throws))
    }

    pub(crate) fn below(&mut self, bound: usize) -> usize {
        (self.throw() % bound as u64) as usize
    }

    pub(crate) fn flip(&mut self) -> bool {
        self.below(2) == 0
    }

    /// Every width is as likely as any other, since the width decides how a number is encoded.
    fn number(&mut self) -> u64 {
        let bits = [self.throw(), u64::MAX][self.below(2)];
        bits.checked_shr(self.below(65) as u32).unwrap_or(0)
    }

    pub(crate) fn list<T>(&mut self, mut make: impl FnMut(&mut Self) -> T) -> Vec<T> {
        (0..self.below(4)).map(|_| make(self)).collect()
    }

    fn maybe<T>(&mut self, make: impl FnOnce(&mut Self) -> T) -> Option<T> {
        self.flip().then(|| make(self))
    }

    pub(crate) fn bytes(&mut self) -> Vec<u8> {
        let longest = [4, 200][self.below(2)];
        (0..self.below(longest)).map(|_| self.number() as u8).collect()
    }

    fn key(&mut self) -> Key {
        const PIECES: [&str; 5] = ["k", "\0", "é", "🔑", "too long to be stored inside the key itself"];
        self.list(|dice| PIECES[dice.below(PIECES.len())]).concat().into()
    }

    pub(crate) fn value(&mut self) -> Value {
        match self.below(3) {
            0 => Value::Integer(self.number() as i64),
            1 => Value::Integer(!self.number() as i64),
            _ => self.bytes().into(),
        }
    }

    pub(crate) fn id(&mut self) -> TransactionId {
        TransactionId { stamp_ns: self.number(), client: self.number() }
    }

    fn item(&mut self) -> Item {
        Item { value: self.value(), version: Version(self.number()), writer: self.id() }
    }

    pub(crate) fn reads(&mut self) -> Vec<Option<Item>> {
        self.list(|dice| dice.maybe(Self::item))
    }

    fn outcome(&mut self) -> Arc<Outcome> {
        Arc::new(match self.flip() {
            true => {
                Outcome::Committed { reads: self.reads(), version: self.maybe(Self::number).map(Version) }
            }
            false => Outcome::Aborted(AbortCause::ResultTooLarge { size_bytes: self.number() }),
        })
    }

    fn tm(&mut self) -> TmId {
        TmId(self.number() as u16)
    }

    fn generation(&mut self) -> Generation {
        Generation(self.number())
    }

    fn log(&mut self) -> LogId {
        LogId { tm: self.tm(), generation: self.generation() }
    }

    fn position(&mut self) -> Position {
        Position { generation: self.generation(), length: self.number() }
    }

    fn frontier(&mut self) -> Frontier {
        let mut frontier = Frontier::default();
        self.list(|dice| frontier.advance(TmId(dice.below(5) as u16), dice.position()));
        frontier
    }

    fn run(&mut self) -> Run {
        let executed = |dice: &mut Self| Executed {
            id: dice.id(),
            outcome: dice.outcome(),
            writes: dice.list(|dice| (dice.key(), dice.value())),
        };
        let entries = self.list(|dice| {
            let (generation, after) = (dice.generation(), dice.frontier());
            Arc::new(Entry { generation, after, transactions: dice.list(executed) })
        });
        Run { previous: self.position(), entries, decided: self.position() }
    }

    fn chunk(&mut self) -> Chunk {
        match self.below(3) {
            // The fields of a head are private, so only a store or a decoder can make one.
            0 => {
                let fields = (self.frontier(), Version(self.number()), self.maybe(Self::id));
                Chunk::Head(postcard::from_bytes(&postcard::to_stdvec(&fields).unwrap()).unwrap())
            }
            1 => Chunk::Items(self.list(|dice| (dice.key(), dice.item()))),
            _ => Chunk::Records(self.list(|dice| (dice.id(), dice.outcome()))),
        }
    }

    fn cursor(&mut self) -> Cursor {
        match self.below(3) {
            0 => Cursor::Head,
            1 => Cursor::Items(self.key()),
            _ => Cursor::Records(self.id()),
        }
    }

    pub(crate) fn disk_record(&mut self) -> DiskRecord {
        match self.below(3) {
            0 => DiskRecord::Entries(self.tm(), self.run()),
            1 => DiskRecord::Fence(self.log()),
            _ => DiskRecord::Store(self.chunk()),
        }
    }

    pub(crate) fn peer_message(&mut self) -> PeerMessage {
        use PeerMessage::{Answer, Call};

        let (nonce, round, known) = (Nonce(self.number()), Round(self.number()), self.frontier());
        let (log, generation, cursor) = (self.log(), self.generation(), self.cursor());
        let transfer = TransferId { nonce, number: self.number() };
        let receipt = [Receipt::Holds, Receipt::Lacks][self.below(2)](self.number());
        match self.below(16) {
            0 => Call(PeerCall::Ping { nonce, round, known }),
            1 => Call(PeerCall::Append { generation, run: self.run() }),
            2 => Call(PeerCall::Fence { log }),
            3 => Call(PeerCall::Fetch { log, after: self.number() }),
            4 => Call(PeerCall::Copy { log, run: self.run() }),
            5 => Call(PeerCall::Pull { held: self.frontier(), known }),
            6 => Call(PeerCall::BeginTransfer { applied: known }),
            7 => Call(PeerCall::ContinueTransfer { transfer, cursor }),
            8 => Answer(PeerAnswer::Pong { nonce, round, known, fenced: generation }),
            9 => Answer(PeerAnswer::Appended { generation, receipt }),
            10 => Answer(PeerAnswer::Refused { generation }),
            11 => Answer(PeerAnswer::Fenced { log, end: self.maybe(Self::position) }),
            12 => Answer(PeerAnswer::Fetched { log, run: self.run() }),
            13 => Answer(PeerAnswer::Copied { log, receipt }),
            14 => Answer(PeerAnswer::Pulled { runs: self.list(|it| (it.tm(), it.run())), gone: self.flip() }),
            _ => {
                let (chunk, next) = (self.chunk(), self.maybe(Self::cursor));
                Answer(PeerAnswer::Transferred { transfer, cursor, chunk, next })
            }
        }
    }

    fn grants(&mut self) -> Vec<(Key, Sequence)> {
        self.list(|dice| (dice.key(), Sequence(dice.number())))
    }

    fn command(&mut self) -> Command {
        let (log, sequence) = (self.log(), Sequence(self.number()));
        let step = match self.below(5) {
            0 => return Command::Open { tm: log.tm, previous: log.generation, nonce: Nonce(self.number()) },
            1 => return Command::Seal { log, end: self.maybe(Self::position) },
            2 => Step::Request(self.list(Self::key)),
            3 => Step::Release { keys: self.grants(), frontier: self.frontier() },
            _ => Step::Confirm,
        };
        Command::Step { log, sequence, step }
    }

    pub(crate) fn lease_call(&mut self) -> Call {
        match self.flip() {
            true => Call::Poll { known: self.maybe(Self::number).map(Revision), watch: self.flip() },
            false => Call::Propose(self.list(Self::command)),
        }
    }

    pub(crate) fn report(&mut self) -> Report {
        let standing = |dice: &mut Self| Standing {
            revision: Revision(dice.number()),
            frontier: dice.frontier(),
            logs: dice.list(|dice| LogState {
                generation: dice.generation(),
                nonce: Nonce(dice.number()),
                sealed: dice.flip(),
                taken: Sequence(dice.number()),
            }),
            waits: dice.list(|dice| Wait {
                request: Sequence(dice.number()),
                blockers: dice.list(|dice| [Blocker::Holder, Blocker::Ahead][dice.below(2)](dice.tm())),
            }),
            recalls: dice.grants(),
        };
        Report { leader: self.maybe(|dice| LmId(dice.number() as u16)), standing: self.maybe(standing) }
    }
}
