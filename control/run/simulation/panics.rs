//! Turns the panic of a simulated server into a failure of its run. A server that lacks a safeguard may well fail one of its
//! own assertions.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

thread_local! {
    static IS_CATCHING: Cell<bool> = const { Cell::new(false) };
}

/// Runs `work`. A panic in it prints nothing, and becomes the error.
pub(super) fn catch<T>(work: impl FnOnce() -> T) -> Result<T, String> {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !IS_CATCHING.get() {
                usual(info)
            }
        }));
    });
    IS_CATCHING.set(true);
    let result = panic::catch_unwind(AssertUnwindSafe(work));
    IS_CATCHING.set(false);
    result.map_err(|payload| {
        let message =
            payload.downcast_ref::<String>().map(String::as_str).or(payload.downcast_ref().copied());
        let check = message.and_then(|it| it.lines().next()).unwrap_or_default();
        let check = check.split_once("failed: ").map_or(check, |(_, rule)| rule);
        format!(
            "a simulated server found one of its own rules broken, which ends the run. The rule is: {check}"
        )
    })
}
