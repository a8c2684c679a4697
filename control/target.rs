//! The options that say which cluster a command talks to.

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Once;
use std::time::Duration;

use dadtkv_client::{Client, Endpoint, Options, Tls, TransactionId, Trouble};
use dadtkv_scenario::{Cluster, Tier};

use crate::{BadArguments, output, status};

/// The environment variable that stands for `--tls`.
pub(crate) const TLS_VARIABLE: &str = "DADTKV_TLS";

/// The environment variables that stand for `--config` and `--endpoints`. An option wins over both, and the endpoints over the
/// configuration.
pub(crate) const CONFIG_VARIABLE: &str = "DADTKV_CONFIG";
pub(crate) const ENDPOINTS_VARIABLE: &str = "DADTKV_ENDPOINTS";

/// The option that names the configuration.
#[derive(clap::Args)]
pub(crate) struct ConfigOption {
    /// The configuration that lists the servers [env: DADTKV_CONFIG] [default: configuration.txt]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl ConfigOption {
    pub(crate) fn path(&self) -> PathBuf {
        let of_environment = || variable(CONFIG_VARIABLE).map(PathBuf::from);
        self.config.clone().or_else(of_environment).unwrap_or_else(|| "configuration.txt".into())
    }
}

/// An empty variable counts as unset.
fn variable(name: &str) -> Option<OsString> {
    std::env::var_os(name).filter(|value| !value.is_empty())
}

#[derive(clap::Args)]
pub(crate) struct Target {
    #[command(flatten)]
    config: ConfigOption,
    /// The servers' URLs, in place of a configuration [env: DADTKV_ENDPOINTS]
    #[arg(long, value_name = "URL,…", value_delimiter = ',', conflicts_with = "config")]
    endpoints: Vec<String>,
    /// The transaction manager to try first, by name or URL
    #[arg(long, value_name = "TM")]
    pub(crate) via: Option<String>,
    /// The folder of a client's certificate, as `control certs` makes it; this turns mutual TLS on [env: DADTKV_TLS]
    #[arg(long, value_name = "DIR")]
    tls: Option<PathBuf>,
}

/// The options of a command that runs transactions.
#[derive(clap::Args)]
pub(crate) struct ClientArguments {
    #[command(flatten)]
    pub(crate) target: Target,
    /// Give a transaction up after this long [default: 10000]
    #[arg(long, value_name = "MS", value_parser = clap::value_parser!(u64).range(1..))]
    timeout_ms: Option<u64>,
    /// Try the next transaction manager after this long [default: 2000]
    #[arg(long, value_name = "MS", value_parser = clap::value_parser!(u64).range(1..))]
    attempt_timeout_ms: Option<u64>,
    /// Use only the given transaction managers, and do not learn of others from them
    #[arg(long)]
    no_discovery: bool,
}

/// The options of a command that moves many keys.
#[derive(clap::Args)]
#[command(
    mut_arg("timeout_ms", |it| it.help("Give a transaction up after this long [default: 60000]")),
    mut_arg("attempt_timeout_ms", |it| it.help("Try the next transaction manager after this long [default: 10000]"))
)]
pub(crate) struct BulkArguments {
    #[command(flatten)]
    client: ClientArguments,
}

impl BulkArguments {
    pub(crate) async fn connect(&self) -> anyhow::Result<Client> {
        let mut options = Options::default();
        // A snapshot waits for every lease to come back, and a batch for thousands to be granted.
        (options.timeout, options.attempt_timeout) = (Duration::from_secs(60), Duration::from_secs(10));
        self.client.connect(options).await
    }
}

/// A server to talk to.
#[derive(Clone)]
pub(crate) struct Contact {
    pub(crate) endpoint: Endpoint,
    /// Not known for a server that is given by its URL alone.
    pub(crate) tier: Option<Tier>,
}

pub(crate) fn contacts(cluster: &Cluster) -> anyhow::Result<Vec<Contact>> {
    let contact = |server: &dadtkv_scenario::Server| {
        Ok(Contact { endpoint: Endpoint::new(&server.url())?.named(&server.name), tier: Some(server.tier) })
    };
    cluster.servers().iter().map(contact).collect()
}

/// The contacts that are, or may be, transaction managers.
pub(crate) fn tms(contacts: &[Contact]) -> Vec<Endpoint> {
    contacts.iter().filter(|contact| contact.tier != Some(Tier::Lm)).map(|tm| tm.endpoint.clone()).collect()
}

impl Target {
    /// For a command that calls LMs. The variable of the endpoints names TMs, so only `--endpoints` replaces the configuration.
    pub(crate) fn for_lms(mut self) -> Self {
        self.config.config = self.endpoints.is_empty().then(|| self.config.path());
        self
    }

    pub(crate) fn contacts(&self) -> anyhow::Result<Vec<Contact>> {
        let bare = |url: &String| anyhow::Ok(Contact { endpoint: Endpoint::new(url)?, tier: None });
        let listed = match self.cluster()? {
            Some(cluster) => contacts(&cluster)?,
            None => self.urls().iter().map(bare).collect::<Result<_, _>>()?,
        };
        let folder = self.tls.clone().or_else(|| variable(TLS_VARIABLE).map(PathBuf::from));
        let Some(tls) = folder.map(Tls::from_directory).transpose()? else { return Ok(listed) };
        Ok(listed.into_iter().map(|it| Contact { endpoint: it.endpoint.secured(&tls), ..it }).collect())
    }

    /// The configuration's servers, unless URLs take its place.
    pub(crate) fn cluster(&self) -> anyhow::Result<Option<Cluster>> {
        Ok(self.urls().is_empty().then(|| Cluster::load(&self.config.path())).transpose()?)
    }

    fn urls(&self) -> Vec<String> {
        match variable(ENDPOINTS_VARIABLE)
            .filter(|_| self.endpoints.is_empty() && self.config.config.is_none())
        {
            Some(list) => list
                .to_string_lossy()
                .split(',')
                .filter(|url| !url.trim().is_empty())
                .map(String::from)
                .collect(),
            None => self.endpoints.clone(),
        }
    }
}

impl ClientArguments {
    /// A client with `options`, but for those that the arguments set.
    pub(crate) async fn connect(&self, options: Options) -> anyhow::Result<Client> {
        self.connect_to(&self.target.contacts()?, options).await
    }

    pub(crate) async fn connect_to(
        &self,
        contacts: &[Contact],
        mut options: Options,
    ) -> anyhow::Result<Client> {
        options.timeout = self.timeout_ms.map_or(options.timeout, Duration::from_millis);
        options.attempt_timeout =
            self.attempt_timeout_ms.map_or(options.attempt_timeout, Duration::from_millis);
        options.discovery &= !self.no_discovery;
        options.on_trouble.get_or_insert(warn_of_clock);
        if let Some(via) = &self.target.via {
            options.first = find(via, contacts).await?.map(|tm| tm.name().to_owned());
        }
        Ok(Client::with_options(tms(contacts), options)?)
    }
}

/// The library gets past a wrong clock by itself, but the user should hear of it once.
fn warn_of_clock(_: TransactionId, tm: &str, trouble: &Trouble) {
    static WARNING: Once = Once::new();
    if let Trouble::ClockAhead = trouble {
        WARNING.call_once(|| output::note(format_args!("warning: {tm} {trouble}")));
    }
}

/// The TM that `via` means, or `None` if it may be one that is down.
async fn find(via: &str, contacts: &[Contact]) -> Result<Option<Endpoint>, BadArguments> {
    let (tms, address) = (tms(contacts), Endpoint::new(via).ok());
    let is_meant = |tm: &&Endpoint| {
        tm.name().eq_ignore_ascii_case(via) || address.as_ref().is_some_and(|it| it.has_address_of(tm))
    };
    if let Some(tm) = tms.iter().find(is_meant) {
        return Ok(Some(tm.clone()));
    }
    // Only the servers themselves know the names that go with bare URLs.
    if address.is_none() && contacts.iter().all(|contact| contact.tier.is_none()) {
        let views = status::survey(contacts, 0).await;
        if let Some(index) = views.iter().position(|view| view.name().eq_ignore_ascii_case(via)) {
            return Ok(Some(contacts[index].endpoint.clone()));
        }
        if views.iter().any(|view| view.status.is_err()) {
            output::note(format_args!(
                "warning: no server that answers is named {via:?}, so --via is ignored"
            ));
            return Ok(None);
        }
    }
    let names = output::list(tms, 0);
    Err(BadArguments(format!("--via {via:?} is none of the transaction managers, which are {names}")))
}
