//! Tells from a TM's outputs which rare paths it has taken.

use dadtkv_core::tm::format::{
    DiskRecord, PeerCall, PeerMessage, TwoPhaseChange, TwoPhaseKey, TwoPhaseRecord, TwoPhaseStep,
};
use dadtkv_core::tm::output::Output;
use dadtkv_core::tm::{Answer, Unavailable};
use dadtkv_core::{AbortCause, Condition, Event, FenceCause, Outcome};

use crate::{Coverage, Path};

pub(super) fn see_output(output: &Output, coverage: &mut Coverage) {
    let mut hit = |path| coverage.hit(path);
    match output {
        Output::Write(DiskRecord::Entries(_, batch)) => {
            batch.entries.iter().flat_map(|entry| &entry.two_phase).filter_map(path_of_change).for_each(hit);
        }
        Output::ToTm(_, PeerMessage::Call(PeerCall::Remote { calls, .. })) => {
            for call in calls {
                match call.work.step.as_deref() {
                    None => hit(Path::Relayed),
                    Some(TwoPhaseStep::Ask(_)) => hit(Path::IntentAskedAbout),
                    Some(TwoPhaseStep::Abandon(_)) => hit(Path::AttemptAbandoned),
                    Some(_) => {}
                }
            }
        }
        _ => path_of(output).into_iter().for_each(hit),
    }
}

fn path_of_change(change: &TwoPhaseChange) -> Option<Path> {
    match (change.key, &change.record) {
        (TwoPhaseKey::Intent(_), None) if change.commit.is_some() => Some(Path::CommitAcross),
        (_, Some(TwoPhaseRecord::Decided(it))) if matches!(*it.outcome, Outcome::Aborted { .. }) => {
            Some(Path::Veto)
        }
        _ => None,
    }
}

fn path_of(output: &Output) -> Option<Path> {
    Some(match output {
        Output::ToTm(_, PeerMessage::Call(PeerCall::Fetch { .. })) => Path::SealFetches,
        Output::ToTm(_, PeerMessage::Call(PeerCall::Copy { batch, .. })) if !batch.entries.is_empty() => {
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
