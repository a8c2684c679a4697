//! `control node`: runs one server, or those of one host together.

mod arguments;
mod ending;
mod files;
mod help;
mod host;
mod memory;
mod meters;
mod server;

use std::process::ExitCode;

use dadtkv_scenario::Cluster;
use dadtkv_transaction_manager::CancellationToken;
use dadtkv_transport::FaultInjection;
use rustix::process::Signal;
use tokio::signal::unix::{SignalKind, signal};

pub(crate) use self::arguments::Arguments;
use crate::supervision::{Interrupts, Notice, child};
use crate::{logging, output};

/// The stack of a server's thread, which is that of a main thread on Linux.
const STACK_BYTES: usize = 8 << 20;

pub(crate) async fn main(arguments: Arguments) -> anyhow::Result<ExitCode> {
    let (log_format, is_supervised) = (arguments.log_format, arguments.supervised);
    logging::start(log_format);
    files::raise_limit();
    let injection = if is_supervised { child::fault_injection().await? } else { FaultInjection::default() };
    // Unless it is caught, a limit on the size of files kills the process before it can give the cause.
    let _oversize = signal(SignalKind::from_raw(Signal::XFSZ.as_raw()))?;
    let _hangups = signal(SignalKind::hangup())?;
    let (mut interrupts, stop) = (Interrupts::listen()?, CancellationToken::new());
    let interrupted_twice = async {
        interrupts.next().await;
        tracing::info!("stopping");
        stop.cancel();
        interrupts.next().await;
    };
    let error = tokio::select! {
        served = run(arguments, injection, &stop) => match served {
            Ok(()) => return Ok(ExitCode::SUCCESS),
            Err(error) => error,
        },
        () = interrupted_twice => return Ok(ExitCode::SUCCESS),
    };
    if is_supervised {
        child::tell(&Notice::Failed(output::describe(&error)));
    }
    if let logging::Format::Text = log_format {
        return Err(error);
    }
    tracing::error!("{}", output::describe(&error));
    Ok(crate::status_of(&error))
}

async fn run(
    arguments: Arguments,
    injection: FaultInjection,
    stop: &CancellationToken,
) -> anyhow::Result<()> {
    let cluster = Cluster::load(&arguments.config.path())?;
    let metrics = arguments.check(&cluster)?;
    let exposures = arguments.names.iter().map(|name| arguments.exposure(arguments.server(&cluster, name)?));
    let mut exposures = exposures.collect::<anyhow::Result<Vec<_>>>()?;
    metrics.map(meters::serve).transpose()?;
    match &arguments.names[..] {
        [name] => server::run(&arguments, (name, &cluster, exposures.remove(0)), injection, stop).await,
        _ => host::run(arguments, &cluster, stop).await,
    }
}
