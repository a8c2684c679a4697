//! The `X` lines: the step of the protocol at which a TM is to die.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use dadtkv_core::tm::CrashPoint;

use super::schedule::Reader;
use crate::cluster::Tier;
use crate::cursor::{self, Cursor};
use crate::lines::Line;
use crate::problem::{Flaw, quoted};

/// One line.
#[derive(Clone, Debug)]
pub(crate) struct CrashLine {
    pub(crate) server: usize,
    pub(crate) point: CrashPoint,
    line: usize,
}

pub(super) fn read(reader: &mut Reader) -> BTreeMap<u32, Vec<CrashLine>> {
    let points = CrashPoint::ALL.iter().map(|point| point.name()).collect::<Vec<_>>().join(", ");
    let form = format!("give the slot, a TM and a point: `X 6 TM1 before-reply`; the points are {points}");
    let mut slots = BTreeMap::<_, Vec<CrashLine>>::new();
    for (line, slot, crash) in reader.each('X', &form, parse) {
        let (crashes, whole) = (slots.entry(slot).or_default(), cursor::whole(&line.text));
        match crashes.iter().find(|earlier| earlier.server == crash.server) {
            None => crashes.push(crash),
            Some(earlier) if earlier.point == crash.point => {
                let cause = format!("line {} already gives the same crash point", earlier.line);
                reader.findings.warning(line, whole.flaw(cause));
            }
            Some(CrashLine { line: first, .. }) => {
                let cause = format!("line {first} already gives this TM another crash point in slot {slot}");
                reader
                    .findings
                    .error(line, whole.flaw(cause).help("keep one `X` line for a TM in each slot"));
            }
        }
    }
    slots
}

fn parse(
    reader: &mut Reader,
    line: &Line,
    slots: &RangeInclusive<u32>,
    cursor: &mut Cursor,
) -> Result<Option<CrashLine>, Flaw> {
    if slots.start() != slots.end() {
        let cause =
            "an `X` line takes one slot and no range, since its point stays armed until it is reached";
        return Err(cursor::whole(&line.text).flaw(cause));
    }
    let (name, written) = (cursor.word("a TM", &[])?, cursor.word("a crash point", &[])?);
    let spelling = written.text.to_ascii_lowercase().replace(['_', '–'], "-");
    let Some(&point) = CrashPoint::ALL.iter().find(|point| point.name() == spelling) else {
        return Err(written.flaw(format!("{} is not a crash point", quoted(written.text))));
    };
    cursor.end()?;
    let Some(server) = reader.server(line, name, name.text) else { return Ok(None) };
    if reader.processes.tier(server) == Tier::Lm {
        let flaw = name.flaw(format!("{} is an LM, and only TMs have crash points", quoted(name.text)));
        reader.findings.error(line, flaw.help("the state `C` of an `F` line kills an LM"));
        return Ok(None);
    }
    let partitions = &reader.processes.partitions;
    if point.needs_partitions() && partitions.values().all(|it| Some(it) == partitions.get(&server)) {
        let cause = format!("only a commit across partitions gets to {point}, and there is one partition");
        reader.findings.warning(line, written.flaw(cause));
    }
    Ok(Some(CrashLine { server, point, line: line.number }))
}
