//! `control watch`: prints changes as they commit.

use std::process::ExitCode;

use dadtkv_client::{Client, Cursor, KeyRange, Options};

use super::ranges::Ends;
use super::{Access, Answers, Failure};
use crate::output;
use crate::supervision::Interrupts;

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
pub(crate) struct Watch {
    /// Watch the keys that start with this. With no prefix, no key and no range, all keys are watched
    #[arg(conflicts_with_all = ["key", "from", "to"])]
    prefix: Option<String>,
    /// Watch just this key
    #[arg(long, conflicts_with_all = ["from", "to"])]
    key: Option<String>,
    #[command(flatten)]
    ends: Ends,
    #[command(flatten)]
    following: Following,
    #[command(flatten)]
    access: Access,
}

/// Where a watch starts and ends. The shell has the same options.
#[derive(Default, clap::Args)]
pub(crate) struct Following {
    /// First list the present keys, from one snapshot
    #[arg(long, conflicts_with = "after")]
    pub(crate) initial: bool,
    /// Go on from this cursor of an earlier watch of these keys
    #[arg(long, value_name = "CURSOR")]
    pub(crate) after: Option<Cursor>,
    /// End after this many transactions, each counted once for each of its partitions. The present keys do not count
    #[arg(long, value_name = "N")]
    pub(crate) limit: Option<u64>,
}

pub(crate) async fn watch(Watch { prefix, key, ends, following, access }: Watch) -> anyhow::Result<ExitCode> {
    let range = key.map_or_else(|| ends.or_prefix(prefix), KeyRange::only);
    let (client, mut answers) = access.open(Options::default()).await?;
    let followed = follow(&client, range, following, &mut answers).await?;
    answers.finish(followed).await
}

/// Prints the changes of `range` until it has reached its limit, nobody reads on, or the user interrupts.
pub(crate) async fn follow(
    client: &Client,
    range: KeyRange,
    Following { initial, after, limit }: Following,
    answers: &mut Answers,
) -> anyhow::Result<Result<(), Failure>> {
    let (mut interrupts, mut printed) = (Interrupts::listen()?, None);
    let begin = async || match after {
        Some(cursor) => client.watch_after(range, cursor).await,
        None if initial => client.watch_initial(range).await,
        None => client.watch(range).await,
    };
    let print = async {
        let (mut watch, mut count) = match begin().await {
            Ok(watch) => (watch, 0),
            Err(error) => return Ok(Err(Failure::of_watch(error))),
        };
        while printed.is_none() || limit.is_none_or(|limit| count < limit) {
            let event = match watch.recv().await {
                Ok(event) => event,
                Err(error) => return Ok(Err(Failure::of_watch(error))),
            };
            answers.event(&event).await?;
            if answers.flush().await?.is_break() {
                break;
            }
            (printed, count) = (event.cursor, count + u64::from(event.transaction.is_some()));
        }
        anyhow::Ok(Ok(()))
    };
    let followed = tokio::select! {
        followed = print => followed?,
        () = interrupts.next() => Ok(()),
        () = output::closed() => return Ok(Ok(())),
    };
    if let Some(cursor) = printed.filter(|_| followed.is_ok() && answers.is_for_people()) {
        output::note(format_args!("to go on from here, add --after {cursor}"));
    }
    Ok(followed)
}
