//! Tells from a TM's outputs which rare paths it has taken.

use dadtkv_core::tm::format::{
    DiskRecord, PeerAnswer, PeerCall, PeerMessage, TwoPhaseChange, TwoPhaseKey, TwoPhaseRecord, TwoPhaseStep,
};
use dadtkv_core::tm::output::{Answer, Output, Unavailable};
use dadtkv_core::{AbortCause, Condition, Event, FenceCause, Outcome};

use crate::{Coverage, RarePath};

pub(super) fn see_output(output: &Output, coverage: &mut Coverage) {
    let mut hit = |path| coverage.hit(path);
    match output {
        Output::Write(DiskRecord::Entries(_, batch)) => {
            if batch.entries.iter().flat_map(|entry| &entry.claims).any(|update| update.date_ns.is_some()) {
                hit(RarePath::ClaimDated);
            }
            batch.entries.iter().flat_map(|entry| &entry.two_phase).filter_map(path_of_change).for_each(hit);
        }
        Output::ToTm(_, PeerMessage::Call(PeerCall::Remote { calls, .. })) => {
            for call in calls {
                match call.work.step.as_deref() {
                    None => hit(RarePath::Relayed),
                    Some(TwoPhaseStep::Ask(_)) => hit(RarePath::IntentAskedAbout),
                    Some(TwoPhaseStep::Abandon(_)) => hit(RarePath::AttemptAbandoned),
                    Some(TwoPhaseStep::Reserve(_)) => hit(RarePath::GroupReserved),
                    Some(TwoPhaseStep::Conclude(it)) if it.is_out_of_order => hit(RarePath::GroupOutOfOrder),
                    Some(_) => {}
                }
            }
        }
        _ => path_of(output).into_iter().for_each(hit),
    }
}

fn path_of_change(change: &TwoPhaseChange) -> Option<RarePath> {
    match (change.key, &change.record) {
        (TwoPhaseKey::Intent(_), None) if change.commit.is_some() => Some(RarePath::CommitAcross),
        (_, Some(TwoPhaseRecord::Decided(it))) if matches!(it.outcome.outcome, Outcome::Aborted { .. }) => {
            Some(RarePath::Veto)
        }
        _ => None,
    }
}

fn path_of(output: &Output) -> Option<RarePath> {
    Some(match output {
        Output::ToTm(_, PeerMessage::Call(PeerCall::Fetch { .. })) => RarePath::SealFetches,
        Output::ToTm(_, PeerMessage::Call(PeerCall::Copy { batch, .. })) if !batch.entries.is_empty() => {
            RarePath::SealCopies
        }
        Output::Event(Event::Fencing { cause: FenceCause::Silent, .. }) => RarePath::SealOfSilent,
        Output::Event(Event::Fencing { cause: FenceCause::Suspected, .. }) => RarePath::SealOfSuspected,
        Output::Event(Event::Fencing { cause: FenceCause::NotReleasing, .. }) => RarePath::SealOfNotReleasing,
        Output::Event(Event::Fenced { .. }) => RarePath::FencedWriter,
        Output::Event(Event::CheckpointReceived { .. }) => RarePath::CheckpointReceived,
        Output::Event(Event::GrantedRange { .. }) => RarePath::RangeGranted,
        Output::Event(Event::ReleasedRange { .. }) => RarePath::RangeReleased,
        Output::ToTm(_, PeerMessage::Answer(PeerAnswer::Paused { .. })) => RarePath::HolderPauses,
        Output::Crash(_) => RarePath::CrashPoint,
        Output::Reply(_, Answer::BadStamp { expired, .. })
        | Output::NotRun(_, Answer::BadStamp { expired, .. }) => {
            if *expired {
                RarePath::RetryExpired
            } else {
                RarePath::StampAhead
            }
        }
        Output::Reply(_, Answer::Unavailable { cause, .. }) => match cause {
            Unavailable::NoTmMajority => RarePath::NoTmMajority,
            Unavailable::NoLmMajority => RarePath::NoLmMajority,
            Unavailable::CatchingUp => RarePath::CatchingUp,
            Unavailable::BackingOff => RarePath::BackingOff,
            Unavailable::Claimed => RarePath::OneShotWaits,
            Unavailable::NoPartition => RarePath::NoPartition,
            Unavailable::Undecided => RarePath::Undecided,
            Unavailable::OutOfService => RarePath::OutOfService,
            Unavailable::Restoring => RarePath::Restoring,
            _ => RarePath::Busy,
        },
        Output::Reply(_, Answer::Pinned(..)) => RarePath::ScanAcross,
        Output::Reply(_, Answer::Scanned(..)) => RarePath::ScanCommits,
        Output::Reply(_, Answer::Ended(response)) => match &response.outcome {
            Outcome::Committed { .. } if response.deleted().is_some_and(|count| count > 1) => {
                RarePath::RangeDeleted
            }
            Outcome::Committed { .. } if response.page().is_some() => RarePath::PageRead,
            Outcome::Committed { .. } => {
                response.details.as_ref()?.read_set.map(|_| RarePath::ReadsTracked)?
            }
            Outcome::Aborted { .. } if response.reads().is_some() => RarePath::AbortGivesReads,
            Outcome::Aborted { cause, .. } => match cause {
                AbortCause::ConditionFailed { condition: Condition::Key(..), .. } => {
                    RarePath::KeyConditionFails
                }
                AbortCause::ConditionFailed { .. } => RarePath::RangeConditionFails,
                AbortCause::Claimed(_) => RarePath::YoungerLoses,
                AbortCause::StoreFull { .. } => RarePath::StoreFull,
                AbortCause::IdReused => RarePath::IdReused,
                AbortCause::OutOfBounds(_) => RarePath::OutOfBounds,
                AbortCause::Untracked => RarePath::Untracked,
                AbortCause::NoSession(_) => RarePath::SessionEnded,
                _ => RarePath::AddFails,
            },
        },
        _ => return None,
    })
}
