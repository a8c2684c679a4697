//! A temporary folder, with ports for some servers and a `configuration.txt` that lists them.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use dadtkv_client::{Client, Endpoint, LmStatus, Options, Status, StatusQuery, TierStatus, Tls, TmStatus};
use dadtkv_scenario::Tier;
use tempfile::TempDir;

use super::port::Port;
use super::{Finished, PATIENCE, Process, current_binary, eventually, until};

pub(crate) struct Site {
    folder: TempDir,
    /// TM1, TM2 and so on, then LM1, LM2 and so on.
    servers: Vec<(String, Port)>,
    /// The servers that have left. Clients still call their ports, and must not find another test's cluster there.
    unlisted: Vec<(String, Port)>,
    /// The hosts of the servers that are not at 127.0.0.1.
    hosts: BTreeMap<String, String>,
    /// The certificate of the test's own clients, once the site is [secured](Self::secure).
    pub(super) tls: Option<Tls>,
    /// The `G` lines.
    partitions: String,
    command_count: Cell<u32>,
}

impl Site {
    pub(crate) fn new(tm_count: usize, lm_count: usize) -> Site {
        let names = (1..=tm_count).map(|n| format!("TM{n}")).chain((1..=lm_count).map(|n| format!("LM{n}")));
        let site = Site {
            folder: TempDir::with_prefix("dadtkv-").unwrap(),
            servers: names.map(|name| (name, Port::claim())).collect(),
            unlisted: Vec::new(),
            hosts: BTreeMap::new(),
            tls: None,
            partitions: String::new(),
            command_count: Cell::new(0),
        };
        site.configure("");
        site
    }

    /// Partitions A, B and so on, each of the next `size` TMs.
    pub(crate) fn partitioned(count: usize, size: usize, lm_count: usize) -> Site {
        let mut site = Site::new(count * size, lm_count);
        let line = |(name, tms): (char, &[String])| format!("G {name} {}\n", tms.join(" "));
        site.partitions = ('A'..).zip(site.tms().chunks(size)).map(line).collect();
        site.configure("");
        site
    }

    /// The servers and partitions of a configuration, on ports of their own.
    pub(crate) fn modelled_on(configuration: &str) -> Site {
        let model = dadtkv_scenario::Cluster::load(configuration.as_ref()).unwrap();
        let mut site = Site::new(model.tier(Tier::Tm).count(), model.tier(Tier::Lm).count());
        site.partitions = model.to_string().split_inclusive('\n').filter(|it| it.starts_with('G')).collect();
        site.configure("");
        site
    }

    /// The `configuration.txt` of `folder` and its scripts, with the servers on ports of their own.
    pub(crate) fn copy_of(folder: &str) -> Site {
        let read = |name: &str| std::fs::read_to_string(Path::new(folder).join(name)).unwrap();
        let site = Site::modelled_on(&format!("{folder}/configuration.txt"));
        let copy = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
            ["P", name, tier @ ("T" | "L"), ..] => format!("P {name} {tier} {}\n", site.url(name)),
            ["P", _, "C", script, ..] => {
                std::fs::create_dir_all(site.path(script).parent().unwrap()).unwrap();
                site.write(script, &read(script));
                format!("{line}\n")
            }
            _ => format!("{line}\n"),
        };
        site.write("configuration.txt", &read("configuration.txt").lines().map(copy).collect::<String>());
        site
    }

    /// Gives a server another host in the configuration.
    pub(crate) fn place(&mut self, name: &str, host: &str) {
        self.hosts.insert(name.to_owned(), host.to_owned());
        self.configure("");
    }

    /// Gives a server another port in the configuration.
    pub(crate) fn relocate(&mut self, name: &str) {
        let (_, port) = self.servers.iter_mut().find(|(it, _)| it == name).expect("the site has that server");
        self.unlisted.push((name.to_owned(), std::mem::replace(port, Port::claim())));
        self.configure("");
    }

    /// Puts a copy of the files of the folder `from` in the place of the folder `to`.
    pub(crate) fn copy_folder(&self, from: &str, to: &str) {
        drop(std::fs::remove_dir_all(self.path(to)));
        std::fs::create_dir_all(self.path(to)).unwrap();
        for entry in std::fs::read_dir(self.path(from)).unwrap().map(Result::unwrap) {
            std::fs::copy(entry.path(), self.path(to).join(entry.file_name())).unwrap();
        }
    }

    /// Adds a server to the configuration, in `partition` if there are any.
    pub(crate) fn list(&mut self, name: &str, partition: Option<&str>) {
        self.servers.push((name.to_owned(), Port::claim()));
        if let Some(start) = partition.map(|partition| format!("G {partition} ")) {
            self.partitions = self.partitions.replace(&start, &format!("{start}{name} "));
        }
        self.configure("");
    }

    /// Takes a server out of the configuration.
    pub(crate) fn unlist(&mut self, name: &str) {
        self.unlisted.extend(self.servers.extract_if(.., |(it, _)| it == name));
        self.partitions = self.partitions.replace(&format!(" {name}"), "");
        self.configure("");
    }

    /// Makes certificates in `certs`. Servers and the test's own clients use them from now on.
    pub(crate) async fn secure(&mut self) {
        self.control("certs").await.exits(0);
        self.tls = Some(Tls::from_directory(self.path("certs/client")).unwrap());
    }

    /// Makes the configuration the servers' `P` and `G` lines, and then `rest`.
    pub(crate) fn configure(&self, rest: &str) {
        let line = |name: &String| format!("P {name} {} {}\n", &name[..1], self.url(name));
        self.write(
            "configuration.txt",
            &(self.names().iter().map(line).collect::<String>() + &self.partitions + rest),
        );
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, text: &str) {
        std::fs::write(self.path(name), text).unwrap();
    }

    pub(crate) fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap_or_else(|error| panic!("cannot read {name}: {error}"))
    }

    pub(crate) fn names(&self) -> Vec<String> {
        self.servers.iter().map(|(name, _)| name.clone()).collect()
    }

    pub(crate) fn tms(&self) -> Vec<String> {
        self.names().into_iter().filter(|name| name.starts_with("TM")).collect()
    }

    pub(crate) fn port(&self, name: &str) -> u16 {
        self.servers.iter().find(|(it, _)| it == name).expect("the site has that server").1.number
    }

    pub(crate) fn url(&self, name: &str) -> String {
        format!("http://{}:{}", self.hosts.get(name).map_or("127.0.0.1", String::as_str), self.port(name))
    }

    pub(crate) fn endpoint(&self, name: &str) -> Endpoint {
        self.tls.iter().fold(Endpoint::new(&self.url(name)).unwrap().named(name), Endpoint::secured)
    }

    /// Starts `control` in the folder, with the words of `command` as its arguments.
    pub(crate) fn start(&self, command: &str) -> Process {
        self.start_under("", command)
    }

    /// Like [`start`](Self::start), through a command that replaces itself with `control`.
    pub(crate) fn start_under(&self, wrapper: &str, command: &str) -> Process {
        self.start_as(&self.next_label(), wrapper, current_binary(), command)
    }

    fn next_label(&self) -> String {
        self.command_count.update(|count| count + 1);
        format!("command-{}", self.command_count.get())
    }

    pub(super) fn start_as(&self, label: &str, wrapper: &str, binary: &Path, command: &str) -> Process {
        Process::start(self.folder.path(), label, wrapper, binary, command)
    }

    /// Runs `control` to its end.
    pub(crate) async fn control(&self, command: &str) -> Finished {
        self.start(command).finish().await
    }

    /// Runs another build of `control` to its end.
    pub(crate) async fn control_of(&self, binary: &Path, command: &str) -> Finished {
        self.start_as(&self.next_label(), "", binary, command).finish().await
    }

    /// Starts a run of one slot that never ends, and returns once every server is under its `faults`.
    pub(crate) async fn endless_slot(&self, faults: &str, options: &str) -> Process {
        self.configure(&format!("S 1\nD 600000\n{faults}\n"));
        let mut run = self.start(&format!("run configuration.txt --out out {options}"));
        run.says("Slot 1 of 1").await;
        for name in self.names() {
            until("slot 1", async || self.status(&name).await.is_some_and(|status| status.slot == 1)).await;
        }
        run
    }

    /// A client that knows only `tms`, tries them in that order, and gives up after `timeout`.
    pub(crate) fn client_of(&self, tms: &[&str], timeout: Duration) -> Client {
        self.client_with(tms, |options| options.timeout = timeout)
    }

    /// A client that knows only `tms` and tries them in that order. It is patient, unless `adjust` changes that.
    pub(crate) fn client_with(&self, tms: &[&str], adjust: impl FnOnce(&mut Options)) -> Client {
        let mut options = Options::default();
        (options.first, options.discovery) = (Some(tms[0].to_owned()), false);
        (options.timeout, options.idle_timeout) = (PATIENCE, PATIENCE);
        // The youngest transaction lets all the others go first.
        options.conflict_timeout = 4 * PATIENCE;
        adjust(&mut options);
        Client::with_options(tms.iter().map(|name| self.endpoint(name)).collect(), options).unwrap()
    }

    /// A patient client that never leaves `tm`.
    pub(crate) fn client_at(&self, tm: &str) -> Client {
        self.client_of(&[tm], PATIENCE)
    }

    /// A patient client of all TMs, which tries `first` first.
    pub(crate) fn client_via(&self, first: &str) -> Client {
        let tms = self.tms();
        let mut tms: Vec<&str> = tms.iter().map(String::as_str).collect();
        let place = tms.iter().position(|tm| *tm == first).expect("the site has that TM");
        tms.rotate_left(place);
        self.client_of(&tms, PATIENCE)
    }

    /// Patient clients of all TMs, which take their first TMs in turn.
    pub(crate) fn clients(&self, count: usize) -> Vec<Client> {
        self.tms().iter().cycle().take(count).map(|tm| self.client_via(tm)).collect()
    }

    /// The server's view without its lists, if it answers within a second.
    pub(crate) async fn status(&self, name: &str) -> Option<Status> {
        let mut query = StatusQuery::default();
        query.limit = 0;
        dadtkv_client::status(&self.endpoint(name), &query).await.ok()
    }

    /// Waits for the server's view with its lists and its digest, which take long for a large store on a busy machine.
    pub(crate) async fn full_status(&self, name: &str) -> Status {
        let mut query = StatusQuery::default();
        (query.digest, query.timeout) = (true, PATIENCE);
        let ask = async || dadtkv_client::status(&self.endpoint(name), &query).await.ok();
        eventually(&format!("the status of {name}"), ask).await
    }

    pub(crate) async fn tm_status(&self, name: &str) -> TmStatus {
        match self.full_status(name).await.tier {
            TierStatus::Tm(status) => status,
            TierStatus::Lm(_) => panic!("{name} is an LM"),
        }
    }

    pub(crate) async fn lm_status(&self, name: &str) -> LmStatus {
        match self.full_status(name).await.tier {
            TierStatus::Lm(status) => status,
            TierStatus::Tm(_) => panic!("{name} is a TM"),
        }
    }

    /// Waits until no two-phase commit is left unfinished, and the TMs of each partition have applied the same
    /// entries. Checks that their stores are then the same.
    pub(crate) async fn assert_replicas_agree(&self) {
        let pairs = eventually("the TMs to catch up", async || {
            let (mut firsts, mut pairs) = (BTreeMap::new(), Vec::new());
            for tm in self.tms() {
                let view = self.tm_status(&tm).await;
                pairs.push((firsts.entry(view.partition.clone()).or_insert(view.clone()).clone(), view));
            }
            pairs
                .iter()
                .all(|(first, it)| it.applied == first.applied && it.undecided_count == 0)
                .then_some(pairs)
        })
        .await;
        assert!(
            pairs.iter().all(|(first, it)| it.digest.is_some() && it.digest == first.digest),
            "{pairs:?}"
        );
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.folder.disable_cleanup(true);
            eprintln!("The logs and data are kept in {}", self.folder.path().display());
        }
    }
}

#[test]
fn no_other_site_gets_the_port_of_a_server_that_has_left() {
    let mut site = Site::new(2, 1);
    let port = site.port("TM1");
    site.unlist("TM1");
    // Ports are claimed in rising order, so a free one would come before any greater one.
    let others = Vec::from_iter(std::iter::repeat_with(Port::claim).take_while(|it| it.number <= port));
    assert!(others.iter().all(|it| it.number != port));
}
