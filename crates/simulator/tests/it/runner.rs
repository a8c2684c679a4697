//! Plays the scripts.
//!
//! Every message and every flush takes a millisecond. A block ends with 30 ms more, and then shows what the
//! TMs reported and what clients heard. Invariants are checked all along. At its end a script's faults are
//! lifted, and its history and final state are checked too.

use std::collections::{BTreeMap, BTreeSet};
use std::error::Error;
use std::fmt::Write;
use std::time::Duration;

use dadtkv_core::lease::Slot;
use dadtkv_core::limits::Limits;
use dadtkv_core::session::SessionTimer;
use dadtkv_core::tm::format::TwoPhaseRecord;
use dadtkv_core::tm::{Answer, CrashPoint};
use dadtkv_core::{Age, Expiry, KeyRange, PartitionId, Query, TmId, Transaction, TransactionId};
use dadtkv_history::{History, Record};
use dadtkv_simulator::{
    CallId, ClientNews, Link, NetworkModel, Operation, RarePath, Session, SessionStep, Setup, World,
    lettered_partitions,
};

use crate::language::{Command, Server, describe, joined, name, tell, tell_details};
use crate::watches::{self, Watches};

type Fallible<T> = Result<T, Box<dyn Error>>;

struct Call {
    name: String,
    id: TransactionId,
    step: SessionStep,
    /// The interactive transaction that the call is a step of.
    session: Option<String>,
    has_ended: bool,
}

#[derive(Default)]
pub(crate) struct Runner {
    world: Option<World>,
    calls: Vec<Call>,
    sessions: BTreeMap<String, Session>,
    watches: Watches,
    history: History,
    output: String,
    clock_error_s: i64,
}

impl Runner {
    fn world(&mut self) -> &mut World {
        self.world.as_mut().expect("a script starts with `cluster`")
    }

    fn new_id(&mut self, client: u64) -> TransactionId {
        let stamp_ns =
            self.world().new_id(client).stamp_ns.strict_add_signed(self.clock_error_s * 1_000_000_000);
        TransactionId { stamp_ns, client }
    }

    fn place_of(&self, name: &str) -> Fallible<usize> {
        Ok(self.calls.iter().position(|call| call.name == name).ok_or("no such call")?)
    }

    fn found(&mut self, tm_count: usize, lm_count: usize, settings: &[(String, usize)]) -> Fallible<()> {
        let (mut limits, mut partition_count) = (Limits { forward_bytes: 0, ..Limits::default() }, 1);
        for (setting, value) in settings {
            *match setting.as_str() {
                "waiting_transactions" => &mut limits.waiting_transactions,
                "partitions" => &mut partition_count,
                "uncommitted_bytes" => &mut limits.uncommitted_bytes,
                "batch_bytes" => &mut limits.batch_bytes,
                "window_bytes" => &mut limits.window_bytes,
                "backlog_bytes" => &mut limits.backlog_bytes,
                "retained_bytes" => &mut limits.retained_bytes,
                "checkpoint_bytes" => &mut limits.checkpoint_bytes,
                "record_bytes" => &mut limits.record_bytes,
                "forward_bytes" => &mut limits.forward_bytes,
                "lease_bytes" => &mut limits.lease_bytes,
                "hint_bytes" => &mut limits.hint_bytes,
                "store_bytes" => &mut limits.store_bytes,
                _ => return Err(format!("no limit is called {setting}").into()),
            } = *value;
        }
        let of_tm =
            Vec::from_iter((0..partition_count as u16).flat_map(|partition| vec![partition; tm_count]));
        let (tms, partitions) = (vec![limits; of_tm.len()], lettered_partitions(&of_tm));
        self.world = Some(World::new(Setup { seed: 0, tms, partitions, lm_count }));
        self.wait(300);
        self.output.clear();
        Ok(())
    }

    fn begin(&mut self, name: &str, tm: TmId, step: impl Into<SessionStep>) {
        let (client, step) = (self.calls.len() as u64, step.into());
        let (id, at_ns) = (self.new_id(client), self.world().now().as_nanos() as u64);
        let transaction = step.expected.clone();
        self.history.push(Record::Call { client: name.into(), id, at_ns, transaction }).unwrap();
        self.calls.push(Call { name: name.to_owned(), id, step, session: None, has_ended: false });
        self.send(self.calls.len() - 1, tm);
    }

    /// Takes a step of an interactive transaction, and gives it time to end.
    fn step(&mut self, session: &str, tm: TmId, verb: &str, operation: &Operation) -> Fallible<()> {
        let step = self.sessions.get_mut(session).ok_or("it has not begun")?.begin(operation);
        self.begin(&format!("{session} {verb}"), tm, step.ok_or("that needs no TM")?);
        self.calls.last_mut().unwrap().session = Some(session.to_owned());
        self.wait(30);
        Ok(())
    }

    fn send(&mut self, client: usize, tm: TmId) {
        let (id, transaction) = (self.calls[client].id, self.calls[client].step.sent.clone());
        self.world().call(CallId { client, attempt: tm.0.into() }, tm, id, transaction);
    }

    fn wait(&mut self, milliseconds: u64) {
        let until = self.world().now() + Duration::from_millis(milliseconds);
        loop {
            let news = self.world().run(until);
            for (server, event) in self.world().take_events() {
                writeln!(self.output, "{} {}", name(server), describe(&event)).unwrap();
            }
            let (call, text) = match news {
                Some(news) if news.call().client >= watches::FIRST_CLIENT => {
                    self.output += &self.watches.handle(self.world.as_mut().unwrap(), news.call());
                    continue;
                }
                Some(ClientNews::Answer(call, answer)) => (call, self.hear(call, answer)),
                Some(ClientNews::Broken(call) | ClientNews::Alarm(call)) => {
                    (call, "connection broken".to_owned())
                }
                None => return,
            };
            writeln!(
                self.output,
                "{} at {:?}: {text}",
                self.calls[call.client].name,
                TmId(call.attempt as u16)
            )
            .unwrap();
        }
    }

    fn hear(&mut self, call: CallId, answer: Answer) -> String {
        let ending = match answer {
            Answer::Unavailable { cause, unreachable } if unreachable.is_empty() => {
                return format!("it {cause}");
            }
            Answer::Unavailable { cause, unreachable } => {
                return format!("it {cause}, and cannot reach {}", joined(unreachable.into_iter().map(name)));
            }
            Answer::BadStamp { expired, .. } => {
                let fault = if expired { "id too old" } else { "id too new" };
                return format!(
                    "{fault}{}",
                    if self.world().has_not_run(call) { ", and not run" } else { "" }
                );
            }
            answer => self.world().ending_of(answer).unwrap(),
        };
        let (at_ns, details) = (self.world().now().as_nanos() as u64, self.world().take_details());
        let Call { id, step, session, has_ended, .. } = &mut self.calls[call.client];
        if !std::mem::replace(has_ended, true) {
            self.history
                .push(Record::End { id: *id, at_ns, ending: step.translate(ending.clone()) })
                .unwrap();
            details.iter().for_each(|details| self.history.push_details(*id, details.clone()).unwrap());
            session.as_ref().inspect(|it| self.sessions.get_mut(*it).unwrap().finish(&step.sent, &ending));
        }
        tell(&step.sent, ending) + &details.map(tell_details).unwrap_or_default()
    }

    fn show(&mut self) {
        let world = self.world.as_ref().unwrap();
        for tm in world.tm_ids() {
            let Some(node) = world.node(tm) else {
                writeln!(self.output, "{tm:?} is down").unwrap();
                continue;
            };
            let items = joined(node.store().items().map(|(key, item)| format!("{key}={}", item.value)));
            let leases = joined(node.leases().collect::<BTreeSet<_>>());
            let records = node.store().two_phase_records().map(|record| match record {
                TwoPhaseRecord::Intent(_) => ", with an intent",
                TwoPhaseRecord::Pending(_) => ", with a pending attempt",
                TwoPhaseRecord::Decided(_) => ", with a decision",
                other => panic!("the scripts have no words for {other:?}"),
            });
            let ranges = node
                .range_leases()
                .map(|it| format!(", and {:?}..{:?}", it.start(), it.end().map_or("", |end| end.as_str())));
            let records = String::from_iter(ranges) + &String::from_iter(records);
            writeln!(self.output, "{tm:?} stores [{items}] and holds [{leases}]{records}").unwrap();
        }
    }

    fn change_members(&mut self, Server(server): Server, adds: bool, removes: bool) -> Fallible<()> {
        let group = self.world().table().membership().group(server).ok_or("there is no such server")?;
        if !self.world().change_members(group, adds, removes.then_some(server)) {
            writeln!(self.output, "the change is refused")?;
        }
        Ok(())
    }

    fn set_links(&mut self, from: Server, to: &[Server], link: Link) {
        to.iter().for_each(|to| self.world().set_link(from.0, to.0, link));
    }
}

impl goldenscript::Runner for Runner {
    type Command = Command;

    fn run(&mut self, command: &Command, _: &goldenscript::Context) -> Fallible<String> {
        match command {
            Command::Cluster(tm_count, lm_count, settings) => self.found(*tm_count, *lm_count, settings)?,
            Command::Call(name, tm, reads, writes) => {
                let reading = reads.iter().fold(Transaction::new(), |it, key| it.read(key.as_str()));
                self.begin(
                    name,
                    tm.tm(),
                    writes.iter().fold(reading, |it, (key, value)| it.write(key.as_str(), *value)),
                );
            }
            Command::Delete(name, tm, keys) => {
                self.begin(
                    name,
                    tm.tm(),
                    keys.iter().fold(Transaction::new(), |it, key| it.delete(key.as_str())),
                );
            }
            Command::Scan(name, tm, prefix) => {
                let mut transaction = Transaction::new();
                transaction.scan = Some(KeyRange::prefix(prefix.as_deref().unwrap_or_default()));
                self.begin(name, tm.tm(), transaction);
            }
            Command::Clear(name, tm, prefix) => {
                self.begin(name, tm.tm(), Transaction::new().delete_range(KeyRange::prefix(prefix.as_str())))
            }
            Command::Page(name, tm, prefix, limit) => {
                self.begin(
                    name,
                    tm.tm(),
                    Transaction::new()
                        .read_page(Query::forward(KeyRange::prefix(prefix.as_str())).limit(*limit)),
                );
            }
            Command::Expiring(name, tm, ttl_ms, key) => self.begin(
                name,
                tm.tm(),
                Transaction::new().write_expiring(key.as_str(), 0, Duration::from_millis(*ttl_ms)),
            ),
            Command::Session(name, tm, ttl_ms, key) => self.begin(
                name,
                tm.tm(),
                SessionTimer::start(&key.as_str().into(), Duration::from_millis(*ttl_ms)),
            ),
            Command::Renew(name, tm, key) => {
                self.begin(name, tm.tm(), Transaction::new().add(key.as_str(), 0).expiring(Expiry::Renewal))
            }
            Command::Attach(name, tm, session, key) => {
                let expiry = Expiry::WithSession(session.as_str().into());
                self.begin(name, tm.tm(), Transaction::new().write(key.as_str(), 0).expiring(expiry))
            }
            Command::Watch(name, tm, prefix) => {
                let range = KeyRange::prefix(prefix.as_deref().unwrap_or_default());
                self.watches.begin(self.world.as_mut().unwrap(), name, tm.tm(), range)
            }
            Command::Move(name, tm) => {
                self.watches.move_to(self.world.as_mut().unwrap(), name, tm.map(Server::tm))
            }
            Command::History(limit_bytes) => self.world().limit_history(*limit_bytes),
            Command::Begin(names) => {
                for name in names {
                    let age = Age(self.new_id(0));
                    self.sessions.insert(name.clone(), Session::new(age));
                    self.wait(1);
                }
            }
            Command::Step(session, tm, verb, key, writes) => {
                let operation = match (verb.as_str(), key.as_deref(), writes.as_slice()) {
                    ("get", Some(key), []) => Operation::Read(key.into()),
                    ("scan", Some(prefix), []) => Operation::Scan(KeyRange::prefix(prefix)),
                    ("put", None, [(key, value)]) => {
                        Operation::Write(key.as_str().into(), Some((*value).into()))
                    }
                    ("renew", None, []) => Operation::Renew,
                    ("commit", None, []) => Operation::Commit,
                    ("abort", None, []) => Operation::Abort,
                    _ => return Err("no such step".into()),
                };
                self.step(session, tm.tm(), verb, &operation)?;
            }
            Command::Retry(name, tm) => self.send(self.place_of(name)?, tm.tm()),
            Command::Reuse(name, first, tm, keys) => {
                let second = keys.iter().fold(Transaction::new(), |it, key| it.delete(key.as_str()));
                let (id, call) = (
                    self.calls[self.place_of(first)?].id,
                    CallId { client: self.calls.len(), attempt: tm.tm().0.into() },
                );
                self.calls.push(Call {
                    name: name.clone(),
                    id,
                    step: second.clone().into(),
                    session: None,
                    has_ended: true,
                });
                self.world().call_under_used_id(call, tm.tm(), id, second);
            }
            Command::Clock(tm, seconds) => self.world().set_clock_error(tm.tm(), *seconds),
            Command::ClientClock(seconds) => self.clock_error_s = *seconds,
            Command::Kill(servers) => servers.iter().for_each(|it| self.world().kill(it.0, 0, false)),
            Command::LosePower(servers) => servers.iter().for_each(|it| self.world().kill(it.0, 0, true)),
            Command::Start(servers) => servers.iter().for_each(|it| self.world().start(it.0)),
            Command::Stop(tm) => self.world().stop(tm.tm()),
            Command::Replace(server) => {
                self.world().wipe(server.0);
                self.change_members(*server, true, true)?;
            }
            Command::Add(server) => self.change_members(*server, true, false)?,
            Command::Remove(server) => self.change_members(*server, false, true)?,
            Command::Freeze(server) => self.world().set_frozen(server.0, true),
            Command::Resume(server) => self.world().set_frozen(server.0, false),
            Command::Cut(from, to) => self.set_links(*from, to, Link::Cut),
            Command::Hold(from, to) => self.set_links(*from, to, Link::Held),
            Command::Open(from, to) => self.set_links(*from, to, Link::Open),
            Command::Suspect(who, whom) => {
                self.world().set_suspected(who.0, whom.iter().map(|it| it.0).collect())
            }
            Command::Stall(tms) => tms.iter().for_each(|it| self.world().set_disk_stalled(it.tm(), true)),
            Command::Forget(tms) => tms.iter().for_each(|it| self.world().forget_journal(it.tm())),
            Command::Unstall(tms) => tms.iter().for_each(|it| self.world().set_disk_stalled(it.tm(), false)),
            Command::Groups => self.world().stop_tracing(),
            Command::Arm(tm, point) => {
                let point =
                    CrashPoint::ALL.iter().find(|it| it.name() == point).ok_or("no such crash point")?;
                self.world().set_crash_point(tm.tm(), Some(*point));
            }
            Command::Slot(slot) => self.world().set_slot(Some(Slot(*slot))),
            Command::Latency(milliseconds) => {
                let latency = Duration::from_millis(*milliseconds);
                self.world()
                    .set_network(NetworkModel { latency: (latency, latency), ..NetworkModel::default() });
            }
            Command::Wait(milliseconds) => self.wait(*milliseconds),
            Command::Show => self.show(),
            Command::Paths => {
                let coverage = self.world().coverage().clone();
                for path in RarePath::ALL.iter().filter(|&&path| coverage.count(path) > 0) {
                    writeln!(self.output, "path: {}", path.describe())?;
                }
            }
        }
        Ok(std::mem::take(&mut self.output))
    }

    fn end_block(&mut self, _: &goldenscript::Block) -> Fallible<String> {
        self.wait(30);
        Ok(std::mem::take(&mut self.output))
    }

    fn end_script(&mut self) -> Fallible<()> {
        let world = self.world();
        world.heal(&world.servers());
        world.set_network(NetworkModel::default());
        world.set_slot(None);
        self.wait(3000);
        let keys: BTreeSet<_> = self.calls.iter().flat_map(|call| call.step.sent.keys()).cloned().collect();
        let tm = self.world().partitions().members(PartitionId(0)).next().expect("a partition has a TM");
        self.begin("the final read", tm, keys.into_iter().fold(Transaction::new(), Transaction::read));
        self.wait(3000);
        assert!(self.calls.last().unwrap().has_ended, "the cluster does not recover:\n{}", self.output);
        self.world().check_end();
        self.world.as_mut().unwrap().record_expiries(&mut self.history);
        self.watches.record(&mut self.history);
        let verdict = self.history.check();
        assert!(verdict.is_strictly_serializable(), "{verdict}");
        Ok(())
    }
}
