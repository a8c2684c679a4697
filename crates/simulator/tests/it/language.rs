//! The commands of the scripts, and the words for what comes of them.

use std::str::FromStr;

use dadtkv_core::{Details, Event, LmId, ServerId, TmId, Transaction};
use dadtkv_history::Ending;

#[derive(goldenscript::Command)]
pub(crate) enum Command {
    /// `cluster 3 1 batch_bytes=1`: this many TMs and LMs, ready for work, with these limits. Nothing
    /// is forwarded unless `forward_bytes` is among them, so that a script can move a lease with one call.
    /// With `partitions=2`, there are that many TMs in each of A and B.
    Cluster(usize, usize, #[arg(optional)] Vec<(String, usize)>),
    /// `call a TM1 x y=1`: a transaction named `a`, which reads `x` and writes `y`.
    Call(String, Server, #[arg(optional)] Vec<String>, #[arg(optional)] Vec<(String, i64)>),
    /// `delete a TM1 x`: a transaction that deletes these keys.
    Delete(String, Server, Vec<String>),
    /// `scan a TM1 k`: a scan of the keys with this prefix, or of all.
    Scan(String, Server, Option<String>),
    /// `clear a TM1 k`: a transaction that deletes the keys with this prefix.
    Clear(String, Server, String),
    /// `page a TM1 k 2`: a transaction that reads the first two keys with this prefix.
    Page(String, Server, String, u64),
    /// `expiring a TM1 500 x`: a transaction that gives `x` the value 0, for 500 ms.
    Expiring(String, Server, u64, String),
    /// `session a TM1 500 s`: a transaction that starts the session `s`, with that time to live.
    Session(String, Server, u64, String),
    /// `renew a TM1 s`: a transaction that renews that session.
    Renew(String, Server, String),
    /// `attach a TM1 s x`: a transaction that gives `x` the value 0, for as long as the session `s` lasts.
    Attach(String, Server, String, String),
    /// `watch w TM1 k`: a watch named `w` of the keys with this prefix, or of all, from now.
    Watch(String, Server, Option<String>),
    /// `move w TM2`: the watch goes on from its cursor at this TM. With none, it only leaves its TM.
    Move(String, Option<Server>),
    /// Each TM keeps only this many bytes of changes for watches, but always those of its latest entry.
    History(usize),
    /// `begin T0 T1`: interactive transactions, each older than the next.
    Begin(Vec<String>),
    /// `step T0 TM1 get x`: or `put x=1`, `scan k`, `renew`, `commit`, `abort`.
    Step(String, Server, String, Option<String>, #[arg(optional)] Vec<(String, i64)>),
    /// `retry a TM2`: the same transaction again, under its id.
    Retry(String, Server),
    /// `reuse b a TM2 y`: a transaction named `b`, which deletes `y` under the id of `a`. The history leaves it out, so
    /// the keys must be absent, or it must be refused.
    Reuse(String, String, Server, Vec<String>),
    /// `clock TM1 3600`: its wall clock is this many seconds ahead from now on.
    Clock(Server, i64),
    /// `client_clock "-60"`: the same for the clients of the calls that follow.
    ClientClock(i64),
    /// Kills these servers, with all that they have not flushed.
    Kill(Vec<Server>),
    /// Kills these servers as `kill` does, but nobody sees a connection break.
    LosePower(Vec<Server>),
    Start(Vec<Server>),
    /// Tells a TM to stop cleanly.
    Stop(Server),
    /// `replace TM2`: wipes its disk, and has a new server join in its place.
    Replace(Server),
    /// `add TM1`: has a new server join the group of this one.
    Add(Server),
    Remove(Server),
    Freeze(Server),
    Resume(Server),
    /// `cut TM1 TM2 TM3`: what the first sends to the others is lost.
    Cut(Server, Vec<Server>),
    /// `hold TM1 TM2`: what the first sends to the others arrives once the link is open again.
    Hold(Server, Vec<Server>),
    Open(Server, Vec<Server>),
    /// `suspect TM1 TM2`: the first suspects just the others.
    Suspect(Server, #[arg(optional)] Vec<Server>),
    /// No flush of these TMs ends.
    Stall(Vec<Server>),
    Unstall(Vec<Server>),
    /// Has these TMs' journals no longer serve entries to a peer, which then needs a checkpoint.
    Forget(Vec<Server>),
    /// `arm TM1 before-reply`: it dies at that crash point.
    Arm(Server, String),
    /// No TM is traced from now on, so commits across partitions go in groups.
    Groups,
    /// Begins this slot, with per-slot epochs.
    Slot(u32),
    /// Every message takes this many milliseconds from now on.
    Latency(u64),
    /// Lets this many milliseconds pass.
    Wait(u64),
    /// Shows each TM's store and leases.
    Show,
    /// Shows the rare paths that were taken so far.
    Paths,
}

#[derive(Clone, Copy)]
pub(crate) struct Server(pub(crate) ServerId);

impl FromStr for Server {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let index = |prefix| name.strip_prefix(prefix)?.parse::<u16>().ok()?.checked_sub(1);
        let id =
            index("TM").map(|it| ServerId::Tm(TmId(it))).or(index("LM").map(|it| ServerId::Lm(LmId(it))));
        id.map(Server).ok_or(format!("{name} is no server"))
    }
}

impl Server {
    pub(crate) fn tm(self) -> TmId {
        let ServerId::Tm(tm) = self.0 else { panic!("{:?} is no TM", self.0) };
        tm
    }
}

pub(crate) fn name(server: ServerId) -> String {
    match server {
        ServerId::Tm(tm) => format!("{tm:?}"),
        ServerId::Lm(lm) => format!("{lm:?}"),
    }
}

pub(crate) fn joined(items: impl IntoIterator<Item = impl ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(" ")
}

pub(crate) fn tell(transaction: &Transaction, ending: Ending) -> String {
    let (reads, version, scanned) = match ending {
        Ending::Committed { reads, version, scanned, .. } => (reads, version, scanned),
        Ending::Aborted(Some((cause, _))) => return format!("aborted: {cause}"),
        other => return format!("{other:?}"),
    };
    let mut text =
        version.map_or("committed".to_owned(), |version| format!("committed as version {version}"));
    for (key, item) in transaction.reads.iter().zip(reads) {
        text += &item.map_or(format!(", read no {key}"), |item| format!(", read {key}={}", item.value));
    }
    if transaction.scan.is_some() {
        text += &format!(
            ", found [{}]",
            joined(scanned.iter().map(|(key, item)| format!("{key}={}", item.value)))
        );
    }
    text
}

pub(crate) fn tell_details(Details { page, deleted, .. }: Details) -> String {
    let page = page.map(|page| {
        format!(", listed [{}]", joined(page.items.iter().map(|(key, item)| format!("{key}={}", item.value))))
    });
    page.into_iter().chain(deleted.map(|count| format!(", deleted {count}"))).collect()
}

pub(crate) fn describe(event: &Event) -> String {
    match event {
        Event::Opened { log } => format!("opens {log:?}"),
        Event::Granted { keys, .. } => format!("gets the lease on {}", joined(keys)),
        Event::GrantedRange { range } => format!("gets the lease on {range}"),
        Event::Fencing { log, cause } => format!("fences {log:?} ({cause:?})"),
        Event::Sealed { log } => format!("sees {log:?} sealed"),
        Event::Fenced { log } => format!("gives up {log:?}"),
        Event::MajorityLost => "loses its majority".to_owned(),
        Event::MajorityRegained => "regains its majority".to_owned(),
        Event::CheckpointReceived { from } => format!("takes a checkpoint from {from:?}"),
        Event::Elected => "is elected".to_owned(),
        other => format!("{other:?}"),
    }
}
