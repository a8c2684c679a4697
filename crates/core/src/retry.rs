//! How a client picks TMs, retries a transaction, and gives up.
//!
//! Every attempt carries the same id, so the transaction takes effect once however many get through. The
//! client never concludes that it had no effect, unless a TM says so or no attempt ever left.

use std::time::Duration;

use crate::TransactionId;

/// The first pause after every TM has failed in turn. It doubles up to [`LONGEST_PAUSE`].
const FIRST_PAUSE: Duration = Duration::from_millis(10);
/// Short enough that work resumes promptly when a majority returns.
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// How long other transactions keep away from a TM that failed promptly. Trying it again costs little.
const SHUN: Duration = Duration::from_millis(500);
/// How often the time limit of an attempt, and the time that a silent TM is kept away from, may double.
const DOUBLINGS: u32 = 4;

/// Gives out the ids of one client.
#[derive(Clone, Debug)]
pub struct Stamper {
    client: u64,
    last_ns: u64,
    /// A stamp that a TM advised, and when.
    advice: Option<(u64, Duration)>,
}

impl Stamper {
    /// `client` must be random, so that no other client has it.
    pub fn new(client: u64) -> Self {
        Stamper { client, last_ns: 0, advice: None }
    }

    /// An id that this client has not used, whatever its clocks do.
    pub fn next_id(&mut self, now: Duration, wall_ns: u64) -> TransactionId {
        let advised = |(stamp_ns, at): (u64, Duration)| {
            stamp_ns.saturating_add(now.saturating_sub(at).as_nanos() as u64)
        };
        self.last_ns = wall_ns.max(self.last_ns + 1).max(self.advice.map_or(0, advised));
        TransactionId { stamp_ns: self.last_ns, client: self.client }
    }

    /// Takes a TM's word that a stamp was too old, so that a slow clock does not fail every transaction.
    pub fn handle_expired(&mut self, now: Duration, good_stamp_ns: u64) {
        self.advice = Some((good_stamp_ns, now));
    }
}

/// Knows which TMs have failed a client lately. TMs are named by their place in the client's list.
///
/// A client keeps to one TM, since that TM gathers the leases on its keys. When it fails, the client takes
/// the next in turn, and comes back later.
#[derive(Clone, Debug)]
pub struct Router {
    home: usize,
    tms: Vec<Shunned>,
}

#[derive(Clone, Copy, Debug, Default)]
struct Shunned {
    until: Duration,
    silences: u32,
}

impl Router {
    /// A router over `tm_count` TMs, which prefers the one at `home`.
    pub fn new(tm_count: usize, home: usize) -> Self {
        assert!(home < tm_count, "the first TM to try is one of the list");
        Router { home, tms: vec![Shunned::default(); tm_count] }
    }

    /// The best TM that is not yet `tried`.
    fn pick(&self, now: Duration, tried: &[bool]) -> Option<usize> {
        let in_turn = (0..self.tms.len()).map(|offset| (self.home + offset) % self.tms.len());
        in_turn.filter(|&tm| !tried[tm]).min_by_key(|&tm| {
            let Shunned { until, silences } = self.tms[tm];
            (now < until).then_some(silences)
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
        /// If not, the transaction certainly had no effect.
        may_have_run: bool,
    },
}

/// The attempts at one transaction.
#[derive(Clone, Debug)]
pub struct Attempts {
    deadline: Duration,
    attempt_timeout: Duration,
    /// The TMs that have had their turn since the last pause.
    tried: Vec<bool>,
    pause: Duration,
    silences: u32,
    may_have_run: bool,
}

impl Attempts {
    /// `attempt_timeout` is how long the first TM gets. It doubles each time that all TMs were silent, so
    /// that a slow transaction gets through in the end.
    pub fn new(router: &Router, deadline: Duration, attempt_timeout: Duration) -> Self {
        let tried = vec![false; router.tms.len()];
        Attempts { deadline, attempt_timeout, tried, pause: FIRST_PAUSE, silences: 0, may_have_run: false }
    }

    /// What to do now. After a `Send`, report how it went before asking again.
    pub fn poll(&mut self, router: &Router, now: Duration) -> Next {
        let left = self.deadline.saturating_sub(now);
        if left.is_zero() {
            return Next::GiveUp { may_have_run: self.may_have_run };
        }
        if let Some(tm) = router.pick(now, &self.tried) {
            self.tried[tm] = true;
            let laps = self.silences / self.tried.len() as u32;
            return Next::Send(tm, self.attempt_timeout.saturating_mul(1 << laps.min(DOUBLINGS)).min(left));
        }
        self.tried.fill(false);
        let pause = self.pause.min(left);
        self.pause = (2 * self.pause).min(LONGEST_PAUSE);
        Next::Pause(pause)
    }

    /// Takes word that `tm` gave the transaction's outcome.
    pub fn handle_success(&self, router: &mut Router, tm: usize) {
        router.tms[tm] = Shunned::default();
    }

    /// Takes word that the attempt at `tm` failed.
    pub fn handle_failure(&mut self, router: &mut Router, now: Duration, tm: usize, failure: Failure) {
        self.may_have_run |= failure != Failure::NotSent;
        let shunned = &mut router.tms[tm];
        *shunned = match failure {
            Failure::NotSent | Failure::Refused => Shunned { until: now + SHUN, silences: 0 },
            Failure::Silent => {
                self.silences += 1;
                // Calls that were out together fail together, and count as one silence.
                let silences = (shunned.silences + u32::from(now >= shunned.until)).clamp(1, DOUBLINGS);
                Shunned { until: now + 2 * SHUN * (1 << silences), silences }
            }
        };
    }
}
