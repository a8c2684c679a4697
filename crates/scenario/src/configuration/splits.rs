//! The `N` lines: the groups of servers and clients between which nothing passes during a slot.

use std::collections::BTreeMap;

use super::processes::Role;
use super::schedule::{Reader, listed};
use crate::cursor::{self, Cursor, Token};
use crate::limits;
use crate::lines::Line;
use crate::problem::{Flaw, quoted};
use crate::slot::Split;

const SPLIT_FORM: &str = "give the slots, and then groups of servers and clients with `|` between them: \
                          `N 2-4 TM1 LM1 c1 | TM2 TM3 LM2 LM3`";

pub(super) fn read(reader: &mut Reader) -> BTreeMap<u32, Vec<Split>> {
    let mut slots = BTreeMap::<_, Vec<_>>::new();
    for (line, slot, split) in
        reader.each('N', SPLIT_FORM, |reader, line, _, cursor| parse(reader, line, cursor))
    {
        let splits = slots.entry(slot).or_default();
        if splits.len() < limits::SPLITS {
            splits.extend((!splits.contains(&split)).then_some(split));
        } else if reader.is_first_error(line) {
            let cause = format!("slot {slot} has more than the limit of {} `N` lines", limits::SPLITS);
            reader.findings.error(line, cursor::whole(&line.text).flaw(cause));
        }
    }
    slots
}

fn parse(reader: &mut Reader, line: &Line, cursor: &mut Cursor) -> Result<Option<Split>, Flaw> {
    let (mut groups, mut places, mut is_whole) = (vec![Vec::new()], BTreeMap::new(), true);
    loop {
        let (name, group) = (cursor.word("a server or a client", &['|', ','])?, groups.len() - 1);
        match process(reader, line, name).map(|role| (role, places.insert(role, group))) {
            None => is_whole = false,
            Some((role, None)) => groups[group].push(reader.processes.name(role).to_owned()),
            Some((_, Some(earlier))) if earlier == group => {}
            Some(_) => return Err(name.flaw(format!("{} is in two groups of the split", quoted(name.text)))),
        }
        cursor.eat(',');
        if cursor.eat('|') {
            groups.push(Vec::new());
        } else if cursor.peek().is_none() {
            break;
        }
    }
    if groups.len() == 1 {
        return Err(cursor.expected("`|` and a second group"));
    }
    if is_whole && places.keys().all(|role| matches!(role, Role::Client(_))) {
        let flaw = cursor::whole(&line.text).flaw("the split names no server, so it has no effect");
        reader.findings.warning(line, flaw);
    }
    Ok(is_whole.then(|| Split::new(groups)))
}

fn process(reader: &mut Reader, line: &Line, name: Token) -> Option<Role> {
    let role = reader.processes.role(name.text);
    if role.is_none() {
        // If the processes are in doubt, an error has already said why.
        let names = reader.processes.server_names()?.chain(reader.processes.client_names.iter().copied());
        let flaw = name.flaw(format!("there is no server or client named {}", quoted(name.text)));
        reader.findings.error(line, flaw.help(format!("the names are {}", listed(names))));
    }
    role
}
