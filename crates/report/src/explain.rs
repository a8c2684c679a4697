//! One sentence for a pause: its longest wait, and what the recording shows behind that.
//!
//! A colon gives a cause that the events prove. "While" gives only the faults that were in force.

use std::ops::Range;

use dadtkv_core::tm::Unavailable;
use dadtkv_core::{FenceCause, Key, majority};
use indexmap::IndexMap;

use crate::calls::Call;
use crate::contention::Contention;
use crate::fact::Server;
use crate::spans::{Span, Wait};
use crate::story::{Band, State, Story};
use crate::words::{and, brief, counted, duration};
use crate::{Cast, limits};

/// The most faults in one sentence.
const FAULTS: usize = 3;
const PER_SLOT: &str = "leases are decided only when a slot begins";
const UNEXPLAINED: &str = ". No scripted fault explains it, so a disk or a process was probably slow";

pub(crate) struct Explanation {
    pub(crate) sentence: String,
    /// The end of the sentence, which calls that waited for the same thing share.
    pub(crate) cause: String,
}

pub(crate) struct Pause<'a> {
    pub(crate) story: &'a Story,
    pub(crate) contention: &'a Contention<'a>,
    pub(crate) call: &'a Call,
    pub(crate) client: &'a str,
    pub(crate) keys: Vec<&'a Key>,
    /// The TMs at which the client's attempts failed, each with the trouble.
    pub(crate) tried: Vec<(&'a str, &'a str)>,
}

impl Band {
    /// What befell the band's server, if it is a scripted fault.
    pub(crate) fn fault(&self, cast: &Cast) -> Option<String> {
        let (who, slot) = (cast.name(self.who), self.slot);
        Some(match &self.state {
            State::Down(None) => format!("{who} crashed in slot {slot}"),
            State::Down(Some(point)) => format!("{who} died at {point} in slot {slot}"),
            State::Frozen => format!("{who} was frozen in slot {slot}"),
            State::Suspects(other) => format!("{who} suspected {other} in slot {slot}"),
            State::Link { to, loss_percent, delay_ms } => {
                let sent = format!(
                    "what {who} sent{}",
                    to.as_ref().map(|to| format!(" to {to}")).unwrap_or_default()
                );
                match (loss_percent, delay_ms) {
                    (100.., _) | (_, 0) => format!("{loss_percent}% of {sent} was lost in slot {slot}"),
                    (0, _) => format!("{sent} was {delay_ms} ms late in slot {slot}"),
                    _ => format!(
                        "{loss_percent}% of {sent} was lost and the rest {delay_ms} ms late in slot {slot}"
                    ),
                }
            }
            State::Leader | State::NoMajority | State::Sealing { .. } => return None,
        })
    }
}

impl Pause<'_> {
    /// Gives `None` for a call that was quick and met no seal.
    pub(crate) fn explain(&self, spans: &[Span]) -> Option<Explanation> {
        let is_slow = self.call.length_ns() >= limits::SLOW_NS;
        if spans.is_empty() {
            return is_slow.then(|| self.without_steps());
        }
        let sealed =
            spans.iter().find_map(|span| if let Wait::Seal(tm) = span.wait { Some(tm) } else { None });
        let mut totals = IndexMap::<Wait, (u64, Range<u64>)>::new();
        for Span { wait, time } in spans {
            let wait = if let Wait::Seal(tm) = *wait { Wait::Lease(tm) } else { *wait };
            let (total_ns, whole) = totals.entry(wait).or_insert((0, time.clone()));
            (*total_ns, whole.end) = (*total_ns + (time.end - time.start), time.end);
        }
        let (&wait, (total_ns, time)) = match is_slow {
            true => totals.iter().max_by_key(|(_, (total_ns, _))| *total_ns)?,
            false => totals.get_key_value(&Wait::Lease(sealed?))?,
        };
        let (waiter, object, cause) = self.account(wait, time.clone());
        let start = format!("{waiter} waited {} for {object}", duration(*total_ns));
        Some(
            match cause
                .strip_suffix(UNEXPLAINED)
                .and_then(|held| self.contended(&(start.clone() + held), time))
            {
                Some(explanation) => explanation,
                None => Explanation { sentence: format!("{start}{cause}."), cause },
            },
        )
    }

    fn without_steps(&self) -> Explanation {
        let start = format!("A transaction of {} took {}", self.client, duration(self.call.length_ns()));
        let cause = ". None of its steps is recorded, so the cause is unknown".to_owned();
        self.contended(&start, &self.call.time)
            .unwrap_or(Explanation { sentence: format!("{start}{cause}."), cause })
    }

    /// Ends the sentence with the contention during `time`, if there was any.
    fn contended(&self, start: &str, time: &Range<u64>) -> Option<Explanation> {
        let keys = &self.keys[..self.keys.len().min(limits::CALL_ROWS)];
        let (key, count) = self.contention.during(self.call.client, keys, time)?;
        let cause = format!("contended for {}", brief(key));
        Some(Explanation {
            sentence: format!("{start}, while {} {cause}.", counted(count as u64, "other client")),
            cause,
        })
    }

    /// Who waited, for what, and why.
    fn account(&self, wait: Wait, time: Range<u64>) -> (&str, String, String) {
        let cast = &self.story.cast;
        // A read across partitions goes by another id there, so its waits for leases are not seen.
        let of_partition = |tm, id, what: &str| {
            let (name, are_lms_stuck) = (cast.partition(id), self.lms(time.clone()).is_some());
            let concerns =
                |it| it == tm || cast.partition_of(it) == Some(name) || (are_lms_stuck && cast.is_lm(it));
            (tm, what.replace('_', &format!("partition {name}")), self.faults(time.clone(), concerns))
        };
        let (tm, object, cause) = match wait {
            Wait::Transit | Wait::Retry => return self.account_of_client(time),
            Wait::Lease(tm) | Wait::Seal(tm) => {
                let (key, cause) = self.lease(tm, time.clone());
                (tm, key.map_or("a lease".to_owned(), brief), cause)
            }
            Wait::Turn(tm) => {
                (tm, "its own turn".to_owned(), self.faults(time.clone(), |server| server == tm))
            }
            Wait::Holder(tm, holder) => {
                let object = format!("{} to run a transaction on keys that it held", cast.tm(holder));
                (tm, object, self.faults(time.clone(), |server| server == tm || server == holder.index()))
            }
            Wait::Majority(tm) => (
                tm,
                "a majority of TMs".to_owned(),
                self.faults(time.clone(), |it| cast.partition_of(it) == cast.partition_of(tm)),
            ),
            Wait::Intent(tm) => (
                tm,
                "another commit across partitions, which had its keys".to_owned(),
                self.faults(time.clone(), |_| true),
            ),
            Wait::Partition(tm, id) => of_partition(tm, id, "_"),
            Wait::Home(tm, id) => of_partition(tm, id, "_ to record a commit"),
            Wait::Vote(tm, id) => of_partition(tm, id, "the vote of _"),
        };
        // A TM that does nothing is not waiting for anything.
        let fills = |band: &&Band| band.time.start.saturating_sub(time.start) < (time.end - time.start) / 2;
        let halt = self.story.during(time.clone()).filter(fills).find(|it| {
            it.who == tm && it.is_out() && it.time.end.saturating_add(limits::SLOW_NS) >= time.end
        });
        match halt.and_then(|band| band.fault(cast)) {
            Some(fault) => {
                (self.client, format!("{}, which had its transaction", cast.name(tm)), format!(": {fault}"))
            }
            None => (cast.name(tm), object, cause),
        }
    }

    /// Like [`account`](Self::account), for the time that no TM has accounted for.
    fn account_of_client(&self, time: Range<u64>) -> (&str, String, String) {
        let (cast, claimed) = (&self.story.cast, Unavailable::Claimed.to_string());
        if 2 * self.tried.iter().filter(|(_, trouble)| trouble.starts_with(&claimed)).count()
            > self.tried.len()
        {
            let cause = ", which had claimed one of its keys".to_owned();
            return (self.client, "an older open transaction".to_owned(), cause);
        }
        let is_tried =
            |server| self.tried.is_empty() || self.tried.iter().any(|(tm, _)| *tm == cast.name(server));
        // A TM that is well turns clients away for the faults of others.
        let is_out = |(name, _): &(&str, _)| {
            self.story.during(time.clone()).any(|band| band.is_out() && cast.name(band.who) == *name)
        };
        let is_refused = !self.tried.iter().all(is_out);
        let cause = self.faults(time.clone(), |server| is_refused || is_tried(server));
        (self.client, "a TM that could answer".to_owned(), cause)
    }

    fn faults(&self, time: Range<u64>, concerns: impl Fn(Server) -> bool) -> String {
        let cast = &self.story.cast;
        let is_concerned = |band: &&Band| match &band.state {
            State::Suspects(other) | State::Link { to: Some(other), .. } => {
                concerns(band.who) && cast.find(other).is_some_and(&concerns)
            }
            _ => concerns(band.who),
        };
        let mut bands = Vec::from_iter(self.story.during(time.clone()).filter(is_concerned));
        bands.sort_by_key(|band| !band.is_out());
        let mut faults = Vec::from_iter(bands.iter().filter_map(|band| match band.state {
            State::Down(point) => {
                let how = point.map_or("crashed".to_owned(), |point| format!("died at {point}"));
                Some(format!("{} was down (it {how} in slot {})", cast.name(band.who), band.slot))
            }
            _ => band.fault(cast),
        }));
        let concerned =
            Vec::from_iter(cast.servers().enumerate().filter(|(it, _)| concerns(*it)).map(|(_, name)| name));
        let splits = self.story.splits.during(time).filter(|split| {
            let others = || concerned.iter().map(|name| name.as_str()).chain([self.client]);
            concerned.iter().any(|one| others().any(|other| split.separates(one, other)))
        });
        faults.splice(..0, splits.map(|split| split.describe()));
        if faults.len() > FAULTS {
            let more = faults.drain(FAULTS - 1..).count();
            faults.push(format!("{more} more faults were in force"));
        }
        match faults.is_empty() {
            true if cast.per_slot_epochs => format!(", in a run in which {PER_SLOT}"),
            true => UNEXPLAINED.to_owned(),
            false => format!(", while {}", and(faults)),
        }
    }

    /// The key that `tm` lacked, and why it took so long.
    fn lease(&self, tm: Server, time: Range<u64>) -> (Option<&Key>, String) {
        let story = self.story;
        let rank =
            |band: &&Band| (matches!(band.state, State::Sealing { is_sealed: true, .. }), band.who == tm);
        let seal = story.seals_for(tm, &self.keys, time.clone()).into_iter().max_by_key(rank);
        let is_sealed = |holder| {
            seal.is_some_and(|it| matches!(it.state, State::Sealing { log, .. } if log.tm.index() == holder))
        };
        let rivals = story.rivals(tm, &self.keys, &time).into_iter().rev();
        let rival = rivals.max_by_key(|(_, tenure)| (is_sealed(tenure.holder), tenure.time.end));
        let (key, holder) = rival.map(|(key, tenure)| (key, tenure.holder)).unzip();
        let own = story.cast.keys_at(tm, &self.keys);

        let per_slot = story.cast.per_slot_epochs.then(|| PER_SLOT.to_owned());
        let causes =
            seal.and_then(|seal| self.seal(seal)).into_iter().chain(self.lms(time.clone())).chain(per_slot);
        let cause = match (Vec::from_iter(causes).join("; "), holder) {
            (causes, _) if !causes.is_empty() => format!(": {causes}"),
            (_, holder) => {
                let held =
                    holder.map(|it| format!(", which {} held", story.cast.name(it))).unwrap_or_default();
                held + &self.faults(time, |it| it == tm || Some(it) == holder || story.cast.is_lm(it))
            }
        };
        (key.or(own.first().copied().filter(|first| own.iter().all(|key| key == first))), cause)
    }

    fn seal(&self, band: &Band) -> Option<String> {
        let State::Sealing { log, cause, is_sealed } = band.state else { return None };
        let (cast, writer) = (&self.story.cast, log.tm.index());
        let (sealer, name) = (cast.name(band.who), cast.name(writer));
        let sealed = if is_sealed { "sealed" } else { "tried to seal" };
        let moment = band.time.start.saturating_sub(limits::SLOW_NS)..band.time.start + 1;
        let split = self.story.splits.during(moment.clone()).find(|split| split.separates(sealer, name));
        let bands = self.story.during(moment);
        let is_cut = |it: &&Band| match &it.state {
            State::Link { to, .. } => [(writer, sealer), (band.who, name)]
                .iter()
                .any(|&(from, receiver)| it.who == from && to.as_ref().is_none_or(|to| to == receiver)),
            _ => false,
        };
        let silence = bands.clone().find(|it| it.who == writer && it.is_out()).or(bands.clone().find(is_cut));
        let fault = silence.and_then(|it| it.fault(cast)).or(split.map(|split| split.describe()));
        let reason = match (cause, fault) {
            (FenceCause::Own, _) => {
                return Some(format!("{sealer} had to seal its own last log before it could write"));
            }
            (FenceCause::Suspected, _) => {
                return Some(format!(
                    "{sealer} suspected {name} in slot {}, and {sealed} its log",
                    band.slot
                ));
            }
            (_, Some(fault)) if silence.is_some_and(Band::is_out) => fault,
            (_, Some(fault)) => return Some(format!("{fault}, and {sealer} {sealed} the log of {name}")),
            (FenceCause::Silent, None) => format!("{name} did not answer"),
            (_, None) => format!("{name} did not give it back"),
        };
        Some(format!("{reason}, and {sealer} {sealed} its log"))
    }

    /// What kept the LMs from deciding, if anything did.
    fn lms(&self, time: Range<u64>) -> Option<String> {
        let (story, cast) = (self.story, &self.story.cast);
        let out = story.during(time.clone()).filter(|band| cast.is_lm(band.who) && band.is_out());
        let are_out_at = |at_ns: u64| out.clone().filter(move |band| band.time.contains(&at_ns));
        let mut moments = out.clone().map(|band| band.time.start.max(time.start));
        if let Some(at_ns) =
            moments.find(|&it| are_out_at(it).count() + majority(cast.lms.len()) > cast.lms.len())
        {
            let faults = are_out_at(at_ns).filter_map(|band| band.fault(cast)).take(FAULTS);
            return Some(format!("{}, which left the lease managers no majority", and(faults.collect())));
        }
        let leaders = story.bands.iter().filter(|band| band.state == State::Leader);
        let new = leaders.clone().find(|band| time.contains(&band.time.start))?;
        let old = leaders.take_while(|band| band.time.start < new.time.start).last();
        let fault =
            out.clone().find(|band| Some(band.who) == old.map(|it| it.who)).and_then(|band| band.fault(cast));
        let name = cast.name(new.who);
        Some(match fault {
            Some(fault) => format!("the leader {fault}, and the lease managers elected {name}"),
            None => format!("the lease managers were electing {name} as their leader"),
        })
    }
}
