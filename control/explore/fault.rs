//! One fault of a schedule, as lines of a configuration.

use std::ops::RangeInclusive;

use dadtkv_core::tm::CrashPoint;

#[derive(Clone, Debug)]
pub(super) struct Fault {
    pub(super) slots: RangeInclusive<u32>,
    pub(super) kind: Kind,
}

#[derive(Clone, Debug)]
pub(super) enum Kind {
    /// These servers lose their power together, and start again afterwards.
    Crash(Vec<String>),
    Freeze(String),
    /// The first server suspects the second.
    Suspicion(String, String),
    Split([Vec<String>; 2]),
    /// Either end may be `*`.
    Link {
        from: String,
        to: String,
        loss_percent: u8,
        delay_ms: u32,
    },
    /// The TM dies at the point, if it gets there, and starts again with the next slot.
    CrashPoint(String, CrashPoint),
}

fn spelled(slots: RangeInclusive<u32>) -> String {
    match slots.into_inner() {
        (first, last) if first == last => first.to_string(),
        (first, last) => format!("{first}-{last}"),
    }
}

/// Each list that lacks one of `names`, unless that is the only one.
fn shorter(names: &[String]) -> impl Iterator<Item = Vec<String>> {
    (0..names.len()).filter(|_| names.len() > 1).map(|place| [&names[..place], &names[place + 1..]].concat())
}

impl Fault {
    /// The fault's lines in a configuration of `slot_count` slots.
    pub(super) fn lines(&self, slot_count: u32) -> String {
        let (slots, after) = (spelled(self.slots.clone()), self.slots.end() + 1);
        let states = |names: &[String], state| {
            Vec::from_iter(names.iter().map(|name| format!("{name}={state}"))).join(" ")
        };
        let restart = |slots: RangeInclusive<u32>, names: &[String]| match after <= slot_count {
            true => format!("F {} {}\n", spelled(slots), states(names, 'N')),
            false => String::new(),
        };
        match &self.kind {
            Kind::Crash(names) => {
                format!("F {slots} {}\n{}", states(names, 'C'), restart(after..=after, names))
            }
            Kind::Freeze(name) => format!("F {slots} {name}=P\n"),
            Kind::Suspicion(who, whom) => format!("F {slots} ({who},{whom})\n"),
            Kind::Split([one, other]) => format!("N {slots} {} | {}\n", one.join(" "), other.join(" ")),
            Kind::Link { from, to, loss_percent, delay_ms } => {
                format!("L {slots} {from} {to} {loss_percent} {delay_ms}\n")
            }
            Kind::CrashPoint(name, point) => {
                format!(
                    "X {slots} {name} {point}\n{}",
                    restart(after..=slot_count, std::slice::from_ref(name))
                )
            }
        }
    }

    /// The faults that are one step smaller: a slot shorter, or with one name or one effect less.
    pub(super) fn smaller(&self) -> Vec<Fault> {
        let (first, last) = self.slots.clone().into_inner();
        let briefer = [first..=last - 1, first + 1..=last].into_iter().filter(|slots| !slots.is_empty());
        let kinds = match &self.kind {
            Kind::Crash(names) => shorter(names).map(Kind::Crash).collect(),
            Kind::Split([one, other]) => {
                let firsts = shorter(one).map(|one| [one, other.clone()]);
                firsts.chain(shorter(other).map(|other| [one.clone(), other])).map(Kind::Split).collect()
            }
            &Kind::Link { ref from, ref to, loss_percent: loss @ 1.., delay_ms: delay @ 1.. } => {
                let link = |(loss_percent, delay_ms)| Kind::Link {
                    from: from.clone(),
                    to: to.clone(),
                    loss_percent,
                    delay_ms,
                };
                [(loss, 0), (0, delay)].map(link).into()
            }
            _ => Vec::new(),
        };
        let narrower = kinds.into_iter().map(|kind| Fault { slots: self.slots.clone(), kind });
        briefer.map(|slots| Fault { slots, kind: self.kind.clone() }).chain(narrower).collect()
    }
}
