//! Shows how far a long command has got, and ends it at an interrupt.

use std::time::{Duration, Instant};

use anyhow::bail;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::output;
use crate::supervision::Interrupts;

/// How often progress is shown where there is no terminal to draw on.
const NOTE_PERIOD: Duration = Duration::from_secs(2);

/// A bar on a terminal, and otherwise a line every [`NOTE_PERIOD`].
pub(crate) struct Progress {
    bar: ProgressBar,
    total: u64,
    unit: &'static str,
    noted_at: Instant,
}

impl Progress {
    /// `unit` follows the numbers, as in "3 of 7 keys".
    pub(crate) fn new(total: u64, unit: &'static str) -> Self {
        let style =
            ProgressStyle::with_template("{wide_bar} {pos} of {len} {msg}").expect("the template is valid");
        let bar = ProgressBar::new(total)
            .with_style(style)
            .with_message(unit)
            .with_finish(ProgressFinish::AndClear);
        Progress { bar, total, unit, noted_at: Instant::now() }
    }

    pub(crate) fn set(&mut self, done: u64) {
        self.bar.set_position(done);
        if self.bar.is_hidden() && self.noted_at.elapsed() >= NOTE_PERIOD {
            self.noted_at = Instant::now();
            output::note(format_args!("{done} of {} {}", self.total, self.unit));
        }
    }
}

pub(crate) async fn until_interrupted<T, E>(work: impl Future<Output = Result<T, E>>) -> anyhow::Result<T>
where
    anyhow::Error: From<E>,
{
    let mut interrupts = Interrupts::listen()?;
    tokio::select! {
        result = work => Ok(result?),
        () = interrupts.next() => bail!("interrupted"),
    }
}
