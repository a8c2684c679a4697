//! The `P` lines: servers and clients, under names that are distinct and safe as names of files.

use std::collections::HashMap;

use dadtkv_core::limits::TIER_SERVERS;

use super::address;
use crate::cluster::{Cluster, Server, Tier};
use crate::cursor::{Cursor, Token};
use crate::limits;
use crate::lines::Line;
use crate::problem::{Findings, Flaw, quoted};

const PROCESS_FORM: &str = "a process is `P TM1 T http://localhost:10001`, `P LM1 L http://localhost:10011` \
                            or `P c1 C script.txt`";

/// What a name stands for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Role {
    /// The server at this place among the servers' lines.
    Server(usize),
    /// The client at this place among the clients' lines.
    Client(usize),
}

/// A client whose script is yet to be found.
pub(crate) struct ClientLine<'a> {
    pub(crate) line: &'a Line,
    pub(crate) name: &'a str,
    pub(crate) script: Token<'a>,
}

/// A server's name and tier, and where they stand.
#[derive(Clone, Copy)]
pub(super) struct Declared<'a> {
    pub(super) line: &'a Line,
    pub(super) name: Token<'a>,
    pub(super) tier: Tier,
}

/// The `P` lines so far.
#[derive(Default)]
pub(crate) struct Processes<'a> {
    pub(crate) clients: Vec<ClientLine<'a>>,
    /// Each client's name, those with a broken path too.
    pub(super) client_names: Vec<&'a str>,
    /// The partition of each TM, by its place among the servers' lines.
    pub(super) partitions: HashMap<usize, &'a str>,
    servers: Vec<Server>,
    /// Each server, those with a broken address too.
    declared: Vec<Declared<'a>>,
    /// The role and line of each name, in lower case, since some file systems ignore case.
    names: HashMap<String, (Role, usize)>,
    /// Whether a line was dropped that may have been a server's.
    incomplete: bool,
}

impl<'a> Processes<'a> {
    /// Reads a line from just after its `P`.
    pub(super) fn read(&mut self, line: &'a Line, mut cursor: Cursor<'a>, findings: &mut Findings) {
        let head = name_and_tier(&mut cursor).map_err(|flaw| flaw.help(PROCESS_FORM));
        let head = head.and_then(|(name, tier)| self.check_room(name, tier).map(|()| (name, tier)));
        let Some((name, tier)) = findings.accept(line, head) else {
            self.incomplete = true;
            return;
        };
        findings.accept(line, check_name(name));
        let role = if tier.is_some() {
            Role::Server(self.declared.len())
        } else {
            Role::Client(self.client_names.len())
        };
        self.client_names.extend(tier.is_none().then_some(name.text));
        let &mut (_, first) = self.names.entry(name.text.to_lowercase()).or_insert((role, line.number));
        if first != line.number {
            // The line may have been pasted twice, or have been meant for a name that is now missing.
            self.incomplete |= tier.is_some();
            let flaw = name.flaw(format!("the name {} is already used on line {first}", quoted(name.text)));
            findings
                .error(line, flaw.help("each server and client needs its own name, and case does not count"));
        }
        let rest = match tier {
            Some(tier) => self.add_server(Declared { line, name, tier }, &mut cursor),
            None => script_path(&mut cursor)
                .map(|script| self.clients.push(ClientLine { line, name: name.text, script })),
        };
        findings.accept(line, rest.and_then(|()| cursor.end()).map_err(|flaw| flaw.help(PROCESS_FORM)));
    }

    fn count(&self, tier: Tier) -> usize {
        self.declared.iter().filter(|declared| declared.tier == tier).count()
    }

    fn check_room(&self, name: Token, tier: Option<Tier>) -> Result<(), Flaw> {
        match tier {
            Some(tier) if self.count(tier) == TIER_SERVERS => {
                Err(name.flaw(format!("there are more than the limit of {TIER_SERVERS} {tier}s")))
            }
            None if self.client_names.len() == limits::CLIENTS => {
                Err(name.flaw(format!("there are more than the limit of {} clients", limits::CLIENTS)))
            }
            _ => Ok(()),
        }
    }

    fn add_server(&mut self, declared: Declared<'a>, cursor: &mut Cursor) -> Result<(), Flaw> {
        let Declared { name, tier, .. } = declared;
        self.declared.push(declared);
        let url = cursor.word("the server's URL", &[])?;
        let (host, port) = address::parse(url)?;
        if let Some(owner) = self.servers.iter().find(|server| server.host == host && server.port == port) {
            let cause = format!("{} already has the address {}", quoted(&owner.name), owner.address());
            return Err(url.flaw(cause).help("give each server a port of its own"));
        }
        self.servers.push(Server { name: name.text.to_owned(), tier, host, port, partition: None });
        Ok(())
    }

    pub(super) fn require_both_tiers(&self, findings: &mut Findings) {
        if !self.incomplete && self.count(Tier::Tm) == 0 {
            findings.missing("transaction manager", "P TM1 T http://localhost:10001");
        }
        if !self.incomplete && self.count(Tier::Lm) == 0 {
            findings.missing("lease manager", "P LM1 L http://localhost:10011");
        }
    }

    /// The servers' names in order, unless an error leaves it in doubt which servers there are.
    pub(super) fn server_names(&self) -> Option<impl ExactSizeIterator<Item = &'a str>> {
        let known = !self.incomplete && !self.declared.is_empty();
        known.then(|| self.declared.iter().map(|declared| declared.name.text))
    }

    /// The name of a process, as its `P` line spells it.
    pub(super) fn name(&self, role: Role) -> &'a str {
        match role {
            Role::Server(place) => self.declared[place].name.text,
            Role::Client(place) => self.client_names[place],
        }
    }

    pub(super) fn server_count(&self) -> usize {
        self.declared.len()
    }

    pub(super) fn tier(&self, server: usize) -> Tier {
        self.declared[server].tier
    }

    /// Each TM, with its place among the servers' lines.
    pub(super) fn tms(&self) -> impl Iterator<Item = (usize, Declared<'a>)> {
        self.declared.iter().copied().enumerate().filter(|(_, declared)| declared.tier == Tier::Tm)
    }

    pub(super) fn role(&self, name: &str) -> Option<Role> {
        self.names.get(&name.to_lowercase()).map(|&(role, _)| role)
    }

    pub(crate) fn into_cluster(mut self) -> Cluster {
        for (server, partition) in self.partitions {
            self.servers[server].partition = Some(partition.to_owned());
        }
        Cluster { servers: self.servers }
    }
}

/// A client has no tier.
fn name_and_tier<'a>(cursor: &mut Cursor<'a>) -> Result<(Token<'a>, Option<Tier>), Flaw> {
    const KIND: &str = "T (transaction manager), L (lease manager) or C (client)";
    let name = cursor.word("a name", &[])?;
    let before_kind = cursor.clone();
    match cursor.word(KIND, &[])?.letter() {
        Some('T') => Ok((name, Some(Tier::Tm))),
        Some('L') => Ok((name, Some(Tier::Lm))),
        Some('C') => Ok((name, None)),
        _ => Err(before_kind.expected(KIND)),
    }
}

fn check_name(name: Token) -> Result<(), Flaw> {
    let stray = name.text.chars().find(|&c| !c.is_alphanumeric() && !"-_.".contains(c));
    let fault = match stray {
        Some(stray) => format!("holds `{stray}`"),
        None if name.text.starts_with(['.', '-']) => "starts with `.` or `-`".to_owned(),
        None if name.text.len() > limits::NAME_BYTES => {
            format!("is longer than the limit of {} bytes", limits::NAME_BYTES)
        }
        None => return Ok(()),
    };
    Err(name.flaw(format!("the name {} {fault}", quoted(name.text))).help(
        "a name becomes a file name and an argument: use letters and digits, with `_`, `-` or `.` between",
    ))
}

fn script_path<'a>(cursor: &mut Cursor<'a>) -> Result<Token<'a>, Flaw> {
    let before = cursor.clone();
    let path = cursor.string()?.unwrap_or_else(|| cursor.remainder());
    match path.text.len() {
        0 => Err(before.expected("the path of the client's script")),
        1..=limits::PATH_BYTES => Ok(path),
        _ => Err(path.flaw(format!("the path is longer than the limit of {} bytes", limits::PATH_BYTES))),
    }
}
