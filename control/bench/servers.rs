//! Finds the TMs that the callers of `control bench` are dealt out to.

use anyhow::bail;
use dadtkv_client::{Client, Endpoint, Options, Status, TierStatus};

use crate::target::Target;
use crate::{BadArguments, output, status};

/// A TM that takes callers.
pub(super) struct Home {
    pub(super) name: String,
    pub(super) endpoint: Endpoint,
    /// A client that tries this TM first.
    pub(super) client: Client,
}

/// The TMs that answer, or the one of them that `--via` means. There is at least one.
pub(super) async fn homes(target: &Target) -> anyhow::Result<Vec<Home>> {
    let contacts = target.contacts()?;
    let views = status::survey(&contacts, 0).await;
    let is_tm = |index: &usize| matches!(views[*index].status, Ok(Status { tier: TierStatus::Tm(_), .. }));
    let mut tms: Vec<usize> = (0..views.len()).filter(is_tm).collect();
    if tms.is_empty() {
        bail!("no transaction manager answers:\n{}", status::table(&status::rows(&views)));
    }
    for view in views.iter().filter(|view| view.status.is_err()) {
        output::note(format_args!("warning: {} {}", view.name().escape_debug(), view.summary()));
    }
    let endpoints: Vec<Endpoint> = tms.iter().map(|index| contacts[*index].endpoint.clone()).collect();
    if let Some(via) = &target.via {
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
        Ok(Home { name: views[index].name().to_owned(), endpoint: contacts[index].endpoint.clone(), client })
    };
    tms.into_iter().map(home).collect()
}
