//! A TM that only speaks to LMs.

use dadtkv_core::lease::{Call, Command, Nonce, Report, Sequence, Standing, Step};
use dadtkv_core::{Generation, Key, LmId, LogId, ServerId, TmId};
use dadtkv_transport::{Inbox, Incoming, Network};
use tokio::sync::watch;

const LOG: LogId = LogId { tm: TmId(0), generation: Generation(1) };

/// What one LM has reported.
#[derive(Clone, Debug, Default)]
pub(crate) struct View {
    pub(crate) reports: usize,
    pub(crate) leader: Option<usize>,
    pub(crate) standing: Option<Standing>,
}

impl View {
    /// The last step that the table took.
    pub(crate) fn taken(&self) -> u64 {
        self.standing.as_ref().map_or(0, |standing| standing.logs[0].taken.0)
    }
}

pub(crate) struct Tm {
    network: Network,
    views: watch::Sender<Vec<View>>,
}

impl Tm {
    pub(crate) fn new((network, mut inbox): (Network, Inbox)) -> Self {
        let views = watch::Sender::new(vec![View::default(); network.roster().lm_count()]);
        let tm = Tm { network, views: views.clone() };
        tokio::spawn(async move {
            while let Some(incoming) = inbox.recv().await {
                if let Incoming::Message { from: ServerId::Lm(lm), payload } = incoming {
                    let report: Report = postcard::from_bytes(&payload).unwrap();
                    views.send_modify(|views| {
                        let view = &mut views[lm.index()];
                        view.reports += 1;
                        view.leader = report.leader.map(LmId::index);
                        view.standing = report.standing.or(view.standing.take());
                    });
                }
            }
        });
        tm
    }

    pub(crate) fn send(&self, lm: usize, call: &Call) {
        self.send_bytes(lm, postcard::to_stdvec(call).unwrap());
    }

    pub(crate) fn send_bytes(&self, lm: usize, bytes: Vec<u8>) {
        self.network.send(ServerId::Lm(LmId(lm as u16)), bytes.into());
    }

    pub(crate) fn view(&self, lm: usize) -> View {
        self.views.borrow()[lm].clone()
    }

    pub(crate) fn forget(&self, lm: usize) {
        self.views.send_modify(|views| views[lm] = View::default());
    }

    /// Waits for a report that satisfies `done`, and asks for none.
    pub(crate) async fn told(&self, lm: usize, mut done: impl FnMut(&View) -> bool) -> View {
        self.views.subscribe().wait_for(|views| done(&views[lm])).await.unwrap()[lm].clone()
    }
}

/// Opens the TM's first log unless it is open, and takes a step in it.
pub(crate) fn step(sequence: u64, step: Step) -> Call {
    Call::Propose(vec![
        Command::Open { tm: LOG.tm, previous: Generation(0), nonce: Nonce(7) },
        Command::Step { log: LOG, sequence: Sequence(sequence), step },
    ])
}

/// A request for `count` keys of `key_bytes` each, which no other `sequence` asks for.
pub(crate) fn request(sequence: u64, count: usize, key_bytes: usize) -> Call {
    let key = |index| {
        let name = format!("{sequence}/{index}");
        Key::from(name.clone() + &".".repeat(key_bytes.saturating_sub(name.len())))
    };
    step(sequence, Step::Request((0..count).map(key).collect()))
}

pub(crate) fn small_request(sequence: u64) -> Call {
    request(sequence, 1, 0)
}
