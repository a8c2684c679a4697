//! A simulated client. It follows the library's rules of retrying, on connections that fail as real ones do.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::future::poll_fn;
use std::rc::Rc;
use std::task::Poll;
use std::time::Duration;

use anyhow::bail;
use dadtkv_client::{Options, StatusQuery, TierStatus, TmStatus, Trouble};
use dadtkv_core::retry::{Attempts, Failure, Next, Router, Stamper};
use dadtkv_core::tm::{Answer, Unavailable};
use dadtkv_core::{ServerId, TmId, Transaction, TransactionId};
use dadtkv_history::{Ending, Record};
use dadtkv_report::Fact;
use dadtkv_simulator::ClientNews;

use super::site::Site;
use crate::run::ending::Survivors;
use crate::script::{Host, Progress, Reply, STATUS_LIMIT};
use crate::status::{self, Row, View};

/// How long the library waits for a connection, and for a sign of life on one.
const SILENCE: Duration = Duration::from_secs(1);
/// How often a call looks for a sign of life.
const LOOK: Duration = Duration::from_millis(250);
/// How long the servers take to give their status.
const STATUS_TIME: Duration = Duration::from_millis(1);
/// Without retry ids, each attempt adds its number to the upper half of the id's client number.
const ATTEMPT_SHIFT: u32 = 32;

pub(super) struct Caller<'a> {
    site: Rc<Site<'a>>,
    place: usize,
    name: &'a str,
    tms: Vec<TmId>,
    options: Options,
    /// Whether every attempt at a transaction has the same id, as it must.
    pub(super) keeps_ids: bool,
    /// There is none while there is no TM to call.
    router: Option<RefCell<Router>>,
    stamper: RefCell<Stamper>,
    connected: RefCell<BTreeSet<TmId>>,
}

impl<'a> Caller<'a> {
    pub(super) fn new(
        site: Rc<Site<'a>>,
        place: usize,
        name: &'a str,
        tms: Vec<&str>,
        options: Options,
    ) -> Self {
        let first = tms.iter().position(|&tm| Some(tm) == options.first.as_deref()).unwrap_or(0);
        let router = (!tms.is_empty()).then(|| Router::new(tms.len(), first).into());
        let tms = tms.into_iter().filter_map(|name| site.id_of(name).tm()).collect();
        let (stamper, connected) = (Stamper::new(place as u64 + 1).into(), RefCell::default());
        Caller { site, place, name, tms, options, keeps_ids: true, router, stamper, connected }
    }

    fn name_of(&self, tm: TmId) -> &'a str {
        self.site.name_of(ServerId::Tm(tm))
    }

    fn reaches(&self, tm: TmId) -> bool {
        !self.site.plan.borrow().separates(self.name, self.name_of(tm))
    }

    fn gives_signs_of_life(&self, tm: TmId) -> bool {
        let (world, server) = (self.site.world.borrow(), ServerId::Tm(tm));
        self.reaches(tm) && world.is_up(server) && !world.is_frozen(server)
    }

    /// One attempt. Nothing passes while a split lies between the client and the TM.
    async fn attempt(
        &self,
        tm: TmId,
        id: TransactionId,
        transaction: &Transaction,
        timeout: Duration,
    ) -> Result<Answer, Trouble> {
        let (site, deadline) = (&self.site, self.site.now() + timeout);
        let was_connected = self.connected.borrow().contains(&tm);
        if !self.reaches(tm)
            && site.wait(self.place, SILENCE.min(timeout), || self.reaches(tm).then_some(())).await.is_none()
        {
            return Err(if was_connected {
                Trouble::Silent
            } else {
                Trouble::Unreachable("connecting timed out".into())
            });
        }
        if !site.world.borrow().is_up(ServerId::Tm(tm)) {
            return Err(Trouble::Unreachable("connection refused".into()));
        }
        self.connected.borrow_mut().insert(tm);
        let (request, mut heard_at) = (site.send(self.place, tm, id, transaction.clone()), site.now());
        while site.now() < deadline.min(heard_at + SILENCE) {
            let look = || self.reaches(tm).then(|| request.take_answer()).flatten();
            match site.wait(self.place, LOOK.min(deadline - site.now()), look).await {
                Some(ClientNews::Answer(_, answer)) => return Ok(answer),
                Some(_) => return Err(Trouble::Broken("connection reset".into())),
                None if self.gives_signs_of_life(tm) => heard_at = site.now(),
                None => {}
            }
        }
        Err(Trouble::Silent)
    }

    /// The reply if `answer` is final, and otherwise the trouble.
    fn interpret(&self, tm: TmId, answer: Answer) -> Result<Reply, Trouble> {
        let names =
            |servers: Vec<ServerId>| servers.into_iter().map(|it| self.site.name_of(it).to_owned()).collect();
        let mut ending = match answer {
            Answer::Unavailable { cause, unreachable } => {
                return Err(Trouble::Unavailable { cause: Some(cause), unreachable: names(unreachable) });
            }
            Answer::BadStamp { expired: false, .. } => return Err(Trouble::ClockAhead),
            Answer::BadStamp { .. } => {
                return Ok(Reply::unanswered(true, dadtkv_client::Error::Expired.to_string()));
            }
            answer => self.site.world.borrow().ending_of(answer).expect("the other answers are final"),
        };
        if let Ending::Committed { reads, .. } = &mut ending {
            // The history knows a transaction by the id of its first attempt.
            reads.iter_mut().flatten().for_each(|item| item.writer.client &= (1 << ATTEMPT_SHIFT) - 1);
        }
        Ok(Reply::answered(ending, self.name_of(tm)))
    }
}

fn failure_of(trouble: &Trouble) -> Failure {
    match trouble {
        Trouble::Unreachable(_) => Failure::NotSent,
        Trouble::Silent => Failure::Silent,
        Trouble::Unavailable { cause, .. } => cause.unwrap_or(Unavailable::Busy).into(),
        _ => Failure::Refused,
    }
}

impl Host for Caller<'_> {
    fn name(&self) -> &str {
        self.name
    }

    fn now_ns(&self) -> u64 {
        self.site.now_ns()
    }

    fn slot(&self) -> u32 {
        self.site.plan.borrow().slot
    }

    fn new_id(&self) -> TransactionId {
        let world = self.site.world.borrow();
        self.stamper.borrow_mut().next_id(world.now(), world.new_id(0).stamp_ns)
    }

    async fn call(&self, id: TransactionId, transaction: &Transaction) -> Reply {
        if let Err(oversize) = transaction.check_size() {
            return Reply::unanswered(false, dadtkv_client::Error::from(oversize).to_string());
        }
        let (site, router) = (&self.site, self.router.as_ref().expect("a client that calls has a TM"));
        let partitions = site.world.borrow().partitions().clone();
        let mut needed = partitions.placement().of_transaction(transaction);
        let goal = needed.next().filter(|_| needed.next().is_none() && partitions.count() > 1);
        let deadline = site.now() + self.options.timeout;
        let mut attempts =
            Attempts::new(&router.borrow(), deadline, self.options.attempt_timeout).toward(goal);
        let (mut troubles, mut sent_id) = (vec![None; self.tms.len()], id);
        loop {
            while let Some(place) = { router.borrow_mut().poll_probe(site.now()) } {
                router.borrow_mut().handle_probe(
                    site.now(),
                    place,
                    self.gives_signs_of_life(self.tms[place]),
                );
            }
            let next = attempts.poll(&router.borrow(), site.now());
            let (place, timeout) = match next {
                Next::Send(place, timeout) => (place, timeout),
                Next::Pause(pause) => {
                    Host::sleep(self, pause).await;
                    continue;
                }
                Next::GiveUp { may_have_run } => {
                    let troubles = Vec::from_iter(troubles.into_iter().flatten()).join("; ");
                    let cause =
                        format!("no transaction manager could finish the transaction in time: {troubles}");
                    return Reply::unanswered(may_have_run, cause);
                }
            };
            let (tm, answer) =
                (self.tms[place], self.attempt(self.tms[place], sent_id, transaction, timeout).await);
            if answer.is_err() {
                self.connected.borrow_mut().remove(&tm);
            }
            let mut router = router.borrow_mut();
            answer.iter().for_each(|_| router.handle_partition(place, partitions.of_tm(tm)));
            let trouble = match answer.and_then(|answer| self.interpret(tm, answer)) {
                Ok(reply) => {
                    attempts.handle_success(&mut router, place);
                    return reply;
                }
                Err(trouble) => trouble,
            };
            attempts.handle_failure(&mut router, site.now(), place, failure_of(&trouble));
            if matches!(trouble, Trouble::Unreachable(_) | Trouble::Silent) {
                router.suspect(place);
            }
            // An attempt that the deadline cut short says less than the one before it.
            if troubles[place].is_none() || site.now() < deadline {
                troubles[place] = Some(format!("{} {trouble}", self.name_of(tm)));
            }
            let retry = Fact::Retry { id, tm: self.name_of(tm).to_owned(), trouble: trouble.to_string() };
            self.tell(Progress::Fact(site.now_ns(), retry));
            sent_id.client += u64::from(!self.keeps_ids) << ATTEMPT_SHIFT;
        }
    }

    async fn sleep(&self, duration: Duration) {
        self.site.wait(self.place, duration, || None::<()>).await;
    }

    async fn await_slot(&self, slot: u32) {
        poll_fn(|_| if self.slot() >= slot { Poll::Ready(()) } else { Poll::Pending }).await
    }

    async fn survey(&self) -> Vec<Row> {
        let mut query = StatusQuery::default();
        query.limit = STATUS_LIMIT;
        let views = Vec::from_iter(self.site.scenario.cluster.servers().iter().map(|server| View {
            asked_as: server.name.clone(),
            tier: Some(server.tier),
            status: self.site.status(&server.name, &query),
        }));
        let has_silence = views.iter().any(|view| view.status == Err(Trouble::Silent));
        Host::sleep(self, if has_silence { query.timeout } else { STATUS_TIME }).await;
        status::rows(&views)
    }

    fn tell(&self, progress: Progress) {
        self.site.progress.borrow_mut().push((self.place, progress));
    }
}

impl Survivors for Caller<'_> {
    fn is_alive(&self, server: &str) -> bool {
        self.site.world.borrow().is_up(self.site.id_of(server))
    }

    fn now(&self) -> Duration {
        self.site.now()
    }

    async fn sleep(&self, duration: Duration) {
        Host::sleep(self, duration).await
    }

    async fn read(&self, transaction: Transaction) -> anyhow::Result<[Record; 2]> {
        let (id, called_ns) = (self.new_id(), self.now_ns());
        let end = Record::End { ending: self.call(id, &transaction).await.ending, at_ns: self.now_ns(), id };
        Ok([Record::Call { client: self.name.into(), id, at_ns: called_ns, transaction }, end])
    }

    async fn ask(&self, tm: &str, query: &StatusQuery) -> anyhow::Result<TmStatus> {
        match self.site.status(tm, query)?.tier {
            TierStatus::Tm(status) => Ok(status),
            TierStatus::Lm(_) => bail!("{tm} is a lease manager"),
        }
    }
}
