//! Pairs each type of level 1 with the current one. A name in brackets is that of a field at level 1.

use super::log::{
    Chunk, ClaimChange, ClaimUpdate, Cursor, Decision, DiskRecord, Entry, Executed, Intent, Pact, Posting,
    Row, Run,
};
use super::message::{Forward, PeerAnswer, PeerCall, PeerMessage, Progress, Step, Verdict, Vote, Work};
use crate::level::frozen::{frozen, unchanged};
use crate::level::versioned;
use crate::tm::format::{call, disk, entry, message, retry_record, step, stored, two_phase};

versioned!(message::PeerMessage: PeerMessage, disk::DiskRecord: DiskRecord);

unchanged!(call::CallNumber, disk::Head, message::Receipt, message::Round, message::TransferId, step::Pin);
unchanged!(retry_record::RetryRecord, stored::Stored);
unchanged!(two_phase::Attempt, two_phase::Decision, two_phase::TwoPhaseKey);

frozen!(struct Run => entry::EntryBatch { previous, entries, decided });
frozen!(struct Entry => entry::Entry {
    generation, after, transactions, version, claims, [postings] two_phase; time_ns, seals
});
frozen!(struct Executed => entry::Executed { id, record, writes; range_deletes, expiry });
frozen!(struct ClaimUpdate => entry::ClaimUpdate { age, attempt, change; date_ns });
frozen!(struct Posting => two_phase::TwoPhaseChange { place, version, [name] key, [pact] record, commit; group });
frozen!(struct Intent => two_phase::Intent { attempt, leases, ranges, writes, veto; extensions });
frozen!(struct Decision => two_phase::DecisionRecord { attempt, outcome, has_writes, parts; fingerprint, group });
frozen!(struct Row => two_phase::TwoPhaseRow { [pact] record, version, origin });
frozen!(struct Forward => call::Call { number, work });
frozen!(struct Work => call::Work { id, transaction, step; known_items });
frozen!(struct Vote => step::Vote { version, result, summaries, pin; details });

frozen!(enum DiskRecord => disk::DiskRecord {
    Entries => Entries(tm, batch),
    Fence => Fence(log),
    Store => Store(chunk),
} later History);
frozen!(enum ClaimChange => entry::ClaimChange {
    Take => Take { access, keys, range },
    Renew => Renew,
    Drop => Drop,
});
frozen!(enum Pact => two_phase::TwoPhaseRecord {
    Intent => Intent(intent),
    Pending => Pending(attempt),
    Decided => Decided(record),
});
frozen!(enum Chunk => disk::Chunk {
    Head => Head(head),
    Items => Items(items),
    Records => Records(records),
    Ledger => TwoPhase(rows),
});
frozen!(enum Cursor => disk::Cursor {
    Head => Head,
    Items => Items(key),
    Records => Records(id),
    Ledger => TwoPhase(key),
});
frozen!(enum PeerMessage => message::PeerMessage {
    Call => Call(call),
    Answer => Answer(answer),
});
frozen!(enum PeerCall => message::PeerCall {
    Ping => Ping { nonce, round, known; catching_up },
    Append => Append { generation, [run] batch },
    Fence => Fence { log },
    Fetch => Fetch { log, after },
    Copy => Copy { log, [run] batch },
    Pull => Pull { held, known },
    BeginTransfer => BeginTransfer { applied },
    ContinueTransfer => ContinueTransfer { transfer, cursor },
    Forward => Forward { nonce, [forwards] calls },
    Wanted => Wanted { keys },
    Errands => Remote { nonce, [errands] calls },
    Hush => Barrier { keys, ranges },
} later Pause, Watch, Watching, Decided, CheckSessions, SessionsEnded);
frozen!(enum PeerAnswer => message::PeerAnswer {
    Pong => Pong { nonce, round, known, fenced, lease_count; wall_ns, load },
    Appended => Appended { generation, receipt },
    Refused => Refused { generation },
    Fenced => Fenced { log, end },
    Fetched => Fetched { log, [run] batch },
    Copied => Copied { log, receipt },
    Pulled => Pulled { [runs] batches, gone },
    Transferred => Transferred { transfer, cursor, chunk, next },
    Forwarded => ForwardResults { nonce, [verdicts] results },
    ErrandsRun => RemoteResults { nonce, [verdicts] results; stamps },
} later Paused, Watched);
frozen!(enum Verdict => call::CallResult {
    Ended => Ended(outcome),
    Claimed => Claimed,
    Restoring => Restoring,
    Refused => Refused,
    Stepped => Stepped(result),
    Working => Working,
    Undecided => Undecided(unreachable),
    BadStamp => BadStamp { expired, good_stamp_ns, clock_ns },
} later Pinned, Moved, EndedAsKnown);
frozen!(enum Step => step::TwoPhaseStep {
    Begin => Begin { has_writes, digest; fingerprint },
    Touch => Touch(attempt),
    Prepare => Prepare(attempt),
    Decide => Decide { attempt, outcome, has_writes, parts; fingerprint },
    Ask => Ask(attempt),
    Abandon => Abandon(attempt),
    Expire => Expire(attempt, version),
    Finish => Finish(attempt, decision),
    Forget => Forget(attempt),
} later Reserve, BeginAndReserve, Conclude, FinishGroup, FinishAndKeep);
frozen!(enum Progress => step::StepResult {
    Pending => Pending(number),
    Decided => Decided(outcome),
    Gone => Gone,
    Voted => Voted(vote),
    Finished => Finished,
} later Reserved, Concluded, Declined);
