//! How a client picks TMs, retries a transaction, and gives up.
//!
//! Every attempt carries the same id, so the transaction takes effect once however many get through. The
//! client never concludes that it had no effect, unless a TM says so or no attempt ever left.

mod stamps;

use std::collections::BTreeMap;
use std::time::Duration;

pub(crate) use self::stamps::StampWindow;
pub use self::stamps::{Stamper, WrongUnit};
use crate::PartitionId;
use crate::tm::Unavailable;

/// The first pause after every TM has failed in turn. It doubles up to [`LONGEST_PAUSE`].
const FIRST_PAUSE: Duration = Duration::from_millis(10);
/// The longest pause between attempts. It is short enough that work resumes promptly when a quorum returns.
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// How long other transactions keep away from a TM that failed promptly. Trying it again costs little.
const BACKOFF: Duration = Duration::from_millis(500);
/// How long other transactions keep away from a TM that could not get through to a partition which another TM reached. To
/// learn that costs over a second each time, and a transaction that paid it at every step would lose its claims.
const STRANDED_BACKOFF: Duration = Duration::from_secs(8);
/// How often the time limit of an attempt, and the time that a silent TM is kept away from, may double.
const DOUBLINGS: u32 = 4;
/// The pause between two probes of a TM that does not answer.
const PROBE_PAUSE: Duration = Duration::from_millis(250);
/// How long a probe may be out before another is sent. One that is never reported must not keep its TM away for good.
const PROBE_LOST: Duration = Duration::from_secs(5);

/// How long to wait before an interactive transaction runs again after its `conflicts`-th conflict. `chance` is
/// any random number, which keeps competing transactions from coming back in step.
pub fn pause_after_conflict(conflicts: u32, chance: u32) -> Duration {
    let longest = Duration::from_millis(2) * (1 << conflicts.min(7));
    longest / 1000 * (chance % 1000)
}

/// How long a client should allow one attempt for waiting on slots, with per-slot epochs. A transaction inside one
/// partition has one step. One across `partition_count` partitions has a step in each and two more at its home, and
/// waits behind other commits too.
pub fn slot_allowance(slot_length: Duration, partition_count: usize) -> Duration {
    let slot_count = if partition_count > 1 { 4 * (partition_count as u32 + 2) } else { 2 };
    slot_length.saturating_mul(slot_count)
}

/// How often an open interactive transaction renews its claims. They last three times as long.
pub const RENEWAL: Duration = Duration::from_secs(1);

/// Knows which TMs have failed a client lately. TMs are named by their place in the client's list.
///
/// A client keeps to one TM, since that TM gathers the leases on its keys. When it fails, the client takes
/// the next in turn, and comes back later. To learn that a TM is still dead or frozen costs a timeout, so a client
/// that [suspects](Router::suspect) a TM has probes pay that, and not its transactions.
#[derive(Clone, Debug)]
pub struct Router {
    home: usize,
    tms: Vec<Backoff>,
    /// The partition of each TM, where that is known.
    partitions: Vec<Option<PartitionId>>,
    suspicions: Vec<Option<Suspicion>>,
    /// The TMs that the client has discovered, in the places after those that it was given. False is a place that is free.
    discovered: Vec<bool>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Suspicion {
    next_probe_at: Duration,
    /// When a probe last went unanswered.
    confirmed_at: Option<Duration>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Backoff {
    until: Duration,
    silences: u32,
}

impl Router {
    /// A router over `tm_count` TMs, which prefers the one at `home`.
    pub fn new(tm_count: usize, home: usize) -> Self {
        assert!(home < tm_count, "the first TM to try is one of the list");
        let tms = vec![Backoff::default(); tm_count];
        Router {
            home,
            tms,
            partitions: vec![None; tm_count],
            suspicions: vec![None; tm_count],
            discovered: Vec::new(),
        }
    }

    /// Adds a TM that the client has discovered, and returns its place. Other things being equal, the given TMs come first.
    pub fn add(&mut self) -> usize {
        if self.discovered.iter().all(|&is_taken| is_taken) {
            self.discovered.push(false);
            self.tms.push(Backoff::default());
            self.partitions.push(None);
            self.suspicions.push(None);
        }
        let free = self.discovered.iter().position(|&is_taken| !is_taken).expect("a place is free");
        let tm = self.given_count() + free;
        self.discovered[free] = true;
        (self.tms[tm], self.partitions[tm], self.suspicions[tm]) = Default::default();
        tm
    }

    /// Frees the place of a TM that [`add`](Self::add) has given one.
    pub fn remove(&mut self, tm: usize) {
        let place = tm - self.given_count();
        (self.discovered[place], self.suspicions[tm]) = (false, None);
    }

    fn given_count(&self) -> usize {
        self.tms.len() - self.discovered.len()
    }

    /// The places that have a TM, in the order in which the client prefers them.
    pub fn in_turn(&self) -> impl Iterator<Item = usize> {
        let (given, discovered) = (self.given_count(), self.discovered.len());
        let others = (0..discovered).map(move |offset| (self.home + offset) % discovered);
        let others = others.filter(|&place| self.discovered[place]).map(move |place| given + place);
        (0..given).map(move |offset| (self.home + offset) % given).chain(others)
    }

    /// Records the partition that `tm` belongs to.
    pub fn handle_partition(&mut self, tm: usize, partition: PartitionId) {
        self.partitions[tm] = Some(partition);
    }

    /// Tries `tm` after all others, until it answers a probe or a transaction.
    pub fn suspect(&mut self, tm: usize) {
        self.suspicions[tm].get_or_insert_default();
    }

    /// A suspected TM to probe now. Report the result with [`handle_probe`](Self::handle_probe).
    pub fn poll_probe(&mut self, now: Duration) -> Option<usize> {
        self.suspicions.iter_mut().enumerate().find_map(|(tm, suspicion)| {
            suspicion.as_mut().filter(|it| it.next_probe_at <= now)?.next_probe_at = now + PROBE_LOST;
            Some(tm)
        })
    }

    /// Records whether `tm` answered its probe.
    pub fn handle_probe(&mut self, now: Duration, tm: usize, has_answered: bool) {
        let confirmed = Suspicion { next_probe_at: now + PROBE_PAUSE, confirmed_at: Some(now) };
        self.suspicions[tm] = self.suspicions[tm].and((!has_answered).then_some(confirmed));
    }

    /// Whether a transaction had better wait for the other TMs than try `tm` at all.
    fn is_skipped(&self, now: Duration, tm: usize) -> bool {
        let confirmed_at = self.suspicions[tm].and_then(|it| it.confirmed_at);
        confirmed_at.is_some_and(|at| now < at + PROBE_LOST)
            && self.in_turn().any(|it| self.suspicions[it].is_none())
    }

    /// The best TM that is not yet `tried`.
    fn pick(&self, now: Duration, tried: &[usize], goal: Option<PartitionId>) -> Option<usize> {
        self.in_turn().filter(|tm| !tried.contains(tm) && !self.is_skipped(now, *tm)).min_by_key(|&tm| {
            let Backoff { until, silences } = self.tms[tm];
            // A TM of an unknown partition comes before one of the wrong partition, and so becomes known.
            let detour = goal.map(|goal| self.partitions[tm].map_or(1, |it| 2 * u8::from(it != goal)));
            (self.suspicions[tm].is_some(), (now < until).then_some(silences), detour)
        })
    }
}

/// How an attempt failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// No connection could be made, so the transaction did not leave.
    NotSent,
    /// The TM sent the client elsewhere, or the connection broke.
    Refused,
    /// No answer came in time.
    Silent,
    /// The transaction has to wait for another, which it would have to at any TM.
    Blocked,
    /// The TM is well, but cannot get through to another partition. Another TM might.
    Stranded,
}

impl From<Unavailable> for Failure {
    fn from(cause: Unavailable) -> Self {
        match cause {
            Unavailable::Claimed | Unavailable::Restoring => Failure::Blocked,
            Unavailable::NoPartition | Unavailable::Undecided => Failure::Stranded,
            _ => Failure::Refused,
        }
    }
}

/// What a client does next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Next {
    /// Send the transaction to this TM, and wait this long for the answer.
    Send(usize, Duration),
    /// Wait this long, and ask again.
    Pause(Duration),
    /// The deadline has passed.
    GiveUp {
        /// Whether any attempt may have reached a TM. If none did, the transaction certainly had no effect.
        may_have_run: bool,
    },
}

/// The attempts at one transaction.
#[derive(Clone, Debug)]
pub struct Attempts {
    deadline: Duration,
    attempt_timeout: Duration,
    /// The TMs that have had their turn since the last pause.
    tried: Vec<usize>,
    /// The TM whose turn it is, which joins `tried` at the next poll, so a first attempt allocates nothing.
    trying: Option<usize>,
    /// Whether a TM has had a second turn since the last pause.
    has_repeated: bool,
    tm_count: usize,
    goal: Option<PartitionId>,
    pause: Duration,
    silences: u32,
    /// The TMs that could not get through to another partition, each with the time at which it last said so.
    stranded: BTreeMap<usize, Duration>,
    may_have_run: bool,
}

impl Attempts {
    /// `attempt_timeout` is how long the first TM gets. It doubles each time that two TMs were silent, so
    /// that a slow transaction gets through before the deadline, however many TMs there are. For the same reason, a
    /// doubled attempt gets all the time that is left if the next one would have less.
    pub fn new(router: &Router, deadline: Duration, attempt_timeout: Duration) -> Self {
        Attempts {
            deadline,
            attempt_timeout,
            tried: Vec::new(),
            trying: None,
            has_repeated: false,
            tm_count: router.tms.len(),
            goal: None,
            pause: FIRST_PAUSE,
            silences: 0,
            stranded: BTreeMap::new(),
            may_have_run: false,
        }
    }

    /// Tries the TMs of `partition` first, which saves a hop. Any other would pass the transaction on.
    #[must_use]
    pub fn toward(self, partition: Option<PartitionId>) -> Self {
        Attempts { goal: partition, ..self }
    }

    /// What to do now. After a `Send`, report how it went before asking again.
    pub fn poll(&mut self, router: &Router, now: Duration) -> Next {
        let left = self.deadline.saturating_sub(now);
        if left.is_zero() {
            return Next::GiveUp { may_have_run: self.may_have_run };
        }
        self.tried.extend(self.trying.take());
        if let Some(tm) = router.pick(now, &self.tried, self.goal) {
            self.trying = Some(tm);
            let doublings = (self.silences / self.tm_count.min(2) as u32).min(DOUBLINGS);
            let timeout = self.attempt_timeout.saturating_mul(1 << doublings);
            let is_last = doublings > 0 && left < timeout.saturating_mul(2);
            return Next::Send(tm, if is_last { left } else { timeout.min(left) });
        }
        self.tried.clear();
        self.has_repeated = false;
        let pause = self.pause.min(left);
        self.pause = (2 * self.pause).min(LONGEST_PAUSE);
        Next::Pause(pause)
    }

    /// Whether any attempt may have reached a TM that did not refuse it outright. If none did, the transaction has not
    /// run under its id and never will, so it may take a new one.
    pub fn may_have_run(&self) -> bool {
        self.may_have_run
    }

    /// Records that the transaction takes a new id, with the stamp that the last TM advised. That TM gets another turn,
    /// because one of another partition goes by other clocks, and may refuse the stamp. A lap has only one such turn,
    /// and a TM that would only pass the transaction on gets none.
    pub fn handle_new_id(&mut self, router: &Router) {
        let adviser = self.trying.and_then(|tm| router.partitions[tm]);
        let would_relay = adviser.zip(self.goal).is_some_and(|(adviser, goal)| adviser != goal);
        if !would_relay && !std::mem::replace(&mut self.has_repeated, true) {
            self.trying = None;
        }
    }

    /// Records that `tm` gave the transaction's outcome.
    pub fn handle_success(&self, router: &mut Router, tm: usize) {
        for (&stranded, &at) in &self.stranded {
            router.tms[stranded].until = at + STRANDED_BACKOFF;
        }
        (router.tms[tm], router.suspicions[tm]) = (Backoff::default(), None);
    }

    /// Records that the attempt at `tm` failed.
    pub fn handle_failure(&mut self, router: &mut Router, now: Duration, tm: usize, failure: Failure) {
        self.may_have_run |= failure != Failure::NotSent;
        let backoff = &mut router.tms[tm];
        *backoff = match failure {
            Failure::NotSent | Failure::Refused => Backoff { until: now + BACKOFF, silences: 0 },
            Failure::Blocked => return self.tried.extend(0..router.tms.len()),
            Failure::Stranded => {
                self.stranded.insert(tm, now);
                return;
            }
            Failure::Silent => {
                self.silences += 1;
                // Calls that were out together fail together, and count as one silence.
                let silences = (backoff.silences + u32::from(now >= backoff.until)).clamp(1, DOUBLINGS);
                Backoff { until: now + 2 * BACKOFF * (1 << silences), silences }
            }
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_client_leaves_a_failed_tm_and_comes_back_later() {
        let mut router = Router::new(3, 2);
        let first_choice =
            |router: &Router, now| Attempts::new(router, 99 * SECOND, SECOND).poll(router, now);
        assert_eq!(first_choice(&router, SECOND), Next::Send(2, SECOND));
        Attempts::new(&router, 99 * SECOND, SECOND).handle_failure(&mut router, SECOND, 2, Failure::Silent);
        assert_eq!(first_choice(&router, 2 * SECOND), Next::Send(0, SECOND));
        assert_eq!(first_choice(&router, 9 * SECOND), Next::Send(2, SECOND));
    }

    #[test]
    fn an_advised_stamp_goes_to_its_adviser_once_in_a_lap() {
        let router = Router::new(2, 0);
        let mut attempts = Attempts::new(&router, 99 * SECOND, SECOND);
        let refuse = |_| match attempts.poll(&router, SECOND) {
            Next::Send(tm, _) => {
                attempts.handle_new_id(&router);
                Some(tm)
            }
            _ => None,
        };
        assert_eq!([(); 6].map(refuse), [Some(0), Some(0), Some(1), None, Some(0), Some(0)]);
    }

    #[test]
    fn an_adviser_that_would_only_relay_the_new_id_gets_no_second_turn() {
        let mut router = Router::new(2, 0);
        let mut attempts = Attempts::new(&router, 99 * SECOND, SECOND).toward(Some(PartitionId(1)));
        assert_eq!(attempts.poll(&router, SECOND), Next::Send(0, SECOND));
        router.handle_partition(0, PartitionId(0));
        attempts.handle_new_id(&router);
        assert_eq!(attempts.poll(&router, SECOND), Next::Send(1, SECOND));
        router.handle_partition(1, PartitionId(1));
        attempts.handle_new_id(&router);
        assert_eq!(attempts.poll(&router, SECOND), Next::Send(1, SECOND));
    }

    #[test]
    fn a_suspected_tm_gets_probes_and_no_transactions_until_it_answers() {
        let lap = |router: &Router, now| {
            let mut attempts = Attempts::new(router, 999 * SECOND, SECOND);
            let next = || if let Next::Send(tm, _) = attempts.poll(router, now) { Some(tm) } else { None };
            Vec::from_iter(std::iter::from_fn(next))
        };
        let (mut router, now) = (Router::new(2, 0), 100 * SECOND);
        router.suspect(0);
        assert_eq!(lap(&router, now), [1, 0]);
        assert_eq!([(); 2].map(|()| router.poll_probe(now)), [Some(0), None]);
        router.handle_probe(now, 0, false);
        assert_eq!((lap(&router, now), router.poll_probe(now)), (vec![1], None));

        // A probe that is never reported neither ends the probing nor keeps the TM from being the last resort.
        assert_eq!(router.poll_probe(now + PROBE_PAUSE), Some(0));
        let now = now + PROBE_PAUSE + PROBE_LOST;
        assert_eq!((lap(&router, now), router.poll_probe(now)), (vec![1, 0], Some(0)));

        router.handle_probe(now, 0, false);
        router.suspect(1);
        assert_eq!(lap(&router, now), [0, 1]);
        router.handle_probe(now, 0, true);
        router.handle_probe(now, 1, false);
        assert_eq!(lap(&router, now), [0]);
    }

    #[test]
    fn a_client_leaves_a_stranded_tm_only_if_another_gets_through() {
        let first_choice =
            |router: &Router, now| Attempts::new(router, 99 * SECOND, SECOND).poll(router, now);
        let mut router = Router::new(2, 0);
        let mut attempts = Attempts::new(&router, 99 * SECOND, SECOND);
        attempts.handle_failure(&mut router, SECOND, 0, Failure::Stranded);
        assert_eq!(first_choice(&router, 2 * SECOND), Next::Send(0, SECOND));
        attempts.handle_success(&mut router, 1);
        assert_eq!(first_choice(&router, 2 * SECOND), Next::Send(1, SECOND));
        assert_eq!(first_choice(&router, SECOND + STRANDED_BACKOFF), Next::Send(0, SECOND));
    }

    #[test]
    fn the_tms_of_the_right_partition_come_first_and_the_others_after() {
        let mut router = Router::new(4, 3);
        (0..4).for_each(|tm| router.handle_partition(tm, PartitionId(u16::from(tm == 1 || tm == 2))));
        let mut attempts = Attempts::new(&router, 99 * SECOND, SECOND).toward(Some(PartitionId(1)));
        assert_eq!(
            [(); 4].map(|()| attempts.poll(&router, SECOND)),
            [1, 2, 3, 0].map(|tm| Next::Send(tm, SECOND))
        );
    }

    #[test]
    fn only_a_transaction_that_never_left_certainly_had_no_effect() {
        for (failure, may_have_run) in
            [(Failure::NotSent, false), (Failure::Refused, true), (Failure::Silent, true)]
        {
            let mut router = Router::new(1, 0);
            let mut attempts = Attempts::new(&router, SECOND, 2 * SECOND);
            assert_eq!(attempts.poll(&router, Duration::ZERO), Next::Send(0, SECOND));
            attempts.handle_failure(&mut router, Duration::ZERO, 0, failure);
            assert_eq!(attempts.poll(&router, Duration::ZERO), Next::Pause(FIRST_PAUSE));
            assert_eq!(attempts.poll(&router, SECOND), Next::GiveUp { may_have_run });
        }
    }
}
