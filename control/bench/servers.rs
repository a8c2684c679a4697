//! Finds the TMs that the callers of `control bench` are dealt out to.

use std::path::PathBuf;

use anyhow::bail;
use dadtkv_client::{Client, Endpoint, Options, Status, TierStatus};
use dadtkv_scenario::Cluster;

use crate::target::{self, Contact};
use crate::{BadArguments, output, status};

#[derive(clap::Args)]
pub(super) struct Servers {
    /// The configuration that lists the servers
    #[arg(long, value_name = "FILE", default_value = "configuration.txt")]
    config: PathBuf,
    /// The servers' URLs, in place of a configuration
    #[arg(long, value_name = "URL,…", value_delimiter = ',', conflicts_with = "config")]
    endpoints: Vec<String>,
    /// Send all callers to this transaction manager, by name or URL, and do not spread them
    #[arg(long, value_name = "TM")]
    via: Option<String>,
}

/// A TM that takes callers.
pub(super) struct Home {
    pub(super) name: String,
    pub(super) url: String,
    /// It tries this TM first.
    pub(super) client: Client,
}

impl Servers {
    /// Each server that is listed, with its URL.
    fn list(&self) -> anyhow::Result<(Vec<Contact>, Vec<String>)> {
        if self.endpoints.is_empty() {
            let cluster = Cluster::load(&self.config)?;
            return Ok((target::contacts(&cluster)?, cluster.servers().iter().map(|it| it.url()).collect()));
        }
        let read = |url: &String| {
            let endpoint = Endpoint::new(url)?;
            let url = format!("http://{}", endpoint.name());
            Ok((Contact { endpoint, tier: None }, url))
        };
        self.endpoints.iter().map(read).collect()
    }

    /// The TMs that answer, or the one of them that `--via` means. There is at least one.
    pub(super) async fn homes(&self) -> anyhow::Result<Vec<Home>> {
        let (contacts, urls) = self.list()?;
        let views = status::survey(&contacts, 0).await;
        let is_tm =
            |index: &usize| matches!(views[*index].status, Ok(Status { tier: TierStatus::Tm(_), .. }));
        let mut tms: Vec<usize> = (0..views.len()).filter(is_tm).collect();
        if tms.is_empty() {
            bail!("no transaction manager answers:\n{}", status::table(&views));
        }
        for view in views.iter().filter(|view| view.status.is_err()) {
            output::note(format_args!("warning: {} {}", view.name().escape_debug(), view.summary()));
        }
        let endpoints: Vec<Endpoint> = tms.iter().map(|index| contacts[*index].endpoint.clone()).collect();
        if let Some(via) = &self.via {
            let names = output::list(tms.iter().map(|index| views[*index].name().escape_debug()), 0);
            let address = Endpoint::new(via).ok();
            tms.retain(|index| {
                views[*index].name().eq_ignore_ascii_case(via)
                    || address.as_ref().is_some_and(|it| it.has_address_of(&contacts[*index].endpoint))
            });
            if tms.is_empty() {
                let problem = "is none of the transaction managers that answer";
                bail!(BadArguments(format!("--via {via:?} {problem}, which are {names}")));
            }
        }
        let home = |index: usize| {
            let mut options = Options::default();
            options.first = Some(contacts[index].endpoint.name().to_owned());
            let client = Client::with_options(endpoints.clone(), options)?;
            Ok(Home { name: views[index].name().to_owned(), url: urls[index].clone(), client })
        };
        tms.into_iter().map(home).collect()
    }
}
