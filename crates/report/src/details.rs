//! The chosen calls in full, and the list of pauses, as the page takes them.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::path::Path;

use dadtkv_core::TransactionId;
use dadtkv_history::{Ending, Record};
use indexmap::{IndexMap, IndexSet};
use serde::Serialize;

use crate::calls::{self, Call, Outcome, Records};
use crate::contention::Contention;
use crate::explain::{Explanation, Pause};
use crate::fact::Line;
use crate::rows::{self, Rows};
use crate::series::{Clock, milliseconds};
use crate::spans::{self, Wait};
use crate::story::overlap;
use crate::words::{brief, number};
use crate::{Error, Fact, HISTORY_FILE, Run, limits, recording};

/// A place in [`Details::texts`]. Scripts repeat themselves, so most texts are used many times.
type Text = usize;

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Details {
    calls: Vec<Detail>,
    texts: IndexSet<String>,
    /// The style and the words of each kind of wait.
    waits: IndexSet<(&'static str, String)>,
    pauses: Vec<Listed>,
    pause_count: usize,
    #[serde(skip)]
    size_bytes: usize,
    #[serde(skip)]
    pub(crate) places: HashMap<TransactionId, usize>,
}

#[derive(Serialize)]
struct Detail {
    id: String,
    client: usize,
    from: f64,
    until: f64,
    outcome: Outcome,
    line: u64,
    #[serde(rename = "isStep", skip_serializing_if = "std::ops::Not::not")]
    is_step: bool,
    reads: Vec<Text>,
    writes: Vec<Text>,
    /// A place in [`Details::waits`], and all the time spent there. Empty if no step was recorded.
    spans: Vec<(usize, f64)>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    retries: Vec<Text>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cause: Option<Text>,
    #[serde(skip_serializing_if = "Option::is_none")]
    why: Option<Text>,
}

/// The longest of the calls that waited for one thing at one time, and how many others did.
#[derive(Serialize)]
struct Listed {
    call: usize,
    others: usize,
}

/// What the details of every call are made from.
struct Sources<'a> {
    run: &'a Run,
    clock: &'a Clock,
    records: Records,
    contention: Contention<'a>,
}

impl Details {
    pub(crate) fn of(
        run: &Run,
        folder: &Path,
        clock: &Clock,
        notes: &mut Vec<String>,
    ) -> Result<Details, Error> {
        let chosen = run.calls.choose(&run.story);
        let records = calls::records(&folder.join(HISTORY_FILE), &chosen)?;
        let mut steps = HashMap::<_, Vec<Line>>::from_iter(chosen.iter().map(|call| (call.id, Vec::new())));
        recording::read(&folder.join(recording::STEPS_FILE), |line| {
            match line.fact.transaction() {
            Some(id) => drop(steps.entry(id).and_modify(|steps| steps.push(line))),
            None => notes.push(format!(
                "The recording of steps reached its limit of {} after {:.0} s. Later transactions show no waits.",
                number(limits::STEPS),
                clock.at(line.at_ns) / 1000.0
            )),
        }
        })?;

        let slow = chosen.iter().filter(|call| call.length_ns() >= limits::SLOW_NS);
        let contention = Contention::new(&run.calls, slow.flat_map(|call| run.calls.keys_of(call)));
        let sources = Sources { run, clock, records, contention };
        let (mut details, mut paused) = (Details::default(), Vec::new());
        for &call in &chosen {
            let mut steps = steps.remove(&call.id).unwrap_or_default();
            steps.sort_by_key(|step| step.at_ns);
            let place = details.calls.len();
            paused.extend(details.add(&sources, call, &steps).map(|cause| (place, call, cause)));
            if details.size_bytes >= limits::CALL_BYTES {
                break;
            }
        }
        details.list(paused);
        notes.extend(details.account(run));
        Ok(details)
    }

    fn text(&mut self, text: String) -> Text {
        // An escape in the page has six bytes.
        let size_bytes = text.len() + 3 + 5 * text.matches(['<', '"', '\\']).count();
        let (place, is_new) = self.texts.insert_full(text);
        self.size_bytes += if is_new { size_bytes } else { 0 };
        place
    }

    fn rows(&mut self, rows: Rows) -> Vec<Text> {
        rows.shown().into_iter().map(|row| self.text(row)).collect()
    }

    /// Gives the cause, if the call is a pause.
    fn add(&mut self, sources: &Sources, call: &Call, steps: &[Line]) -> Option<String> {
        let Sources { run, clock, records, contention } = sources;
        let Some(Record::Call { transaction, .. }) = records.by_line.get(&call.line) else { return None };
        let ending = match call.end_line.and_then(|line| records.by_line.get(&line)) {
            Some(Record::End { ending, .. }) => Some(ending),
            _ => None,
        };
        let (mut tried, mut retries) = (Vec::new(), IndexMap::<String, usize>::new());
        let mut cause = match ending {
            None => Some("the run ended before it did".to_owned()),
            Some(Ending::Aborted(Some((cause, _)))) => Some(brief(cause)),
            Some(_) => None,
        };
        for step in steps {
            match &step.fact {
                Fact::Retry { tm, trouble, .. } => {
                    tried.push((tm.as_str(), trouble.as_str()));
                    *retries.entry(brief(format_args!("{tm} {trouble}"))).or_default() += 1;
                }
                Fact::Failed { cause: given, .. } => cause = Some(brief(given)),
                _ => {}
            }
        }
        let retries = retries
            .into_iter()
            .map(|(row, count)| if count > 1 { format!("{row}, {count} times") } else { row });

        let keys = Vec::from_iter(transaction.keys());
        let spans = if steps.is_empty() {
            Vec::new()
        } else {
            spans::of(&run.story, &keys, call.time.clone(), steps)
        };
        let client = &brief(&run.calls.clients[call.client]);
        let pause = Pause { story: &run.story, contention, call, client, keys, tried };
        let (why, shared) =
            pause.explain(&spans).map(|Explanation { sentence, cause }| (sentence, cause)).unzip();
        let mut totals = IndexMap::<Wait, u64>::new();
        spans
            .iter()
            .for_each(|span| *totals.entry(span.wait).or_default() += span.time.end - span.time.start);
        let mut wait_place = |wait: Wait| self.waits.insert_full(wait.describe(&run.story.cast)).0;

        let detail = Detail {
            spans: totals.into_iter().map(|(wait, ns)| (wait_place(wait), milliseconds(ns))).collect(),
            id: call.id.to_string(),
            client: call.client,
            from: clock.at(call.time.start),
            until: clock.at(call.time.end),
            outcome: call.outcome,
            line: call.line,
            is_step: call.is_step,
            reads: self.rows(rows::reads(
                transaction,
                ending,
                records.details.get(&call.id).and_then(Option::as_ref),
            )),
            writes: self.rows(rows::writes(transaction)),
            retries: self.rows(retries.collect()),
            cause: cause.map(|cause| self.text(cause)),
            why: why.map(|why| self.text(why)),
        };
        self.size_bytes += serde_json::to_vec(&detail).expect("it is plain data").len();
        self.places.insert(call.id, self.calls.len());
        self.calls.push(detail);
        shared
    }

    fn list(&mut self, mut paused: Vec<(usize, &Call, String)>) {
        paused.sort_by_key(|(_, call, _)| Reverse(call.length_ns()));
        let mut groups = Vec::<(Listed, &Call, String)>::new();
        for (place, call, cause) in paused {
            match groups
                .iter_mut()
                .find(|(_, longest, its)| overlap(&longest.time, &call.time) && *its == cause)
            {
                Some((listed, ..)) => listed.others += 1,
                None => groups.push((Listed { call: place, others: 0 }, call, cause)),
            }
        }
        self.pause_count = groups.len();
        groups.truncate(limits::PAUSES);
        groups.sort_by_key(|(_, call, _)| call.time.start);
        self.pauses = groups.into_iter().map(|(listed, ..)| listed).collect();
    }

    /// Says which calls were left out, if any were.
    fn account(&self, run: &Run) -> Option<String> {
        let is_kept = |call: &&Call| self.places.contains_key(&call.id);
        let (all, notable) = (run.calls.scripted(), run.calls.scripted().filter(|call| call.is_notable()));
        let [kept, count, notable_kept, notable_count] = [
            all.clone().filter(is_kept).count(),
            all.count(),
            notable.clone().filter(is_kept).count(),
            notable.count(),
        ];
        let which = match notable_kept == notable_count {
            true => format!("all {} (the limit is {})", number(notable_count), number(limits::NOTABLE_CALLS)),
            false => format!(
                "{} of the {}, failed ones first and then the slowest",
                number(notable_kept),
                number(notable_count)
            ),
        };
        (kept < count).then(|| {
            format!(
                "The timeline shows {} of {} transactions. Of those that failed or took {} ms or more, it keeps {which}. \
                 The others are an even sample. The verdict, the totals and the charts cover every transaction.",
                number(kept),
                number(count),
                limits::SLOW_NS / 1_000_000
            )
        })
    }
}
