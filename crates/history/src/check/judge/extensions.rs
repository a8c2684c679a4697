//! Pages, counts, the number of keys that range deletes removed, and the reads that came with an abort.

use dadtkv_core::{AbortCause, KeyRange, Projection, Query, Summary, Version};

use super::Judge;
use super::conditions::fit_count;
use crate::ViolationKind;
use crate::check::timeline::Fit;
use crate::extensions::FoundPage;
use crate::history::Fate;
use crate::text::printable;

impl Judge<'_, '_> {
    /// A result that was asked for and not recorded counts as unverified.
    pub(super) fn test_details(&mut self) {
        let history = self.history;
        let Some(asked) = history.extended.get(&self.index) else { return };
        let results = history.details.get(&self.index);
        match self.call.fate {
            Fate::Committed { as_of, .. } => {
                match (&asked.query, results.and_then(|it| it.page.as_ref())) {
                    (Some(query), Some(page)) => self.test_page(query, page, as_of),
                    (query, _) => self.verdict.unverified += u64::from(query.is_some()),
                }
                match results.and_then(|it| it.deleted).zip(self.place.as_of) {
                    Some((deleted, as_of)) => self.test_deleted(&asked.range_deletes, deleted, as_of),
                    None => self.verdict.unverified += u64::from(!asked.range_deletes.is_empty()),
                }
            }
            Fate::Aborted { cause, as_of } => match results.and_then(|it| it.reads_at_abort) {
                Some(reads) => self.test_reads(&history.results[reads.range()], as_of),
                None => {
                    self.verdict.unverified += u64::from(
                        asked.reads_on_abort
                            && !matches!(history.causes[cause as usize], AbortCause::ResultTooLarge { .. }),
                    )
                }
            },
            Fate::NeverRan | Fate::Unknown => {}
        }
    }

    fn test_page(&mut self, query: &Query, page: &FoundPage, as_of: Option<Version>) {
        let mut items = self.history.scanned[page.items.range()].to_vec();
        let last = items.last().map(|&(key, _)| &self.history.keys[key as usize]);
        let ends_well = match last {
            _ if query.projection == Projection::Count => last.is_none() && page.covered == query.range,
            _ if query.limit.is_some_and(|limit| items.len() as u64 > limit) => false,
            _ if page.covered == query.range => true,
            None => query.limit == Some(0) && page.covered.is_empty(),
            Some(last) if !query.range.includes(last) => false,
            Some(last) if query.is_reverse => {
                page.covered == KeyRange::new(last.clone(), query.range.end().cloned())
            }
            Some(last) => {
                page.covered == KeyRange::between(query.range.start(), format!("{}\0", last.as_str()))
            }
        };
        if !ends_well {
            return self.report(ViolationKind::MalformedScan, None, || {
                let (range, covered, count) =
                    (printable(&query.range), printable(&page.covered), items.len());
                format!("asked for a page of {range}, and got one of {count} keys that covers {covered}")
            });
        }
        if query.projection != Projection::Count {
            if query.is_reverse {
                items.reverse();
            }
            self.test_scan(Some(&page.covered), &items, as_of);
            if items.iter().map(|(_, found)| found.version).collect::<Summary>() != page.summary {
                self.report(ViolationKind::MalformedScan, None, || {
                    "got a page whose summary is not that of its keys".into()
                });
            }
        } else if let Some(as_of) = as_of {
            let did = || format!("counted {} as of version {as_of}", printable(&page.covered));
            self.test_range(&page.covered, page.summary, true, as_of, ViolationKind::Phantom, did);
        } else {
            self.verdict.unverified += 1;
        }
    }

    fn test_deleted(&mut self, ranges: &[KeyRange], deleted: u64, as_of: Version) {
        let (facts, views): (Vec<_>, Vec<_>) =
            ranges.iter().map(|range| self.observe_range(range, as_of)).unzip();
        let (certain, views) = (facts.iter().map(|it| it.certain.count).sum(), views.concat());
        if self.is_wrong(deleted.checked_sub(certain).map_or(Fit::Wrong, |others| fit_count(&views, others)))
        {
            self.report(ViolationKind::Phantom, None, || {
                let count = certain + views.iter().filter(|view| view.replayed_version().is_some()).count() as u64;
                format!("counted {deleted} as deleted as of version {as_of}, when the keys in its ranges numbered {count}")
            });
        }
    }
}
