//! The calls of a history: a glance at each, and the choice of those that a report shows in full.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::ops::Range;
use std::path::Path;

use dadtkv_core::{Details, Key, TransactionId};
use dadtkv_history::{Ending, History, LineError, ReadError, Record, Verdict};
use indexmap::IndexSet;
use serde::Serialize;

use crate::story::{State, Story};
use crate::{Error, OWN_CLIENT, READING_SUFFIX, limits, recording};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) enum Outcome {
    Committed,
    Aborted,
    Unknown,
}

#[derive(Debug)]
pub(crate) struct Call {
    pub(crate) id: TransactionId,
    pub(crate) client: usize,
    /// A call that never ended lasts to the end of the run.
    pub(crate) time: Range<u64>,
    pub(crate) outcome: Outcome,
    pub(crate) line: u64,
    pub(crate) end_line: Option<u64>,
    /// Whether the call is a reading step of an interactive transaction, which does not end there.
    pub(crate) is_step: bool,
    /// A place in [`Calls::key_lists`].
    keys: usize,
}

#[derive(Debug)]
pub(crate) struct Calls {
    pub(crate) all: Vec<Call>,
    pub(crate) clients: IndexSet<String>,
    /// The verdict on the history, or else why the history cannot be judged.
    pub(crate) verdict: Result<Verdict, String>,
    /// The first few keys of the calls. Scripts repeat themselves, so most lists stand for many calls.
    key_lists: IndexSet<Box<[Key]>>,
}

impl Call {
    pub(crate) fn length_ns(&self) -> u64 {
        self.time.end.saturating_sub(self.time.start)
    }

    pub(crate) fn is_notable(&self) -> bool {
        self.outcome != Outcome::Committed || self.length_ns() >= limits::SLOW_NS
    }
}

/// At most `most` of `items`, from all over.
pub(crate) fn evenly<T>(items: Vec<T>, most: usize) -> impl Iterator<Item = T> {
    let count = items.len();
    let is_taken = move |place: usize| count <= most || (place + 1) * most / count > place * most / count;
    items.into_iter().enumerate().filter(move |(place, _)| is_taken(*place)).map(|(_, item)| item)
}

impl Calls {
    pub(crate) fn read(path: &Path, story: &Story) -> Result<Calls, Error> {
        let (mut all, mut clients) = (Vec::<Call>::new(), IndexSet::from_iter(story.cast.clients.clone()));
        let (mut open, mut key_lists) = (HashMap::new(), IndexSet::new());
        let history = History::read_with(path, |record, line| match record {
            &Record::Call { ref client, id, at_ns, ref transaction } => {
                let reader = client.strip_suffix(READING_SUFFIX);
                let name = reader.unwrap_or(client);
                let client =
                    clients.get_index_of(name).unwrap_or_else(|| clients.insert_full(name.to_owned()).0);
                let mut keys = Vec::from_iter(transaction.keys().take(limits::CALL_ROWS).cloned());
                keys.sort_unstable();
                keys.dedup();
                open.insert(id, all.len());
                all.push(Call {
                    id,
                    client,
                    time: at_ns..at_ns,
                    outcome: Outcome::Unknown,
                    line,
                    end_line: None,
                    is_step: reader.is_some(),
                    keys: key_lists.insert_full(keys.into()).0,
                });
            }
            Record::End { id, at_ns, ending } => {
                let Some(call) = open.remove(id).map(|place| &mut all[place]) else { return };
                (call.time.end, call.end_line) = (*at_ns, Some(line));
                call.outcome = match ending {
                    Ending::Committed { .. } => Outcome::Committed,
                    Ending::Aborted(_) => Outcome::Aborted,
                    Ending::Unknown => Outcome::Unknown,
                };
            }
        });
        let verdict = match history {
            Err(ReadError::Line { cause: cause @ LineError::TornCall(_), .. }) => Err(cause.to_string()),
            history => Ok(history?.check()),
        };
        let mut calls = Calls { all, clients, verdict, key_lists };
        let last_ns = calls.scripted().map(|call| call.time.end).fold(story.last_ns, u64::max);
        open.into_values()
            .for_each(|place| calls.all[place].time.end = last_ns.max(calls.all[place].time.start));
        Ok(calls)
    }

    /// All calls but the run's own.
    pub(crate) fn scripted(&self) -> impl Iterator<Item = &Call> + Clone {
        let own = self.clients.get_index_of(OWN_CLIENT);
        self.all.iter().filter(move |call| Some(call.client) != own)
    }

    /// The first few keys that `call` names.
    pub(crate) fn keys_of(&self, call: &Call) -> &[Key] {
        &self.key_lists[call.keys]
    }

    /// The calls to show, those that matter most first.
    pub(crate) fn choose(&self, story: &Story) -> Vec<&Call> {
        let violations = self.verdict.iter().flat_map(|verdict| &verdict.violations);
        let culprits = violations.flat_map(|it| it.transactions.iter().take(limits::CALL_ROWS));
        let mut chosen = Vec::from_iter(culprits.filter_map(|culprit| {
            Some(&self.all[self.all.binary_search_by_key(&culprit.line, |call| call.line).ok()?])
        }));

        let (mut notable, plain): (Vec<_>, Vec<_>) = self.scripted().partition(|call| call.is_notable());
        notable.sort_by_key(|call| (call.outcome == Outcome::Committed, Reverse(call.length_ns())));
        chosen.extend(notable.into_iter().take(limits::NOTABLE_CALLS));

        let seals = story.bands.iter().filter(|band| matches!(band.state, State::Sealing { .. }));
        let seals = Vec::from_iter(seals.map(|band| band.time.start));
        let meets_seal = |call: &&Call| {
            seals
                .get(seals.partition_point(|&at_ns| at_ns < call.time.start))
                .is_some_and(|it| call.time.contains(it))
        };
        let (sealed, plain): (Vec<_>, Vec<_>) = plain.into_iter().partition(meets_seal);
        chosen.extend(evenly(sealed, limits::SEAL_CALLS));

        // Any start of this order is spread over the run too, in case the report runs out of bytes.
        let mut sample =
            Vec::from_iter(evenly(plain, limits::CALLS.saturating_sub(chosen.len())).enumerate());
        sample.sort_by_key(|(place, _)| place.reverse_bits());
        chosen.extend(sample.into_iter().map(|(_, call)| call));
        let mut seen = HashSet::new();
        chosen.retain(|call| seen.insert(call.id));
        chosen
    }
}

/// What the history says of some calls.
#[derive(Default)]
pub(crate) struct Records {
    pub(crate) by_line: BTreeMap<u64, Record>,
    /// The details of each call that has extensions, once their line has come.
    pub(crate) details: HashMap<TransactionId, Option<Details>>,
}

pub(crate) fn records(path: &Path, calls: &[&Call]) -> Result<Records, Error> {
    let wanted =
        HashSet::<u64>::from_iter(calls.iter().flat_map(|call| call.end_line.into_iter().chain([call.line])));
    let (mut records, mut awaited_count) = (Records::default(), 0);
    recording::each_line(path, dadtkv_history::limits::LINE_BYTES as u64 + 1, |line, text| {
        if wanted.contains(&line) {
            let record = serde_json::from_slice(text).map_err(|error| error.to_string())?;
            if let Record::Call { id, transaction, .. } = &record
                && transaction.extensions.is_some()
            {
                records.details.insert(*id, None);
                awaited_count += 1;
            }
            records.by_line.insert(line, record);
        } else if awaited_count > 0
            && let Some((id, details)) = dadtkv_history::read_details(text)
            && let Some(place @ None) = records.details.get_mut(&id)
        {
            (*place, awaited_count) = (Some(details), awaited_count - 1);
        }
        Ok(())
    })?;
    Ok(records)
}
