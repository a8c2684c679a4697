//! Counts how often the rare paths are taken, so that a sweep which misses one says so.

macro_rules! paths {
    ($($name:ident: $text:literal,)*) => {
        /// Something that a sweep should see happen.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        #[non_exhaustive]
        pub enum RarePath {
            $(#[doc = $text] $name,)*
        }

        impl RarePath {
            /// Every path.
            pub const ALL: &[RarePath] = &[$(RarePath::$name,)*];

            /// The path in words.
            pub fn describe(self) -> &'static str {
                match self {
                    $(RarePath::$name => $text,)*
                }
            }
        }
    };
}

paths! {
    CommitReplayed: "a repeat under an idempotency key gets the first commit",
    AbortReplayed: "a repeat under an idempotency key gets the first abort",
    IdempotencyKeyReused: "another request under an idempotency key is refused",
    SealOfSilent: "a silent writer's log is fenced",
    SealOfSuspected: "a suspected writer's log is fenced",
    SealOfNotReleasing: "a live writer that does not release is fenced",
    SealFetches: "a sealer fetches entries that it lacks",
    SealCopies: "a sealer copies entries to another replica",
    RivalSeals: "rival sealers propose different lengths",
    SealDropsEntries: "a seal leaves out entries that were written",
    FencedWriter: "a live writer learns of a fence",
    ReleaseCrossesGrant: "a release crosses a newer grant",
    LateOpen: "a late command opens a log for a start that has ended",
    LateDecision: "a batch of a deposed leader is decided after all",
    ForwardRuns: "a holder runs a forwarded transaction",
    ForwardRefused: "a forwarded transaction is refused",
    LateResult: "the answer to a forward reaches a later start of its TM",
    RetryFindsRecord: "a retry is answered from its record",
    RetryExpired: "an id is refused as too old",
    StampAhead: "an id is refused as far in the future",
    JournalRead: "a TM serves entries from its journal",
    WritersSlowed: "a TM writes more slowly for a peer that is catching up",
    SalvageKeepsEntries: "a salvage keeps undecided entries",
    SalvageDropsEntries: "a salvage leaves out entries that a seal has dropped",
    SalvageCommitsIntent: "a salvage commits an intent",
    CheckpointRecovered: "a TM starts from a checkpoint",
    CheckpointReceived: "a TM takes a peer's checkpoint",
    CheckpointsMerged: "a TM is itself ahead of the checkpoint that it takes",
    WritesLost: "a crash loses unflushed writes",
    WritesTorn: "a crash comes in the middle of a flush",
    CrashPoint: "a TM dies at a crash point",
    NoTmMajority: "a client is turned away for want of a majority of TMs",
    NoLmMajority: "a client is turned away for want of a majority of LMs",
    CatchingUp: "a client is turned away by a TM that is catching up",
    BackingOff: "a client is turned away by a TM that backs off",
    Busy: "a client is turned away by a busy TM",
    ScanCommits: "a scan gets its snapshot",
    KeyConditionFails: "a condition on a key fails",
    RangeConditionFails: "a scanned range has changed",
    AddFails: "an add overflows, or finds bytes",
    YoungerLoses: "a commit loses to an older claim",
    OneShotWaits: "a one-shot write waits for an older claim",
    Relayed: "a TM passes a whole transaction to another partition",
    CommitAcross: "a transaction commits across partitions",
    Veto: "a partition vetoes a transaction",
    ScanAcross: "a scan gets snapshots from several partitions",
    AttemptAbandoned: "an attempt is aborted for want of a vote or a coordinator",
    IntentAskedAbout: "a participant asks the home about an intent",
    TwoPhaseRecovered: "a TM starts from a checkpoint with intents or decisions",
    NoPartition: "a client is turned away for want of a partition",
    Undecided: "a client is turned away while an intent stands",
    TmJoins: "a TM joins a partition",
    TmLeaves: "a TM leaves a partition, and none takes its place",
    LmsChange: "an LM joins or leaves",
    ChangeCalledOff: "a change of members is called off",
    CrashMidChange: "a TM dies while its partition's logs are sealed for a change",
    OutOfService: "a client is turned away by a TM that joins, has left or stops",
    ClientGivesUp: "a client gives up at its deadline",
    RolledBack: "a server is taken back to the earlier release",
    RollbackRefused: "the earlier release refuses a marked directory",
    LevelRisesAmidFaults: "the format level rises while faults go on",
    CrashMidRise: "a server dies as it stores a mark or a level",
    MixedJournal: "a TM starts from records of both levels",
    StoreFull: "a write is aborted because the store is full",
    Restoring: "a client is turned away by a store that is half restored",
    RestoreEnds: "a restore finishes",
    IdReused: "a request is refused because another has run under its id",
    IdRanTwice: "two different requests both run under one id",
    NewId: "a client takes a new id for a call that has not run",
    OutcomeForgotten: "a retry finds a record that has lost its outcome",
    MergeOverFloor: "a TM is ahead of a checkpoint whose floor is not its own",
    ClaimDated: "a claim is dated otherwise than by its client's clock",
    RangeGranted: "a TM gets a lease on a range",
    RangeReleased: "a TM gives up a range, or a part of one",
    HolderPauses: "a holder stops writing for another TM's scan",
    PageRead: "a transaction reads a page or a count",
    PageKnown: "a holder leaves out the values of a page that the forwarding TM has",
    RangeDeleted: "a range delete removes several keys",
    OutOfBounds: "an add passes its bounds",
    AbortGivesReads: "an abort gives the transaction's reads",
    ReadsTracked: "a holder tracks a transaction's reads",
    Untracked: "a holder no longer tracks a transaction's reads",
    TurnWaits: "a transaction is sent back to wait in line",
    GroupReserved: "a group of transactions reserves keys in another partition",
    GroupOutOfOrder: "a group with a spare attempt leaves its home for last",
    WatchJoinsScan: "a watch starts at the cursor of a scan",
    WatchMoves: "a watch leaves a TM that cannot serve it",
    WatchResumesMidBatch: "a watch resumes between two commits of one batch",
    WatchTooOld: "a watch falls too far behind",
    KeyExpires: "a key expires at its deadline",
    AttachedKeyExpires: "a key expires with its session",
    SessionEnded: "a renewal finds that its session has ended",
    LockWaits: "a client waits for a lock",
    WaiterLosesSession: "the session of a client ends while it waits for a lock",
    GuardedWrite: "a holder writes on the condition of its lock",
    GuardedWriteAborted: "a write on the condition of a lock is aborted",
}

/// A count for each [`RarePath`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Coverage([u64; RarePath::ALL.len()]);

impl Default for Coverage {
    fn default() -> Self {
        Coverage([0; RarePath::ALL.len()])
    }
}

impl Coverage {
    /// How often `path` was taken.
    pub fn count(&self, path: impl Into<RarePath>) -> u64 {
        self.0[path.into() as usize]
    }

    pub(crate) fn hit(&mut self, path: RarePath) {
        self.0[path as usize] += 1;
    }

    /// Counts once each path that `run` took, so that the totals are numbers of runs.
    pub fn add_run(&mut self, run: &Coverage) {
        self.0.iter_mut().zip(run.0).for_each(|(total, count)| *total += u64::from(count > 0));
    }
}
