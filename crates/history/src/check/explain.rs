//! Puts violations in words.

use super::cycle::Dependency;
use super::order::Reason;
use crate::history::Fate;
use crate::text::printable;
use crate::writes::Datum;
use crate::{Culprit, History, Violation, ViolationKind, limits};

pub(super) fn culprit(history: &History, index: usize) -> Culprit {
    let (&id, call) = history.calls.get_index(index).expect("an index of a call");
    let client = history.clients[call.client as usize].clone();
    Culprit { id, client, line: call.line, end_line: call.end_line }
}

pub(super) fn key_text(history: &History, key: u32) -> String {
    format!("\"{}\"", printable(history.keys[key as usize].as_str()))
}

pub(super) fn value_text(history: &History, value: Datum) -> String {
    match value {
        Datum::Integer(integer) => integer.to_string(),
        Datum::Bytes(bytes) => printable(&history.values[bytes as usize]),
    }
}

/// A violation that names each of `calls` once.
pub(super) fn violation(
    history: &History,
    kind: ViolationKind,
    calls: &[usize],
    explanation: String,
) -> Violation {
    let calls: indexmap::IndexSet<_, foldhash::fast::RandomState> = calls.iter().collect();
    let transactions = calls.into_iter().map(|&call| culprit(history, call)).collect();
    Violation { kind, transactions, explanation }
}

pub(super) fn cycle(history: &History, steps: &[Dependency]) -> Violation {
    let mut lines = vec![format!("no order of these {} transactions is possible.", steps.len())];
    lines.extend(steps.iter().take(limits::EXPLAINED_STEPS).map(|step| step_text(history, step)));
    if steps.len() > limits::EXPLAINED_STEPS {
        lines.push(format!(
            "… and {} more steps lead back to the first.",
            steps.len() - limits::EXPLAINED_STEPS
        ));
    }
    let calls: Vec<_> = steps.iter().map(|step| step.from).collect();
    violation(history, kind(steps), &calls, lines.join("\n  "))
}

fn kind(steps: &[Dependency]) -> ViolationKind {
    let [one, other] = steps else { return ViolationKind::Cycle };
    match (one.reason.min(other.reason), one.reason.max(other.reason)) {
        (Reason::Missed(one), Reason::Missed(other) | Reason::Overwritten(other)) if one == other => {
            ViolationKind::LostUpdate
        }
        (Reason::Missed(_), Reason::Missed(_)) => ViolationKind::WriteSkew,
        (Reason::Missed(_) | Reason::Phantom(_), Reason::Seen(_)) => ViolationKind::HalfTransaction,
        (Reason::Missed(_) | Reason::Phantom(_), Reason::RealTime) => ViolationKind::StaleRead,
        (Reason::Phantom(_), _) | (_, Reason::Phantom(_)) => ViolationKind::Phantom,
        (Reason::Seen(_), Reason::RealTime) => ViolationKind::FutureRead,
        _ => ViolationKind::Cycle,
    }
}

fn step_text(history: &History, step: &Dependency) -> String {
    let key = |key| key_text(history, key);
    let reason = match step.reason {
        Reason::Missed(index) => format!("it read {} and did not see the latter's write", key(index)),
        Reason::Phantom(index) => format!("it read a range without the latter's write of {}", key(index)),
        Reason::Seen(index) => format!("the latter read its write of {}", key(index)),
        Reason::Overwritten(index) => format!("its write of {} has the lower version", key(index)),
        Reason::RealTime => match history.calls[step.from].fate {
            Fate::Aborted { .. } => "it had been aborted before the latter was called".into(),
            _ => "it had committed before the latter was called".into(),
        },
    };
    format!("{} precedes {}: {reason}.", culprit(history, step.from), culprit(history, step.to))
}
