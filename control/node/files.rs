//! The limit on open files, of which each connection takes one.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Far more files than a server opens. Linux refuses a limit above this by default, even under an unlimited hard limit.
const ENOUGH: u64 = 1 << 20;

/// Raises the soft limit toward the hard one. It is often 1,024 only for the sake of programs that use `select`.
pub(super) fn raise_limit() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let wanted = maximum.map_or(ENOUGH, |maximum| maximum.min(ENOUGH));
    if let Some(current) = current.filter(|&current| current < wanted)
        && let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum })
    {
        tracing::warn!("cannot raise the limit on open files from {current} to {wanted}: {error}");
    }
}
