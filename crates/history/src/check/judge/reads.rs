//! Reads and scans.
//!
//! An item is placed by its own version, and then held against the `as_of` that the transaction reported.
//! So a read that is wrong still takes part in the cycle that names its anomaly, and a history with no
//! `as_of` can be judged.

use dadtkv_core::{KeyRange, Version};

use super::{Judge, Via};
use crate::check::explain::key_text;
use crate::check::timeline::View;
use crate::history::Found;
use crate::text::printable;
use crate::{ViolationKind, limits};

impl Judge<'_, '_> {
    pub(super) fn test_reads(&mut self, results: &[Option<Found>], as_of: Option<Version>) {
        for (&key, result) in self.history.reads[self.call.reads.range()].iter().zip(results) {
            match result {
                Some(found) => self.test_item(key, found, as_of, Via::Key),
                None => self.test_absence(key, as_of, Via::Key),
            }
        }
    }

    pub(super) fn test_scan(
        &mut self,
        range: Option<&KeyRange>,
        scanned: &[(u32, Found)],
        as_of: Option<Version>,
    ) {
        let (history, mut last) = (self.history, None);
        let is_stray = |(key, _): &&(u32, Found)| {
            let key = &history.keys[*key as usize];
            last.replace(key) >= Some(key) || !range.is_some_and(|range| range.includes(key))
        };
        if let Some(&(stray, _)) = scanned.iter().find(is_stray) {
            return self.report(ViolationKind::MalformedScan, None, || {
                let key = key_text(history, stray);
                match range {
                    Some(range) => {
                        format!("scanned {}, and found {key} out of range or out of order", printable(range))
                    }
                    None => format!("scanned nothing, and found {key}"),
                }
            });
        }
        let Some(range) = range else { return };
        let ((others, mut left_out), places) =
            (self.keys_to_scan(range, as_of), &self.ranges().sorted.places);
        for (key, found) in scanned {
            self.test_item(*key, found, as_of, Via::Range);
            left_out -= u64::from(as_of.is_none() && self.timelines.may_be_deleted(*key, u64::MAX));
        }
        self.verdict.unverified += left_out;
        let (mut items, before) =
            (scanned.iter().map(|(key, _)| places[*key as usize]).peekable(), self.verdict.violation_count);
        for key in others {
            while items.next_if(|&place| place < places[key as usize]).is_some() {}
            if items.peek() != Some(&places[key as usize]) {
                self.test_absence(key, as_of, Via::Range);
            }
            // Each of many scans may miss each of many keys.
            if self.verdict.violation_count > before && self.verdict.violations.len() == limits::VIOLATIONS {
                break;
            }
        }
    }

    /// No unseen write excuses anything here: the item would have named it.
    fn test_item(&mut self, key: u32, found: &Found, as_of: Option<Version>, via: Via) {
        let view = self.view(key, found.version);
        self.link(&view, via);
        let Some(as_of) = as_of else { return };
        if let Some(last) = view.last.filter(|last| as_of < last.version) {
            self.report_misplaced(as_of, last, "saw", "");
        } else if let Some(next) = view.next.filter(|next| next.version <= as_of) {
            let view = self.view(key, as_of);
            match via == Via::Range && view.replayed_version().is_none() {
                true => self.report_phantom(&view, as_of, "found"),
                false => self.report_misplaced(as_of, next, "missed", ""),
            }
        } else {
            self.test_nothing_intruded(&view, as_of);
        }
    }

    fn test_absence(&mut self, key: u32, as_of: Option<Version>, via: Via) {
        let may_be_deleted = self.timelines.may_be_deleted(key, self.place.ran_by_ns);
        let Some(as_of) = as_of else {
            return match may_be_deleted {
                true => self.verdict.unverified += 1,
                false => self.link(&self.view(key, Version(0)), via),
            };
        };
        let view = self.view(key, as_of);
        let is_wrong = self.is_wrong(view.fit(|state| state.versions().is_none()));
        match (view.last.filter(|_| is_wrong), via) {
            (None, _) => {
                self.link(&view, via);
                self.test_nothing_intruded(&view, as_of);
            }
            (Some(_), Via::Range) => self.report_phantom(&view, as_of, "did not find"),
            (Some(last), Via::Key) => {
                self.report_misplaced(as_of, last, "missed", "");
                if !may_be_deleted {
                    self.link(&self.view(key, Version(0)), via);
                }
            }
        }
    }

    fn report_phantom(&mut self, view: &View<'_>, as_of: Version, verb: &str) {
        let history = self.history;
        self.report(ViolationKind::Phantom, Some(view), || {
            format!("scanned as of version {as_of} and {verb} {}", key_text(history, view.key))
        });
    }
}
