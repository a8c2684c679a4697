//! The CPU time and memory of processes, from `/proc`. A system without it shows no process.

use std::fs;

/// The unit of the times in `/proc`, which does not depend on the kernel's own tick.
const TICKS_PER_SECOND: f64 = 100.0;

#[derive(PartialEq)]
pub(crate) struct Process(pub(crate) u32);

/// The children of this process. One that is killed keeps its CPU time until it is waited for.
pub(crate) fn children() -> Vec<Process> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    let processes = entries.filter_map(|entry| Some(Process(entry.file_name().to_str()?.parse().ok()?)));
    processes.filter(|process| process.statistic(4) == Some(std::process::id().into())).collect()
}

/// The size on a line such as `VmHWM: 12 kB`, in millions of bytes.
pub(super) fn size_mb(text: &str, label: &str) -> Option<f64> {
    let size = text.lines().find_map(|line| line.strip_prefix(label)?.strip_suffix("kB"))?;
    Some(size.trim().parse::<f64>().ok()? * 1024.0 / 1e6)
}

impl Process {
    pub(crate) fn own() -> Process {
        Process(std::process::id())
    }

    pub(crate) fn read(&self, file: &str) -> Option<String> {
        fs::read_to_string(format!("/proc/{}/{file}", self.0)).ok()
    }

    /// A field of `stat`, by its number in proc(5). The second is a name, which may have spaces.
    fn statistic(&self, number: usize) -> Option<u64> {
        self.read("stat")?.rsplit_once(')')?.1.split_whitespace().nth(number - 3)?.parse().ok()
    }

    /// The time of all its threads, in user and kernel mode.
    pub(crate) fn cpu_seconds(&self) -> f64 {
        let ticks: Option<u64> = [14, 15].into_iter().map(|number| self.statistic(number)).sum();
        ticks.map_or(f64::NAN, |ticks| ticks as f64 / TICKS_PER_SECOND)
    }

    /// A size from its `status`, such as that after `VmRSS:`.
    pub(crate) fn memory_mb(&self, label: &str) -> Option<f64> {
        size_mb(&self.read("status")?, label)
    }

    /// The most that it has had resident.
    pub(crate) fn peak_mb(&self) -> Option<f64> {
        self.memory_mb("VmHWM:")
    }
}
