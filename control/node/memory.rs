//! What Linux says of this process's memory.

use std::fs::read_to_string;
use std::path::Path;

/// A field of a file such as `/proc/meminfo`, which gives it in KiB.
fn field_bytes(file: &str, name: &str) -> Option<u64> {
    let text = read_to_string(file).ok()?;
    let kib = text.lines().find_map(|line| line.strip_prefix(name)?.strip_suffix("kB"))?;
    kib.trim().parse::<u64>().ok()?.checked_mul(1024)
}

pub(super) fn resident_bytes() -> Option<u64> {
    field_bytes("/proc/self/status", "VmRSS:")
}

/// The most that the process may have: the machine's memory, or less under a control group.
pub(super) fn total_bytes() -> u64 {
    let groups = read_to_string("/proc/self/cgroup").unwrap_or_default();
    let own = groups.lines().find_map(|line| line.strip_prefix("0::/")).unwrap_or_default();
    let limit = |group: &Path| {
        read_to_string(Path::new("/sys/fs/cgroup").join(group).join("memory.max")).ok()?.trim().parse().ok()
    };
    let limits = Path::new(own).ancestors().filter_map(limit);
    limits.chain(field_bytes("/proc/meminfo", "MemTotal:")).min().unwrap_or(u64::MAX)
}
