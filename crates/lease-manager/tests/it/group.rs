//! Starts, stops and questions a group of LMs. They are numbered from 0, and named from `LM1`.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::net::TcpListener;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use dadtkv_core::Event;
use dadtkv_core::lease::Call;
use dadtkv_lease_manager::{Error, Options, serve};
use dadtkv_transport::{Conditions, FaultInjection, Inbox, Member, Network, Server, Tier};
use futures_util::future::join_all;
use tempfile::TempDir;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::timeout;
use tonic::service::Routes;

use crate::relay::Relay;
use crate::tm::{Tm, View};
use crate::{PATIENCE, eventually};

const POLL: Call = Call::Poll { known: None, watch: true };
const RESEND_INTERVAL: Duration = Duration::from_millis(250);

/// Timeouts that no test lives to see, so that any election is one that the LMs called for a reason.
pub(crate) fn without_timeouts() -> Options {
    Options {
        election_timeout: PATIENCE * 2..PATIENCE * 3,
        founding_patience: PATIENCE * 2,
        ..Options::default()
    }
}

/// The ports and folders of one cluster: some LMs, and then one TM. The ports stay bound throughout, so
/// that no other test can take that of a stopped server.
pub(crate) struct Site {
    members: Vec<Member>,
    listeners: Vec<TcpListener>,
    folder: TempDir,
}

impl Site {
    pub(crate) fn new(lm_count: usize) -> Self {
        let listeners: Vec<_> = (0..=lm_count).map(|_| TcpListener::bind("127.0.0.1:0").unwrap()).collect();
        let member = |(index, listener): (usize, &TcpListener)| {
            let (name, tier) = if index < lm_count {
                (format!("LM{}", index + 1), Tier::Lm)
            } else {
                ("TM1".into(), Tier::Tm)
            };
            Member::new(name, tier, listener.local_addr().unwrap().to_string())
        };
        Site {
            members: listeners.iter().enumerate().map(member).collect(),
            listeners,
            folder: TempDir::new().unwrap(),
        }
    }

    pub(crate) fn address(&self, server: usize) -> &str {
        &self.members[server].address
    }

    pub(crate) fn path(&self, server: usize) -> PathBuf {
        self.folder.path().join(&self.members[server].name)
    }

    pub(crate) async fn bind(&self, server: usize) -> Server {
        eventually("the directory was free", async || {
            let listener = self.listeners[server].try_clone().unwrap();
            let (name, path) = (&self.members[server].name, self.path(server));
            let bound = Server::with_listener(name, self.members.clone(), &path, listener).await;
            bound.inspect_err(|error| eprintln!("{error}")).ok()
        })
        .await
    }

    /// Runs a server's transport and nothing else.
    pub(crate) async fn join(&self, server: usize) -> (Network, Inbox) {
        self.bind(server).await.start(&FaultInjection::default(), Routes::default()).await.unwrap()
    }
}

pub(crate) struct Group {
    /// One site for all LMs, or one for each if they are relayed. Each site has its TM in `tms`.
    sites: Vec<Site>,
    tms: Vec<Tm>,
    running: BTreeMap<usize, JoinHandle<Result<Infallible, Error>>>,
    conditions: Vec<watch::Sender<Conditions>>,
    events: Arc<Mutex<Vec<(usize, Event)>>>,
    pub(crate) options: Options,
}

impl Group {
    /// A group in which nothing runs yet.
    pub(crate) fn idle(lm_count: usize, options: Options) -> Self {
        Group {
            sites: vec![Site::new(lm_count)],
            tms: Vec::new(),
            running: BTreeMap::new(),
            conditions: (0..lm_count).map(|_| watch::Sender::default()).collect(),
            events: Arc::default(),
            options,
        }
    }

    /// A group whose LMs all follow the first.
    pub(crate) async fn new(lm_count: usize, options: Options) -> Self {
        let mut group = Group::idle(lm_count, options);
        for lm in (0..lm_count).rev() {
            group.start(lm).await;
        }
        group.start_tm().await;
        assert_eq!(group.leader_of(0..lm_count).await, 0);
        group
    }

    /// Three LMs that follow the first, and talk through a relay.
    pub(crate) async fn relayed(options: Options) -> (Self, Relay) {
        let mut group = Group::idle(3, options);
        group.sites.resize_with(3, || Site::new(3));
        // A first start with no LM founds each site, so that the LMs then all start at one moment.
        let mut proxies = BTreeMap::new();
        for (lm, site) in group.sites.iter().enumerate() {
            let mut servers = join_all((0..=3).map(|server| site.join(server))).await;
            group.tms.push(Tm::new(servers.pop().unwrap()));
            let others = servers.into_iter().enumerate().filter(|(other, _)| *other != lm);
            proxies.extend(others.map(|(other, server)| ((lm, other), server)));
        }
        let relay = Relay::default();
        let networks: BTreeMap<_, _> =
            proxies.iter().map(|(pair, server)| (*pair, server.0.clone())).collect();
        for ((from, to), (_, inbox)) in proxies {
            tokio::spawn(relay.clone().carry(from, to, inbox, networks[&(to, from)].clone()));
        }
        for lm in (0..3).rev() {
            group.start(lm).await;
        }
        assert_eq!(group.leader_of(0..3).await, 0);
        (group, relay)
    }

    pub(crate) fn site(&self, lm: usize) -> &Site {
        &self.sites[lm % self.sites.len()]
    }

    pub(crate) fn tm(&self, lm: usize) -> &Tm {
        &self.tms[lm % self.tms.len()]
    }

    pub(crate) async fn start_tm(&mut self) {
        self.tms.push(Tm::new(self.sites[0].join(self.conditions.len()).await));
    }

    pub(crate) async fn start(&mut self, lm: usize) {
        let events = self.events.clone();
        let injection = FaultInjection {
            conditions: self.conditions[lm].subscribe(),
            events: Arc::new(move |event| events.lock().unwrap().push((lm, event))),
        };
        let server = self.site(lm).bind(lm).await;
        if !self.tms.is_empty() {
            self.tm(lm).forget(lm);
        }
        self.running.insert(lm, tokio::spawn(serve(server, injection, self.options.clone())));
    }

    pub(crate) async fn stop(&mut self, lm: usize) {
        let task = self.running.remove(&lm).unwrap();
        task.abort();
        assert!(task.await.expect_err("the LM had stopped by itself").is_cancelled());
    }

    /// Waits for an LM to stop by itself.
    pub(crate) async fn failure(&mut self, lm: usize) -> Error {
        timeout(PATIENCE, self.running.remove(&lm).unwrap()).await.unwrap().unwrap().unwrap_err()
    }

    pub(crate) fn impose(&self, lm: usize, conditions: Conditions) {
        self.conditions[lm].send_replace(conditions);
    }

    pub(crate) fn events(&self) -> Vec<(usize, Event)> {
        self.events.lock().unwrap().clone()
    }

    /// The winners of all elections so far.
    pub(crate) fn elected(&self) -> Vec<usize> {
        self.events().into_iter().filter(|(_, event)| *event == Event::Elected).map(|(lm, _)| lm).collect()
    }

    /// Watches `lm` until what it reports satisfies `done`.
    pub(crate) async fn until(&self, lm: usize, what: &str, done: impl Fn(&View) -> bool) -> View {
        let before = self.tm(lm).view(lm).reports;
        eventually(what, async || {
            self.tm(lm).send(lm, &POLL);
            timeout(RESEND_INTERVAL, self.tm(lm).told(lm, |view| view.reports > before && done(view)))
                .await
                .ok()
        })
        .await
    }

    /// Waits until these LMs all follow one of themselves.
    pub(crate) async fn leader_of(&self, lms: impl IntoIterator<Item = usize>) -> usize {
        let lms: Vec<_> = lms.into_iter().collect();
        let follows_one = |view: &View| view.leader.is_some_and(|leader| lms.contains(&leader));
        eventually("the LMs agreed on a leader", async || {
            let views =
                join_all(lms.iter().map(|lm| self.until(*lm, "an LM knew a leader", follows_one))).await;
            views[0].leader.filter(|_| views.iter().all(|view| view.leader == views[0].leader))
        })
        .await
    }

    /// Sends `call` to `lm` until that LM shows step `sequence` as taken.
    pub(crate) async fn decide(&self, lm: usize, sequence: u64, call: &Call) -> View {
        let mut pause = RESEND_INTERVAL;
        eventually("a step was taken", async || {
            self.tm(lm).send(lm, &POLL);
            self.tm(lm).send(lm, call);
            pause *= 2;
            timeout(pause, self.tm(lm).told(lm, |view| view.taken() >= sequence)).await.ok()
        })
        .await
    }

    pub(crate) async fn caught_up(&self, lm: usize, sequence: u64) -> View {
        self.until(lm, "an LM caught up", |view| view.taken() >= sequence).await
    }
}

impl Drop for Group {
    fn drop(&mut self) {
        self.running.values().for_each(JoinHandle::abort);
    }
}
