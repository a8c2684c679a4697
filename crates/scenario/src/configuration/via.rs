//! The `V` lines: the TM at which a client starts.

use std::collections::HashMap;

use super::processes::Role;
use super::schedule::Reader;
use crate::cluster::Tier;
use crate::cursor::{self, Cursor};
use crate::lines::Line;
use crate::problem::{Flaw, quoted};

const VIA_FORM: &str = "give a client and its first TM, and `only` if it may use no other: `V c1 TM2 only`";

/// One line.
#[derive(Clone, Debug)]
pub(crate) struct Via {
    pub(crate) tm: String,
    pub(crate) is_only: bool,
    line: usize,
}

pub(super) fn read<'p>(reader: &mut Reader<'_, '_, 'p>) -> HashMap<&'p str, Via> {
    let mut vias = HashMap::<_, Via>::new();
    for (line, mut cursor) in reader.lines_of('V') {
        let parsed = parse(reader, line, &mut cursor).map_err(|flaw| flaw.help(VIA_FORM));
        let Some((client, via)) = reader.findings.accept(line, parsed).flatten() else { continue };
        let (whole, first) = (cursor::whole(&line.text), vias.entry(client).or_insert_with(|| via.clone()));
        if (&first.tm, first.is_only) != (&via.tm, via.is_only) {
            let cause = format!("line {} already gives {} a different `V` line", first.line, quoted(client));
            reader.findings.error(line, whole.flaw(cause).help("keep one `V` line for each client"));
        } else if first.line != via.line {
            reader.findings.warning(line, whole.flaw(format!("line {} already says the same", first.line)));
        }
    }
    vias
}

fn parse<'p>(
    reader: &mut Reader<'_, '_, 'p>,
    line: &Line,
    cursor: &mut Cursor,
) -> Result<Option<(&'p str, Via)>, Flaw> {
    let (client, tm) = (cursor.word("a client", &[])?, cursor.word("a TM", &[])?);
    let is_only = cursor.eat_keyword("only", &[]);
    if !is_only && cursor.peek().is_some() {
        return Err(cursor.expected("`only` or the end of the line"));
    }
    cursor.end()?;
    let Some(client) = reader.client(line, client) else { return Ok(None) };
    if let Some(Role::Client(_)) = reader.processes.role(tm.text) {
        return Err(tm.flaw(format!("{} is a client, and not a TM", quoted(tm.text))));
    }
    let Some(server) = reader.server(line, tm, tm.text) else { return Ok(None) };
    if reader.processes.tier(server) == Tier::Lm {
        return Err(tm.flaw(format!("{} is an LM, and clients talk only to TMs", quoted(tm.text))));
    }
    let tm = reader.processes.name(Role::Server(server)).to_owned();
    Ok(Some((client, Via { tm, is_only, line: line.number })))
}
