//! Tells from a TM's outputs which rare paths it has taken.

use dadtkv_core::tm::{
    Answer, DiskRecord, Name, Output, Pact, PeerCall, PeerMessage, Posting, Step, Unavailable,
};
use dadtkv_core::{AbortCause, Condition, Event, FenceCause, Outcome};

use crate::{Coverage, Path};

pub(super) fn see_output(output: &Output, coverage: &mut Coverage) {
    let mut hit = |path| coverage.hit(path);
    match output {
        Output::Write(DiskRecord::Entries(_, run)) => {
            run.entries.iter().flat_map(|entry| &entry.postings).filter_map(path_of_posting).for_each(hit);
        }
        Output::ToTm(_, PeerMessage::Call(PeerCall::Errands { errands, .. })) => {
            for errand in errands {
                match errand.work.step.as_deref() {
                    None => hit(Path::Relayed),
                    Some(Step::Ask(_)) => hit(Path::IntentAskedAbout),
                    Some(Step::Abandon(_)) => hit(Path::AttemptAbandoned),
                    Some(_) => {}
                }
            }
        }
        _ => path_of(output).into_iter().for_each(hit),
    }
}

fn path_of_posting(posting: &Posting) -> Option<Path> {
    match (posting.name, &posting.pact) {
        (Name::Intent(_), None) if posting.commit.is_some() => Some(Path::CommitAcross),
        (_, Some(Pact::Decided(it))) if matches!(*it.outcome, Outcome::Aborted { .. }) => Some(Path::Veto),
        _ => None,
    }
}

fn path_of(output: &Output) -> Option<Path> {
    Some(match output {
        Output::ToTm(_, PeerMessage::Call(PeerCall::Fetch { .. })) => Path::SealFetches,
        Output::ToTm(_, PeerMessage::Call(PeerCall::Copy { run, .. })) if !run.entries.is_empty() => {
            Path::SealCopies
        }
        Output::Event(Event::Fencing { cause: FenceCause::Silent, .. }) => Path::SealOfSilent,
        Output::Event(Event::Fencing { cause: FenceCause::Suspected, .. }) => Path::SealOfSuspected,
        Output::Event(Event::Fencing { cause: FenceCause::NotReleasing, .. }) => Path::SealOfNotReleasing,
        Output::Event(Event::Fenced { .. }) => Path::FencedWriter,
        Output::Event(Event::CheckpointReceived { .. }) => Path::CheckpointReceived,
        Output::Crash(_) => Path::CrashPoint,
        Output::Reply(_, Answer::BadStamp { expired: true, .. }) => Path::RetryExpired,
        Output::Reply(_, Answer::BadStamp { expired: false, .. }) => Path::StampAhead,
        Output::Reply(_, Answer::Unavailable { cause, .. }) => match cause {
            Unavailable::NoTmMajority => Path::NoTmMajority,
            Unavailable::NoLmMajority => Path::NoLmMajority,
            Unavailable::CatchingUp => Path::CatchingUp,
            Unavailable::BackingOff => Path::BackingOff,
            Unavailable::Claimed => Path::OneShotWaits,
            Unavailable::NoPartition => Path::NoPartition,
            Unavailable::Undecided => Path::Undecided,
            Unavailable::OutOfService => Path::OutOfService,
            _ => Path::Busy,
        },
        Output::Reply(_, Answer::Pinned(..)) => Path::ScanAcross,
        Output::Reply(_, Answer::Scanned(..)) => Path::ScanCommits,
        Output::Reply(_, Answer::Ended(outcome)) => match &**outcome {
            Outcome::Committed { .. } => return None,
            Outcome::Aborted { cause, .. } => match cause {
                AbortCause::ConditionFailed { condition: Condition::Key(..), .. } => Path::KeyConditionFails,
                AbortCause::ConditionFailed { .. } => Path::RangeConditionFails,
                AbortCause::Claimed(_) => Path::YoungerLoses,
                _ => Path::AddFails,
            },
        },
        _ => return None,
    })
}
