//! The `Admin` service: lists the members, and turns an operator's change into a step for the lease table.

use dadtkv_core::membership::{Amendment, Group, Membership, Motion, Newcomer, Objection};
use dadtkv_proto::v1::admin_server::AdminServer;
use dadtkv_proto::v1::change_members_request::Change;
use dadtkv_proto::v1::{self, ChangeMembersRequest, ListMembersRequest, Members, admin_server};
use dadtkv_transport::{CallLimit, Network, Roster};
use tokio::sync::{mpsc, oneshot};
use tonic::{Request, Response, Status};

use crate::limits::{ADMIN_CALLS, ADMIN_REQUEST_BYTES, CONNECTION_CALLS, NEWCOMER_BYTES, SERVICE_CALLS};

pub(crate) struct Admin(mpsc::Sender<AdminCall>);

/// An operator's call, on its way to the server's loop.
pub(crate) struct AdminCall {
    change: Option<ChangeMembersRequest>,
    caller: oneshot::Sender<Result<Members, Status>>,
}

pub(crate) fn service() -> (CallLimit<AdminServer<Admin>>, mpsc::Receiver<AdminCall>) {
    let (sender, admin_calls) = mpsc::channel(ADMIN_CALLS);
    let service = AdminServer::new(Admin(sender)).max_decoding_message_size(ADMIN_REQUEST_BYTES);
    (CallLimit::new(service, SERVICE_CALLS, CONNECTION_CALLS), admin_calls)
}

impl Admin {
    async fn ask(&self, change: Option<ChangeMembersRequest>) -> Result<Response<Members>, Status> {
        let (caller, answer) = oneshot::channel();
        // A failed send drops `caller`, which the wait for the answer reports.
        drop(self.0.try_send(AdminCall { change, caller }));
        answer.await.map_err(|_| Status::unavailable("the server is not ready"))?.map(Response::new)
    }
}

#[tonic::async_trait]
impl admin_server::Admin for Admin {
    async fn list_members(&self, _: Request<ListMembersRequest>) -> Result<Response<Members>, Status> {
        self.ask(None).await
    }

    async fn change_members(
        &self,
        request: Request<ChangeMembersRequest>,
    ) -> Result<Response<Members>, Status> {
        self.ask(Some(request.into_inner())).await
    }
}

impl AdminCall {
    /// Answers the operator, and returns the amendment to propose, if any.
    pub(crate) fn answer(self, network: &Network, from_leader: bool) -> Option<Amendment> {
        let roster = network.roster();
        let membership = roster.membership();
        let amendment =
            self.change.map(|request| amendment(request, network, &roster, &membership)).transpose();
        let members = network.describe(&roster);
        let members = Members { number: membership.number(), members, from_leader };
        let is_heard = self.caller.send(amendment.clone().map(|_| members)).is_ok();
        amendment.ok()?.filter(|_| is_heard)
    }
}

fn amendment(
    ChangeMembersRequest { number, change }: ChangeMembersRequest,
    network: &Network,
    roster: &Roster,
    membership: &Membership,
) -> Result<Amendment, Status> {
    if number != membership.number() {
        return Err(Status::aborted("the members have changed since they were listed"));
    }
    let change = change.ok_or_else(|| Status::invalid_argument("the request has no change"))?;
    let motion = motion(change, roster, membership).map_err(Status::failed_precondition)?;
    let checked = match &motion {
        Some(motion) => membership.check(motion, |server| network.is_linked(server)),
        None => membership.check_form(None),
    };
    checked.map_err(|objection| match objection {
        Objection::NoMajority { .. } | Objection::LosesMajority { .. } => {
            Status::unavailable(objection.to_string())
        }
        _ => Status::failed_precondition(objection.to_string()),
    })?;
    tracing::info!(?motion, "proposing a change of members");
    Ok(Amendment::Begin { number, motion })
}

fn motion(change: Change, roster: &Roster, membership: &Membership) -> Result<Option<Motion>, String> {
    let find = |name: &str| {
        let id = roster.id(name).ok_or_else(|| format!("the cluster has no member {name:?}"))?;
        Ok::<_, String>((id, membership.group(id).expect("the roster has it")))
    };
    let motion = match (change, membership.change()) {
        (Change::Cancel(_), None) => return Err("no change is under way".into()),
        (Change::Cancel(_), Some(_)) => return Ok(None),
        // A newcomer may lose its directory too.
        (Change::Replace(new), Some(under_way))
            if under_way.adds.is_some_and(|it| roster.name(it) == new.name) =>
        {
            Motion { group: under_way.group, adds: Some(newcomer(new, roster)?), removes: under_way.removes }
        }
        (_, Some(under_way)) => {
            let name = roster.name(under_way.adds.or(under_way.removes).expect("a change does something"));
            return Err(format!("the change of {name:?} is still under way; let it end, or cancel it"));
        }
        (Change::Add(new), None) => {
            if roster.servers().any(|id| roster.name(id).to_lowercase() == new.name.to_lowercase()) {
                return Err(format!(
                    "{:?} is a member already; if it has lost its directory, replace it",
                    new.name
                ));
            }
            let partition = roster.founding().placement().id(new.partition());
            let no_partition =
                || format!("the cluster has no partition {:?}, and cannot get one", new.partition());
            let group = if new.is_lm { Group::Lms } else { Group::Tms(partition.ok_or_else(no_partition)?) };
            Motion { group, adds: Some(newcomer(new, roster)?), removes: None }
        }
        (Change::Replace(new), None) => {
            let (old, group) = find(&new.name)?;
            Motion { group, adds: Some(newcomer(new, roster)?), removes: Some(old) }
        }
        (Change::Remove(name), None) => {
            find(&name).map(|(old, group)| Motion { group, adds: None, removes: Some(old) })?
        }
    };
    Ok(Some(motion))
}

fn newcomer(v1::Member { name, address, .. }: v1::Member, roster: &Roster) -> Result<Newcomer, String> {
    let is_plain =
        |text: &str| !text.is_empty() && !text.contains(|c: char| c.is_control() || c.is_whitespace());
    if !is_plain(&name) || !is_plain(&address) || name.len() + address.len() > NEWCOMER_BYTES {
        return Err(format!(
            "a member needs a name and an address, of at most {NEWCOMER_BYTES} bytes and no blanks"
        ));
    }
    match roster.servers().map(|id| roster.member(id)).find(|it| it.address == address && it.name != name) {
        Some(owner) => Err(format!("{:?} has the address {address}", owner.name)),
        None => Ok(Newcomer { name, address, directory: None }),
    }
}
