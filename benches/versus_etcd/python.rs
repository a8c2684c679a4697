//! Runs the callers of `callers.py`. `PYTHON` names an interpreter that has the packages `dadtkv` and `aetcd`.

use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use dadtkv_load::Checked;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Command;

use crate::coordination::figures_of;
use crate::rig::processes::Process;
use crate::rig::{self, Sample, WARM_UP};

pub(crate) async fn measure(
    store: &str,
    ports: Vec<u16>,
    callers: usize,
    time: Duration,
) -> anyhow::Result<Sample> {
    let mut command = Command::new(std::env::var("PYTHON").unwrap_or("python3".into()));
    command.args([concat!(env!("CARGO_MANIFEST_DIR"), "/benches/versus_etcd/callers.py"), store]);
    command
        .args([callers as f64, WARM_UP.as_secs_f64(), time.as_secs_f64()].map(|number| number.to_string()));
    command.args(ports.iter().map(u16::to_string)).stdout(Stdio::piped()).kill_on_drop(true);
    let mut child = command.spawn().context("cannot run Python")?;
    let mut lines = BufReader::new(child.stdout.take().expect("it is piped")).lines();
    lines
        .next_line()
        .await?
        .context("the callers did not start; set PYTHON to an interpreter with dadtkv and aetcd")?;

    let from = Instant::now() + WARM_UP;
    let usage =
        rig::usage_between(from, from + time, Process(child.id().expect("it was not waited for"))).await;
    let line = lines.next_line().await?.unwrap_or_default();
    ensure!(child.wait().await?.success(), "the callers have failed");
    let times = serde_json::from_str::<Vec<[f64; 2]>>(&line)?
        .into_iter()
        .map(|pair| pair.map(Duration::from_secs_f64).into());
    let figures = figures_of(times.clone().collect(), times.len() as u64, time);
    Ok(Sample { figures, usage, checked: Checked { checked_keys: 2 * callers, unchecked_keys: 0 } })
}
