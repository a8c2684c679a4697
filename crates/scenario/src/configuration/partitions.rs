//! The `G` lines: which TMs make up each partition.
//!
//! A file that has any must put every TM in exactly one.

use std::collections::HashMap;

use super::processes::{Processes, Role};
use super::schedule::listed;
use crate::cluster::Tier;
use crate::cursor::{Cursor, Token};
use crate::limits;
use crate::lines::Line;
use crate::problem::{Findings, Flaw, quoted};

const PARTITION_FORM: &str = "give the partition's name, and then its TMs: `G A TM1 TM2 TM3`";

/// The partition of each TM, by its place among the servers' lines. Each cursor stands just after its `G`.
pub(super) fn read<'a>(
    lines: Vec<(&'a Line, Cursor<'a>)>,
    processes: &Processes,
    findings: &mut Findings,
) -> HashMap<usize, &'a str> {
    let (mut first_lines, mut placed) = (HashMap::new(), HashMap::new());
    // A TM that seems to be left out may be the one that a broken line was meant for.
    let mut is_complete = !lines.is_empty() && processes.server_names().is_some();
    for (line, cursor) in lines {
        let Some((name, members)) =
            findings.accept(line, words(cursor).map_err(|it| it.help(PARTITION_FORM)))
        else {
            is_complete = false;
            continue;
        };
        findings.accept(line, check_name(name, processes));
        let first = *first_lines.entry(name.text).or_insert(line.number);
        if first != line.number {
            let flaw = name.flaw(format!("the partition {} is already on line {first}", quoted(name.text)));
            findings.error(line, flaw.help("list all of a partition's TMs on one line"));
        }
        for member in members {
            let Some(tm) = tm_named(member, line, processes, findings) else {
                is_complete = false;
                continue;
            };
            if let Some((earlier, number)) = placed.insert(tm, (name.text, line.number)) {
                let (tm, earlier) = (quoted(member.text), quoted(earlier));
                let flaw =
                    member.flaw(format!("{tm} is already in the partition {earlier}, on line {number}"));
                findings.error(line, flaw.help("a TM belongs to one partition"));
            }
        }
    }
    for (_, tm) in processes.tms().filter(|(place, _)| is_complete && !placed.contains_key(place)) {
        let flaw = tm.name.flaw(format!("{} is in no partition", quoted(tm.name.text)));
        findings.error(tm.line, flaw.help("a file with `G` lines must name every TM in one of them"));
    }
    placed.into_iter().map(|(tm, (name, _))| (tm, name)).collect()
}

fn words(mut cursor: Cursor<'_>) -> Result<(Token<'_>, Vec<Token<'_>>), Flaw> {
    let (name, mut members) = (cursor.word("the partition's name", &[])?, Vec::new());
    while members.is_empty() || cursor.peek().is_some() {
        members.push(cursor.word("a TM", &[','])?);
        cursor.eat(',');
    }
    Ok((name, members))
}

fn check_name(name: Token, processes: &Processes) -> Result<(), Flaw> {
    let fault = match name.text.chars().find(|&c| !c.is_alphanumeric() && !"-_".contains(c)) {
        Some(stray) => format!("holds `{stray}`"),
        None if name.text.len() > limits::NAME_BYTES => {
            format!("is longer than the limit of {} bytes", limits::NAME_BYTES)
        }
        None if matches!(processes.role(name.text), Some(Role::Server(_))) => {
            return Err(name
                .flaw(format!("{} is a server, not a partition", quoted(name.text)))
                .help(PARTITION_FORM));
        }
        None => return Ok(()),
    };
    let flaw = name.flaw(format!("the partition's name {} {fault}", quoted(name.text)));
    Err(flaw.help("it is the part of a key before the first `.`: use letters, digits, `_` and `-`"))
}

fn tm_named(name: Token, line: &Line, processes: &Processes, findings: &mut Findings) -> Option<usize> {
    let cause = match processes.role(name.text) {
        Some(Role::Server(server)) if processes.tier(server) == Tier::Tm => return Some(server),
        Some(Role::Server(_)) => format!("{} is an LM, and the LMs serve all partitions", quoted(name.text)),
        Some(Role::Client(_)) => format!("{} is a client, and a partition is made of TMs", quoted(name.text)),
        None => format!("there is no TM named {}", quoted(name.text)),
    };
    // If the servers are in doubt, an error has already said why.
    if processes.server_names().is_some() {
        let tms = listed(processes.tms().map(|(_, tm)| tm.name.text));
        findings.error(line, name.flaw(cause).help(format!("the TMs are {tms}")));
    }
    None
}
