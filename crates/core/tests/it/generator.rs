//! Arbitrary values of `core`'s types, from a seed. They have the right shape, and need make no sense.

use std::hash::BuildHasher;
use std::sync::Arc;

use dadtkv_core::lease::{
    Blocker, Call, Command, LogState, Nonce, Report, Revision, Sequence, Standing, Step, Wait,
};
use dadtkv_core::membership::Membership;
use dadtkv_core::tm::{
    Chunk, ClaimChange, ClaimUpdate, Cursor, DiskRecord, Entry, Executed, Forward, ForwardId, PeerAnswer,
    PeerCall, PeerMessage, Receipt, Record, Round, Run, TransferId, Verdict,
};
use dadtkv_core::{
    AbortCause, Access, Age, Condition, Frontier, Generation, Item, Key, KeyRange, LmId, LogId, Outcome,
    Partitions, Position, Summary, Test, TmId, Transaction, TransactionId, Value, Version,
};
use foldhash::quality::FixedState;
use serde::Serialize;
use serde::de::DeserializeOwned;

/// Makes a value whose fields are private, as only a store or a decoder can.
pub(crate) fn from_fields<T: DeserializeOwned>(fields: impl Serialize) -> T {
    let bytes = postcard::to_stdvec(&fields).unwrap();
    let (value, rest) = postcard::take_from_bytes(&bytes).unwrap();
    assert!(rest.is_empty(), "the type has fewer fields");
    value
}

pub(crate) struct Generator {
    seed: u64,
    draws: u64,
}

impl Generator {
    pub(crate) fn new(seed: u64) -> Self {
        Generator { seed, draws: 0 }
    }

    fn draw(&mut self) -> u64 {
        self.draws += 1;
        FixedState::default().hash_one((self.seed, self.draws))
    }

    pub(crate) fn below(&mut self, bound: usize) -> usize {
        (self.draw() % bound as u64) as usize
    }

    pub(crate) fn flip(&mut self) -> bool {
        self.below(2) == 0
    }

    /// Every width is as likely as any other, since the width decides how a number is encoded.
    fn number(&mut self) -> u64 {
        let bits = [self.draw(), u64::MAX][self.below(2)];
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
        self.list(|generator| PIECES[generator.below(PIECES.len())]).concat().into()
    }

    fn range(&mut self) -> KeyRange {
        match self.flip() {
            true => KeyRange::starting_at(self.key()),
            false => KeyRange::between(self.key(), self.key()),
        }
    }

    fn version(&mut self) -> Version {
        Version(self.number())
    }

    fn integer(&mut self) -> i64 {
        let number = self.number() as i64;
        if self.flip() { number } else { !number }
    }

    pub(crate) fn value(&mut self) -> Value {
        match self.below(3) {
            0 | 1 => Value::Integer(self.integer()),
            _ => self.bytes().into(),
        }
    }

    pub(crate) fn id(&mut self) -> TransactionId {
        TransactionId { stamp_ns: self.number(), client: self.number() }
    }

    fn item(&mut self) -> Item {
        Item { value: self.value(), version: self.version(), writer: self.id() }
    }

    pub(crate) fn reads(&mut self) -> Vec<Option<Item>> {
        self.list(|generator| generator.maybe(Self::item))
    }

    fn condition(&mut self) -> Condition {
        let test = match self.below(7) {
            0 => Test::Absent,
            1 => Test::Present,
            2 => Test::Equals(self.value()),
            3 => Test::Version(self.version()),
            4 => Test::AtLeast(self.integer()),
            5 => Test::AtMost(self.integer()),
            _ => {
                return Condition::Range(
                    self.range(),
                    Summary { count: self.number(), latest: self.version() },
                );
            }
        };
        Condition::Key(self.key(), test)
    }

    fn abort_cause(&mut self) -> AbortCause {
        match self.below(6) {
            0 => AbortCause::ResultTooLarge { size_bytes: self.number() },
            1 => AbortCause::Overflow(self.key()),
            2 => AbortCause::NotAnInteger(self.key()),
            3 => AbortCause::Claimed(self.key()),
            _ => AbortCause::ConditionFailed { index: self.number() as u32, condition: self.condition() },
        }
    }

    pub(crate) fn outcome(&mut self) -> Arc<Outcome> {
        let as_of = self.version();
        let version =
            if self.flip() { Some(Version(as_of.0.wrapping_add(1))) } else { self.maybe(Self::version) };
        Arc::new(match self.flip() {
            true => Outcome::Committed { reads: self.reads(), version, as_of },
            false => Outcome::Aborted { cause: self.abort_cause(), as_of },
        })
    }

    pub(crate) fn claim_update(&mut self) -> ClaimUpdate {
        let access = [Access::Read, Access::Write][self.below(2)];
        let change = match self.below(3) {
            0 => ClaimChange::Take { access, keys: self.list(Self::key), range: self.maybe(Self::range) },
            1 => ClaimChange::Renew,
            _ => ClaimChange::Drop,
        };
        ClaimUpdate { age: Age(self.id()), attempt: self.number() as u32, change }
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
        Position { generation: self.generation(), length: self.number(), version: self.version() }
    }

    fn frontier(&mut self) -> Frontier {
        let mut frontier = Frontier::default();
        self.list(|generator| frontier.advance(TmId(generator.below(5) as u16), generator.position()));
        frontier
    }

    fn run(&mut self) -> Run {
        let executed = |generator: &mut Self| {
            Executed::new(
                generator.id(),
                &generator.outcome(),
                generator.list(|generator| (generator.key(), generator.maybe(Self::value))),
            )
        };
        let entries = self.list(|generator| {
            let (generation, after) = (generator.generation(), generator.frontier());
            let (version, claims) = (generator.version(), generator.list(Self::claim_update));
            Arc::new(Entry {
                generation,
                after,
                transactions: generator.list(executed),
                version,
                claims,
                postings: Vec::new(),
            })
        });
        Run { previous: self.position(), entries, decided: self.position() }
    }

    fn chunk(&mut self) -> Chunk {
        match self.below(3) {
            0 => Chunk::Head(from_fields((self.frontier(), self.maybe(Self::id)))),
            1 => Chunk::Items(self.list(|generator| {
                (generator.key(), from_fields((generator.item(), generator.tm(), generator.number())))
            })),
            _ => Chunk::Records(
                self.list(|generator| (generator.id(), Record::new(generator.id(), &generator.outcome()))),
            ),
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

    fn forward(&mut self) -> Forward {
        let mut transaction = Transaction::new().read(self.key()).add(self.key(), self.integer());
        transaction.conditions = self.list(Self::condition);
        Forward {
            number: ForwardId(self.number()),
            work: dadtkv_core::tm::Work::whole(self.id(), transaction),
        }
    }

    fn verdict(&mut self) -> (ForwardId, Verdict) {
        let verdicts = [Verdict::Ended(self.outcome()), Verdict::Claimed, Verdict::Refused];
        (ForwardId(self.number()), verdicts[self.below(3)].clone())
    }

    pub(crate) fn peer_message(&mut self) -> PeerMessage {
        use PeerMessage::{Answer, Call};

        let (nonce, round, known) = (Nonce(self.number()), Round(self.number()), self.frontier());
        let (log, generation, cursor) = (self.log(), self.generation(), self.cursor());
        let transfer = TransferId { nonce, number: self.number() };
        let receipt = [Receipt::Holds, Receipt::Lacks][self.below(2)](self.number());
        match self.below(19) {
            0 => Call(PeerCall::Ping { nonce, round, known }),
            1 => Call(PeerCall::Append { generation, run: self.run() }),
            2 => Call(PeerCall::Fence { log }),
            3 => Call(PeerCall::Fetch { log, after: self.number() }),
            4 => Call(PeerCall::Copy { log, run: self.run() }),
            5 => Call(PeerCall::Pull { held: self.frontier(), known }),
            6 => Call(PeerCall::BeginTransfer { applied: known }),
            7 => Call(PeerCall::ContinueTransfer { transfer, cursor }),
            8 => Answer(PeerAnswer::Pong {
                nonce,
                round,
                known,
                fenced: generation,
                lease_count: self.number(),
            }),
            9 => Answer(PeerAnswer::Appended { generation, receipt }),
            10 => Answer(PeerAnswer::Refused { generation }),
            11 => Answer(PeerAnswer::Fenced { log, end: self.maybe(Self::position) }),
            12 => Answer(PeerAnswer::Fetched { log, run: self.run() }),
            13 => Answer(PeerAnswer::Copied { log, receipt }),
            14 => Answer(PeerAnswer::Pulled { runs: self.list(|it| (it.tm(), it.run())), gone: self.flip() }),
            15 => Call(PeerCall::Forward { nonce, forwards: self.list(Self::forward) }),
            16 => Call(PeerCall::Wanted { keys: self.list(Self::key) }),
            17 => Answer(PeerAnswer::Forwarded { nonce, verdicts: self.list(Self::verdict) }),
            _ => {
                let (chunk, next) = (self.chunk(), self.maybe(Self::cursor));
                Answer(PeerAnswer::Transferred { transfer, cursor, chunk, next })
            }
        }
    }

    fn grants(&mut self) -> Vec<(Key, Sequence)> {
        self.list(|generator| (generator.key(), Sequence(generator.number())))
    }

    pub(crate) fn command(&mut self) -> Command {
        let (log, sequence) = (self.log(), Sequence(self.number()));
        let step = match self.below(7) {
            0 => return Command::Open { tm: log.tm, previous: log.generation, nonce: Nonce(self.number()) },
            1 => return Command::Seal { log, end: self.maybe(Self::position) },
            2 => Step::Request(self.list(Self::key)),
            3 => Step::Release { keys: self.grants(), frontier: self.frontier() },
            4 => Step::RequestWithRanges(self.list(Self::key), self.list(Self::range)),
            5 => Step::ReleaseRanges { grant: Sequence(self.number()), frontier: self.frontier() },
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
        let standing = |generator: &mut Self| Standing {
            revision: Revision(generator.number()),
            frontier: generator.frontier(),
            membership: Membership::founding(&Partitions::single(3), 3).into(),
            logs: generator.list(|generator| LogState {
                generation: generator.generation(),
                nonce: Nonce(generator.number()),
                sealed: generator.flip(),
                taken: Sequence(generator.number()),
                released: Sequence(generator.number()),
            }),
            waits: generator.list(|generator| Wait {
                request: Sequence(generator.number()),
                blockers: generator
                    .list(|generator| [Blocker::Holder, Blocker::Ahead][generator.below(2)](generator.tm())),
            }),
            recalls: generator.grants(),
        };
        Report {
            leader: self.maybe(|generator| LmId(generator.number() as u16)),
            standing: self.maybe(standing),
        }
    }
}
