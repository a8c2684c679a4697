//! Tests the versions and writers that the store reported against what the clients asked for.
//!
//! A witness that passes gives each transaction at most one version, each key a strict order of writes,
//! and each read a write of the same value by another transaction that was not aborted.

use dadtkv_core::Version;

use super::explain::{culprit, key_text, violation};
use crate::history::{Fate, Found};
use crate::text::printable;
use crate::{History, Verdict, ViolationKind};

/// Who read from whom, and the order of the writes. Transactions are indexes of [`History::calls`].
pub(super) struct Witness {
    /// The reads of committed transactions.
    pub(super) reads: Vec<Observation>,
    /// The writes that took effect, sorted.
    pub(super) writes: Vec<Effect>,
}

pub(super) struct Observation {
    pub(super) reader: u32,
    pub(super) key: u32,
    /// `None` if the key was absent.
    pub(super) source: Option<Source>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Source {
    pub(super) writer: u32,
    /// An index of [`History::writes`].
    pub(super) write: u32,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Effect {
    pub(super) key: u32,
    version: Version,
    pub(super) source: Source,
}

/// A transaction's version, and who reported it: the transaction itself, or else its first reader.
#[derive(Clone, Copy)]
struct Claim {
    version: Version,
    by: usize,
}

struct Test<'a> {
    history: &'a History,
    verdict: &'a mut Verdict,
    claims: Vec<Option<Claim>>,
}

/// Returns the witness if it holds, and otherwise reports each flaw.
pub(super) fn test(history: &History, verdict: &mut Verdict) -> Option<Witness> {
    let mut test = Test { history, verdict, claims: vec![None; history.calls.len()] };
    test.claim_own_versions();
    let reads = test.trace_reads();
    let writes = test.order_writes();
    verdict.is_strictly_serializable().then_some(Witness { reads, writes })
}

impl Test<'_> {
    fn report(&mut self, kind: ViolationKind, calls: &[usize], explain: impl FnOnce() -> String) {
        self.verdict.report(|| violation(self.history, kind, calls, explain()));
    }

    fn claim_own_versions(&mut self) {
        let history = self.history;
        for (index, call) in history.calls.values().enumerate() {
            let Fate::Committed { version, .. } = call.fate() else { continue };
            self.claims[index] = version.map(|version| Claim { version, by: index });
            if version.is_none() && !call.writes.range().is_empty() {
                self.report(ViolationKind::MissingVersion, &[index], || {
                    format!("{} committed writes, and was given no version.", culprit(history, index))
                });
            }
        }
    }

    fn trace_reads(&mut self) -> Vec<Observation> {
        let history = self.history;
        let mut observations = Vec::with_capacity(history.results.len());
        for (reader, call) in history.calls.values().enumerate() {
            let Fate::Committed { results, .. } = call.fate() else { continue };
            let (keys, results) = (&history.reads[call.reads.range()], &history.results[results.range()]);
            if keys.len() != results.len() {
                self.report(ViolationKind::WrongReadCount, &[reader], || {
                    let (reader, asked, given) = (culprit(history, reader), keys.len(), results.len());
                    format!("the reads of {reader} number {asked}, and their results {given}.")
                });
                continue;
            }
            for (&key, result) in keys.iter().zip(results) {
                let source = match result.map(|found| self.trace(reader, key, found)) {
                    None => None,
                    Some(Ok(source)) => Some(source),
                    Some(Err(Reported)) => continue,
                };
                observations.push(Observation { reader: reader as u32, key, source });
            }
        }
        observations
    }

    /// Finds the write that a read says it saw.
    fn trace(&mut self, reader: usize, key: u32, found: Found) -> Result<Source, Reported> {
        let history = self.history;
        let value = |index: u32| printable(&history.values[index as usize]);
        let mut refute = |kind, calls: &[usize], objection: &dyn Fn() -> String| {
            self.verdict.report(|| {
                let writer = match history.calls.get_index_of(&found.writer) {
                    Some(writer) => culprit(history, writer).to_string(),
                    None => found.writer.to_string(),
                };
                let (reader, key) = (culprit(history, reader), key_text(history, key));
                let read =
                    format!("{reader} read {key} = {} at version {}", value(found.value), found.version);
                violation(history, kind, calls, format!("{read} from {writer}, {}.", objection()))
            });
            Err(Reported)
        };

        let Some(writer) = history.calls.get_index_of(&found.writer) else {
            return refute(ViolationKind::UnwrittenRead, &[reader], &|| "which no client called".into());
        };
        let both = [reader, writer];
        let Some(write) = history.write_of(writer, key) else {
            return refute(ViolationKind::UnwrittenRead, &both, &|| "which does not write that key".into());
        };
        if writer == reader {
            return refute(ViolationKind::FutureRead, &both, &|| "but reads come before own writes".into());
        }
        if matches!(history.calls[writer].fate(), Fate::Aborted) {
            return refute(ViolationKind::AbortedRead, &both, &|| "which was aborted".into());
        }
        let written = history.writes[write].value;
        if written != found.value {
            return refute(ViolationKind::WrongValue, &both, &|| format!("which wrote {}", value(written)));
        }
        let Claim { version, by } =
            *self.claims[writer].get_or_insert(Claim { version: found.version, by: reader });
        if version != found.version {
            return refute(ViolationKind::AppliedTwice, &[reader, writer, by], &|| match by == writer {
                true => format!("which committed at version {version}"),
                false => format!("which {} saw at version {version}", culprit(history, by)),
            });
        }
        Ok(Source { writer: writer as u32, write: write as u32 })
    }

    fn order_writes(&mut self) -> Vec<Effect> {
        let history = self.history;
        let mut effects = Vec::with_capacity(history.writes.len());
        for (writer, (call, claim)) in history.calls.values().zip(&self.claims).enumerate() {
            let Some(Claim { version, .. }) = *claim else { continue };
            effects.extend(call.writes.range().map(|write| Effect {
                key: history.writes[write].key,
                version,
                source: Source { writer: writer as u32, write: write as u32 },
            }));
        }
        effects.sort_unstable();
        for [first, second] in effects.array_windows() {
            if (first.key, first.version) == (second.key, second.version) {
                let writers = [first, second].map(|effect| effect.source.writer as usize);
                self.report(ViolationKind::SharedVersion, &writers, || {
                    let [one, other] = writers.map(|writer| culprit(history, writer));
                    let key = key_text(history, first.key);
                    format!("{one} and {other} both wrote {key} at version {}.", first.version)
                });
            }
        }
        effects
    }
}

/// A read was refuted, and the verdict has been told.
struct Reported;
