//! The calls to the LMs' `Admin` service, which any LM may answer and any may miss.

use std::error::Error;
use std::time::Duration;

use anyhow::bail;
use dadtkv_proto::v1::admin_client::AdminClient;
use dadtkv_proto::v1::change_members_request::Change;
use dadtkv_proto::v1::{ChangeMembersRequest, ListMembersRequest, Members};
use dadtkv_scenario::Tier;
use futures_util::future::join_all;
use tokio::time::{Instant, sleep};
use tonic::transport::Channel;
use tonic::{Code, Status};

use crate::output;
use crate::target::Contact;

const CALL_TIMEOUT: Duration = Duration::from_secs(1);
/// How long the LMs have to take a change up.
const PATIENCE: Duration = Duration::from_secs(10);
/// How long a want of live servers must last to count, since an LM needs a moment to link to one that has just started.
const LINK_GRACE: Duration = Duration::from_secs(3);
pub(super) const POLL: Duration = Duration::from_millis(100);

pub(crate) struct Lms(Vec<(String, AdminClient<Channel>)>);

/// The members, and the LM that listed them.
pub(crate) struct Listing {
    pub(crate) members: Members,
    lm: AdminClient<Channel>,
}

impl Lms {
    pub(crate) fn new(contacts: &[Contact]) -> Self {
        let connect = |Contact { endpoint, .. }: &Contact| {
            (endpoint.name().to_owned(), AdminClient::new(endpoint.channel(CALL_TIMEOUT)))
        };
        Lms(contacts.iter().filter(|contact| contact.tier != Some(Tier::Tm)).map(connect).collect())
    }

    /// The latest list of members that any LM knows, and the leader's if there is a choice.
    pub(crate) async fn list(&self) -> anyhow::Result<Listing> {
        let ask = async |(name, lm): &(String, AdminClient<Channel>)| match lm
            .clone()
            .list_members(ListMembersRequest {})
            .await
        {
            Ok(response) => Ok(Listing { members: response.into_inner(), lm: lm.clone() }),
            Err(status) if status.code() == Code::Unimplemented => {
                Err(format!("{name} is not a lease manager"))
            }
            Err(status) => match status.source() {
                None => Err(format!("{name}: {}", status.message())),
                Some(_) => Err(format!("{name}: {}", anyhow::Error::from(status).root_cause())),
            },
        };
        let answers = join_all(self.0.iter().map(ask)).await;
        let troubles = output::list(answers.iter().filter_map(|answer| answer.as_ref().err()), 0);
        match answers.into_iter().flatten().max_by_key(|it| (it.members.number, it.members.from_leader)) {
            Some(listing) => Ok(listing),
            None => bail!("no lease manager lists the members ({troubles})"),
        }
    }

    /// Proposes `change` until the members are no longer those of `listing`, and returns them as they then are. Another
    /// operator's change may have come first.
    pub(super) async fn change(&self, mut listing: Listing, change: Change) -> anyhow::Result<Members> {
        let (number, began) = (listing.members.number, Instant::now());
        let mut is_sent = false;
        while listing.members.number <= number {
            if began.elapsed() >= PATIENCE {
                bail!(
                    "the lease managers have not decided the change, though they still may; is a majority of them up?"
                );
            }
            match listing
                .lm
                .change_members(ChangeMembersRequest { number, change: Some(change.clone()) })
                .await
            {
                Err(status) if is_passing(&status) && began.elapsed() < LINK_GRACE => {}
                Err(status)
                    if (is_passing(&status) || status.code() == Code::FailedPrecondition) && !is_sent =>
                {
                    bail!("the change is refused: {}", status.message());
                }
                answer => is_sent |= !answer.is_err_and(|status| status.code() == Code::Aborted),
            }
            sleep(POLL).await;
            listing = self.list().await.unwrap_or(listing);
        }
        Ok(listing.members)
    }
}

/// Whether the LM itself said that it has proposed nothing for now. A broken connection has the same code, and
/// a source.
fn is_passing(status: &Status) -> bool {
    status.code() == Code::Unavailable && status.source().is_none()
}
