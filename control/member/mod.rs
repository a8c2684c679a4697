//! `control member`: lists the servers of a running cluster, and changes them one at a time.

mod admin;

use std::process::ExitCode;
use std::time::Duration;

use anyhow::{bail, ensure};
use dadtkv_proto::v1::change_members_request::Change;
use dadtkv_proto::v1::member::State;
use dadtkv_proto::v1::{Empty, Member, Members};
use dadtkv_scenario::Tier;
use serde_json::{Value as Json, json};
use tokio::time::{Instant, sleep};

pub(crate) use self::admin::Lms;
use crate::target::Target;
use crate::{BadArguments, output};

#[derive(clap::Args)]
#[command(
    mut_arg("config", |it| it.global(true)),
    mut_arg("endpoints", |it| it.global(true)),
    mut_arg("tls", |it| it.global(true)),
    mut_arg("via", |it| it.global(true).hide(true))
)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    target: Target,
    /// How long `remove` and `wait` wait for a change to end
    #[arg(long, value_name = "MS", default_value_t = 600_000, global = true)]
    timeout_ms: u32,
    /// Print the members as JSON
    #[arg(long, global = true)]
    json: bool,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Show the members, which is the default
    List,
    /// Open a seat for a server that the configuration now lists; then start that server
    Add {
        /// Its name in the configuration
        name: String,
    },
    /// Open a seat in place of a server that has lost its directory; then start it on an empty one
    Replace {
        /// Its name. It gets the address that the configuration now gives it
        name: String,
    },
    /// Take a server out for good, and wait until that is done
    Remove {
        /// Its name
        name: String,
    },
    /// Call off the change that is under way
    Cancel,
    /// Wait until no change is under way
    Wait,
}

pub(crate) async fn main(
    Arguments { action, target, timeout_ms, json }: Arguments,
) -> anyhow::Result<ExitCode> {
    let target = target.for_lms();
    let (cluster, lms) = (target.cluster()?, Lms::new(&target.contacts()?));
    let listed = |name: &str| {
        cluster.as_ref()?.server(name).map(|server| Member {
            name: server.name.clone(),
            is_lm: server.tier == Tier::Lm,
            partition: server.partition.clone(),
            address: server.address(),
            ..Member::default()
        })
    };
    let (listing, patience) = (lms.list().await?, Duration::from_millis(timeout_ms.into()));
    let before = listing.members.clone();
    let members = match action.unwrap_or(Action::List) {
        Action::List => before,
        Action::Wait => settled(&lms, before, patience).await?,
        Action::Cancel => {
            let after = lms.change(listing, Change::Cancel(Empty {})).await?;
            let had_vote = |it: &Member| before.members.iter().any(|old| is_same(old, it) && !is_new(old));
            let kept = before.members.iter().filter(|it| !is_new(it)).count() == after.members.len();
            ensure!(
                kept && after.members.iter().all(|it| had_vote(it) && it.state() == State::Voter),
                MOVED_ON
            );
            after
        }
        Action::Add { name } => {
            let Some(new) = listed(&name) else {
                bail!(BadArguments(format!(
                    "give {name:?} a P line in the configuration first, and name that file"
                )));
            };
            seated(&name, &before, lms.change(listing, Change::Add(new)).await?)?
        }
        Action::Replace { name } => {
            let new = listed(&name).or_else(|| latest(&before, &name).cloned());
            let new = new.unwrap_or(Member { name: name.clone(), ..Member::default() });
            seated(&name, &before, lms.change(listing, Change::Replace(new)).await?)?
        }
        Action::Remove { name } => {
            let begun = lms.change(listing, Change::Remove(name.clone())).await?;
            ensure!(latest(&begun, &name).is_none_or(|it| it.state() == State::Leaving), MOVED_ON);
            let after = settled(&lms, begun, patience).await?;
            ensure!(latest(&after, &name).is_none(), "the removal of {name} was called off");
            output::note(format_args!("{name} is removed. Take it out of the configuration on every host."));
            after
        }
    };
    match json {
        true => output::print(output::json(&members.members.iter().map(to_json).collect::<Json>())?)?,
        false => output::print(table(&members))?,
    };
    Ok(ExitCode::SUCCESS)
}

const MOVED_ON: &str = "the members changed in another way first; list them, and try again";

fn is_same(one: &Member, other: &Member) -> bool {
    (one.is_lm, one.id) == (other.is_lm, other.id)
}

fn is_new(member: &Member) -> bool {
    matches!(member.state(), State::Expected | State::Joining)
}

/// While a server is replaced, two have its name.
fn latest<'a>(members: &'a Members, name: &str) -> Option<&'a Member> {
    members.members.iter().rfind(|member| member.name == name)
}

/// Checks that `name` has got a new seat, and says what is left to do.
fn seated(name: &str, before: &Members, after: Members) -> anyhow::Result<Members> {
    let is_seated =
        latest(&after, name).is_some_and(|new| !before.members.iter().any(|old| is_same(old, new)));
    ensure!(is_seated, MOVED_ON);
    output::note(format_args!(
        "{name} has a seat. Start it on an empty directory, then run `control member wait`."
    ));
    Ok(after)
}

async fn settled(lms: &Lms, mut members: Members, patience: Duration) -> anyhow::Result<Members> {
    let deadline = Instant::now() + patience;
    while members.members.iter().any(|member| member.state() != State::Voter) {
        if Instant::now() >= deadline {
            bail!("the change is still under way:\n{}", table(&members));
        }
        sleep(admin::POLL).await;
        // An LM that is behind may be the only one to answer.
        if let Some(next) = lms.list().await.ok().filter(|next| next.members.number >= members.number) {
            members = next.members;
        }
    }
    Ok(members)
}

fn tier(member: &Member) -> Tier {
    if member.is_lm { Tier::Lm } else { Tier::Tm }
}

fn state(member: &Member) -> String {
    format!("{:?}", member.state()).to_lowercase()
}

fn to_json(member: &Member) -> Json {
    json!({
        "name": member.name, "type": tier(member), "id": member.id, "partition": member.partition,
        "address": member.address, "state": state(member), "up": member.is_up,
    })
}

fn table(Members { members, .. }: &Members) -> String {
    let width =
        |text: fn(&Member) -> &str| members.iter().map(|it| text(it).chars().count()).max().unwrap_or(0);
    let (names, addresses) = (width(|it| &it.name), width(|it| &it.address));
    let line = |member: &Member| {
        let [name, address] = [&member.name, &member.address].map(|text| text.escape_debug().to_string());
        let partition = member.partition.as_ref().map(|it| format!("  partition {}", it.escape_debug()));
        let (life, partition) = (if member.is_up { "up" } else { "down" }, partition.unwrap_or_default());
        format!(
            "{name:names$}  {}  {address:addresses$}  {:8}  {life}{partition}",
            tier(member),
            state(member)
        )
    };
    Vec::from_iter(members.iter().map(line)).join("\n")
}
