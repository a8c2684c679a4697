//! The `L` lines: what is lost or late between two servers during a slot.

use std::collections::BTreeMap;
use std::time::Duration;

use super::schedule::Reader;
use crate::cursor::{self, Cursor, Token};
use crate::limits;
use crate::lines::Line;
use crate::problem::{Flaw, quoted};

const LINK_FORM: &str = "give the slot, the sender, the receiver, the percentage that is lost and the delay \
                         in milliseconds: `L 5 TM1 TM2 30 50`; `*` is any server";

/// One line. An end that is `None` is any server.
#[derive(Clone, Debug)]
pub(crate) struct LinkLine {
    pub(crate) from: Option<usize>,
    pub(crate) to: Option<usize>,
    pub(crate) loss_percent: u8,
    pub(crate) delay: Duration,
}

pub(super) fn read(reader: &mut Reader) -> BTreeMap<u32, Vec<LinkLine>> {
    let mut slots = BTreeMap::<_, Vec<_>>::new();
    for (line, slot, link) in
        reader.each('L', LINK_FORM, |reader, line, _, cursor| parse(reader, line, cursor))
    {
        let links = slots.entry(slot).or_default();
        if links.len() == limits::LINK_FAULTS && reader.is_first_error(line) {
            let cause = format!("slot {slot} has more than the limit of {} `L` lines", limits::LINK_FAULTS);
            reader.findings.error(line, cursor::whole(&line.text).flaw(cause));
        }
        links.push(link);
    }
    slots
}

fn parse(reader: &mut Reader, line: &Line, cursor: &mut Cursor) -> Result<Option<LinkLine>, Flaw> {
    let (sender, receiver) = (cursor.word("the sender", &[])?, cursor.word("the receiver", &[])?);
    let loss_percent = cursor.word("the loss in percent", &['%'])?.integer("the loss in percent", 0..=100)?;
    cursor.eat('%');
    let delay = cursor.duration("the delay in milliseconds", 0)?;
    cursor.end()?;
    let mut end = |name: Token| match name.text {
        "*" => Some(None),
        _ => reader.server(line, name, name.text).map(Some),
    };
    let (Some(from), Some(to)) = (end(sender), end(receiver)) else { return Ok(None) };
    if from.is_some() && from == to {
        let cause = format!("{} has no link to itself, so the line is ignored", quoted(sender.text));
        reader.findings.warning(line, receiver.flaw(cause));
        return Ok(None);
    }
    Ok(Some(LinkLine { from, to, loss_percent, delay }))
}
