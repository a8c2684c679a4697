//! Turns facts, which are instants, into what held from when to when.

use std::collections::BTreeMap;
use std::ops::Range;

use dadtkv_core::tm::CrashPoint;
use dadtkv_core::{Event, FenceCause, Generation, Key, KeyRange, LogId};

use crate::fact::{Line, Server};
use crate::ranges::RangeTenures;
use crate::splits::Splits;
use crate::{Cast, Conclusion, Fact};

/// The end of what has not ended.
pub(crate) const OPEN: u64 = u64::MAX;

pub(crate) fn overlap(one: &Range<u64>, other: &Range<u64>) -> bool {
    one.start < other.end && other.start < one.end
}

/// A time in which a server was in some state.
#[derive(Debug)]
pub(crate) struct Band {
    pub(crate) who: Server,
    pub(crate) state: State,
    pub(crate) time: Range<u64>,
    /// The slot in which the band began.
    pub(crate) slot: u32,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum State {
    Down(Option<CrashPoint>),
    Frozen,
    Suspects(String),
    Link { to: Option<String>, loss_percent: u8, delay_ms: u64 },
    Leader,
    NoMajority,
    Sealing { log: LogId, cause: FenceCause, is_sealed: bool },
}

impl Band {
    /// Whether the band's server does nothing.
    pub(crate) fn is_out(&self) -> bool {
        matches!(self.state, State::Down(_) | State::Frozen)
    }
}

/// A time in which a TM had the lease on a key, or on a range.
#[derive(Debug)]
pub(crate) struct Tenure {
    pub(crate) holder: Server,
    pub(crate) time: Range<u64>,
    generation: Generation,
}

impl Tenure {
    /// Whether the end of `log` ends this lease.
    pub(crate) fn is_ended_with(&self, log: LogId) -> bool {
        self.holder == log.tm.index() && self.generation <= log.generation
    }
}

#[derive(Debug, Default)]
pub(crate) struct Story {
    pub(crate) cast: Cast,
    /// When each slot began.
    pub(crate) slots: Vec<(u32, u64)>,
    /// The bands, in the order of their beginnings.
    pub(crate) bands: Vec<Band>,
    pub(crate) marks: Vec<(u64, Server, Event)>,
    pub(crate) splits: Splits,
    pub(crate) tenures: BTreeMap<Key, Vec<Tenure>>,
    pub(crate) range_tenures: RangeTenures,
    pub(crate) lost_count: u64,
    /// The grants that had more keys than their events name.
    pub(crate) large_grant_count: u64,
    pub(crate) full_at_ns: Option<u64>,
    /// The end of the slots, or else the time of the last fact.
    pub(crate) last_ns: u64,
    pub(crate) conclusion: Option<Conclusion>,
    /// The facts that go straight to the verdict: expectations, warnings, and how the run was simulated.
    pub(crate) remarks: Vec<Fact>,
    /// The places of the bands that have not ended.
    open: Vec<usize>,
    generations: BTreeMap<Server, Generation>,
}

impl Story {
    pub(crate) fn new(cast: Cast, mut lines: Vec<Line>) -> Story {
        lines.sort_by_key(|line| line.at_ns);
        let last = lines.iter().find(|line| line.fact == Fact::Lifted).or(lines.last());
        let mut story = Story { cast, last_ns: last.map_or(0, |line| line.at_ns), ..Story::default() };
        for Line { at_ns, who, fact } in lines {
            match story.cast.find(&who) {
                Some(who) => story.take_of_server(at_ns, who, fact),
                None => story.take_of_run(at_ns, fact),
            }
        }
        story
    }

    fn slot(&self) -> u32 {
        self.slots.last().map_or(0, |&(slot, _)| slot)
    }

    fn begin(&mut self, at_ns: u64, who: Server, state: State) {
        let slot = self.slot();
        self.open.push(self.bands.len());
        self.bands.push(Band { who, state, time: at_ns..OPEN, slot });
    }

    fn end(&mut self, at_ns: u64, mut ends: impl FnMut(&mut Band) -> bool) {
        let ended = Vec::from_iter(self.open.extract_if(.., |&mut place| ends(&mut self.bands[place])));
        ended.into_iter().for_each(|place| self.bands[place].time.end = at_ns);
    }

    fn take_of_run(&mut self, at_ns: u64, fact: Fact) {
        let is_of_slot = |band: &mut Band| matches!(band.state, State::Suspects(_) | State::Link { .. });
        match fact {
            Fact::Slot(slot) => {
                self.end(at_ns, is_of_slot);
                self.splits.end(at_ns, self.slot());
                self.slots.push((slot, at_ns));
            }
            Fact::Lifted => {
                self.end(at_ns, |band| is_of_slot(band) || band.state == State::Frozen);
                self.splits.end(at_ns, self.slot());
            }
            Fact::Split(groups) => self.splits.begin(at_ns, self.slot(), groups),
            Fact::Simulated { .. } | Fact::Expectation { .. } | Fact::Warning(_) => self.remarks.push(fact),
            Fact::Full => self.full_at_ns = Some(at_ns),
            Fact::Ended(conclusion) => self.conclusion = Some(conclusion),
            _ => {}
        }
    }

    fn take_of_server(&mut self, at_ns: u64, who: Server, fact: Fact) {
        match fact {
            Fact::Crashed(point) => {
                self.end(at_ns, |band| band.who == who);
                self.begin(at_ns, who, State::Down(point));
            }
            Fact::Restarted => {
                self.end(at_ns, |band| band.who == who && matches!(band.state, State::Down(_)))
            }
            Fact::Frozen => self.begin(at_ns, who, State::Frozen),
            Fact::Resumed => self.end(at_ns, |band| band.who == who && band.state == State::Frozen),
            Fact::Suspects(other) => self.begin(at_ns, who, State::Suspects(other)),
            Fact::LinkFault { to, loss_percent, delay_ms } => {
                self.begin(at_ns, who, State::Link { to, loss_percent, delay_ms });
            }
            Fact::Lost(count) => self.lost_count = self.lost_count.saturating_add(count),
            Fact::Event(event) => self.take_event(at_ns, who, event),
            _ => {}
        }
    }

    fn take_event(&mut self, at_ns: u64, who: Server, event: Event) {
        match event {
            Event::Granted { keys, key_count } => {
                self.large_grant_count += u64::from(key_count > keys.len());
                return keys.into_iter().for_each(|key| self.grant(at_ns, who, key));
            }
            Event::Released { keys } => {
                for key in keys {
                    let last = self.tenures.get_mut(&key).and_then(|tenures| tenures.last_mut());
                    last.filter(|it| it.holder == who)
                        .into_iter()
                        .for_each(|it| it.time.end = it.time.end.min(at_ns));
                }
                return;
            }
            Event::GrantedRange { range } => {
                let generation = self.generations.get(&who).copied().unwrap_or_default();
                self.end_key_leases(at_ns, who, &range);
                return self
                    .range_tenures
                    .grant(range, Tenure { holder: who, time: at_ns..OPEN, generation });
            }
            Event::ReleasedRange { range } => {
                self.end_key_leases(at_ns, who, &range);
                return self.range_tenures.release(at_ns, who, &range);
            }
            Event::MajorityLost => return self.begin(at_ns, who, State::NoMajority),
            Event::MajorityRegained => {
                return self.end(at_ns, |it| it.who == who && it.state == State::NoMajority);
            }
            Event::Elected => {
                self.end(at_ns, |band| band.state == State::Leader);
                return self.begin(at_ns, who, State::Leader);
            }
            Event::Opened { log } => drop(self.generations.insert(who, log.generation)),
            Event::Fencing { log, cause } => {
                self.begin(at_ns, who, State::Sealing { log, cause, is_sealed: false })
            }
            Event::Sealed { log: sealed } => {
                self.end(at_ns, |band| match &mut band.state {
                    State::Sealing { log, is_sealed, .. } if *log == sealed && band.who == who => {
                        *is_sealed = true;
                        true
                    }
                    _ => false,
                });
                self.free(at_ns, sealed);
            }
            Event::Fenced { log } => self.free(at_ns, log),
            _ if event.needs_tracing() => return,
            _ => {}
        }
        self.marks.push((at_ns, who, event));
    }

    fn grant(&mut self, at_ns: u64, holder: Server, key: Key) {
        let generation = self.generations.get(&holder).copied().unwrap_or_default();
        let tenures = self.tenures.entry(key).or_default();
        match tenures.last_mut().filter(|last| last.time.end == OPEN) {
            // A request names all the keys of its transaction, held or not.
            Some(last) if (last.holder, last.generation) == (holder, generation) => return,
            Some(last) => last.time.end = at_ns,
            None => {}
        }
        tenures.push(Tenure { holder, time: at_ns..OPEN, generation });
    }

    fn end_key_leases(&mut self, at_ns: u64, holder: Server, range: &KeyRange) {
        let lasts = self.tenures.range_mut(range.clone()).filter_map(|(_, tenures)| tenures.last_mut());
        lasts.filter(|it| it.holder == holder).for_each(|it| it.time.end = it.time.end.min(at_ns));
    }

    /// A crash frees nothing: a dead TM holds its keys until its log is sealed.
    fn free(&mut self, at_ns: u64, log: LogId) {
        let lasts = self.tenures.values_mut().filter_map(|tenures| tenures.last_mut());
        for last in lasts.filter(|it| it.is_ended_with(log)) {
            last.time.end = last.time.end.min(at_ns);
        }
        self.range_tenures.free(at_ns, log);
    }

    pub(crate) fn during(&self, time: Range<u64>) -> impl Iterator<Item = &Band> + Clone {
        let begun = self.bands.partition_point(|band| band.time.start < time.end);
        self.bands[..begun].iter().filter(move |band| overlap(&band.time, &time))
    }

    /// The leases on `keys` that others in the partition of `tm` had during `time`.
    pub(crate) fn rivals<'a>(
        &self,
        tm: Server,
        keys: &[&'a Key],
        time: &Range<u64>,
    ) -> Vec<(&'a Key, &Tenure)> {
        let mut rivals = Vec::new();
        for key in self.cast.keys_at(tm, keys) {
            let tenures = self.tenures.get(key).map_or(&[][..], Vec::as_slice);
            let begun = &tenures[..tenures.partition_point(|it| it.time.start < time.end)];
            let during = begun.iter().rev().take_while(|it| overlap(&it.time, time));
            let is_near = |it: &&Tenure| self.cast.partition_of(it.holder) == self.cast.partition_of(tm);
            let during = during.chain(self.range_tenures.of_key(key, time).filter(is_near));
            rivals.extend(during.filter(|it| it.holder != tm).map(|tenure| (key, tenure)));
        }
        rivals
    }

    /// The seals that `tm` needed, while it waited for `keys` during `time`.
    pub(crate) fn seals_for(&self, tm: Server, keys: &[&Key], time: Range<u64>) -> Vec<&Band> {
        let holders = Vec::from_iter(self.rivals(tm, keys, &time).iter().map(|(_, tenure)| tenure.holder));
        let is_needed = |band: &&Band| match band.state {
            State::Sealing { cause: FenceCause::Own, .. } => band.who == tm,
            // A TM can be in the way with no lease to show for it: ahead in the queue, or dead before it heard
            // of its grant.
            State::Sealing { .. } if holders.is_empty() => band.who == tm && !self.cast.per_slot_epochs,
            State::Sealing { log, .. } => holders.contains(&log.tm.index()),
            _ => false,
        };
        // A writer that runs may give a lease back before the seal of its log is done. That seal then freed nothing.
        let granted_ns = self.granted_at(tm, keys, &time);
        let is_overtaken = |band: &Band| {
            let State::Sealing { log, .. } = band.state else { return false };
            let is_writer_out =
                || self.during(time.clone()).any(|it| it.who == log.tm.index() && it.is_out());
            granted_ns.is_some_and(|at_ns| at_ns < band.time.end) && !is_writer_out()
        };
        self.during(time.clone()).filter(is_needed).filter(|band| !is_overtaken(band)).collect()
    }

    /// When `tm` last got the lease on one of `keys`, up to the end of `time`.
    fn granted_at(&self, tm: Server, keys: &[&Key], time: &Range<u64>) -> Option<u64> {
        let granted = keys.iter().filter_map(|key| {
            let tenures = self.tenures.get(*key)?;
            let last = tenures[..tenures.partition_point(|it| it.time.start <= time.end)].last()?;
            (last.holder == tm && last.time.start >= time.start).then_some(last.time.start)
        });
        granted.max()
    }
}
