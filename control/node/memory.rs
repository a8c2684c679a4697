//! What Linux says of this process's memory.

use std::fs::read_to_string;
use std::path::{Path, PathBuf};

/// A field of a file such as `/proc/meminfo`, which gives it in KiB.
fn field_bytes(file: &str, name: &str) -> Option<u64> {
    let text = read_to_string(file).ok()?;
    let kib = text.lines().find_map(|line| line.strip_prefix(name)?.strip_suffix("kB"))?;
    kib.trim().parse::<u64>().ok()?.checked_mul(1024)
}

pub(super) fn resident_bytes() -> Option<u64> {
    field_bytes("/proc/self/status", "VmRSS:")
}

/// The most that the process may have: the machine's memory, or less under a control group of either version.
pub(super) fn total_bytes() -> u64 {
    let [groups, mounts] =
        ["cgroup", "mountinfo"].map(|file| read_to_string(format!("/proc/self/{file}")).unwrap_or_default());
    let files = mounts.lines().filter_map(|mount| limit_files(mount, &groups)).flatten();
    let limits = files.filter_map(|file| read_to_string(file).ok()?.trim().parse().ok());
    limits.chain(field_bytes("/proc/meminfo", "MemTotal:")).min().unwrap_or(u64::MAX)
}

/// The files that may limit the memory of the process's group and of those above it, if `mount` shows that group.
///
/// `mount` is a line of `/proc/self/mountinfo`, and `groups` is `/proc/self/cgroup`. A container often has only its own
/// group mounted, so the group's path counts from the root of the mount.
fn limit_files(mount: &str, groups: &str) -> Option<Vec<PathBuf>> {
    let lists_memory = |list: &str| list.split(',').any(|it| it == "memory");
    let (place, filesystem) = mount.split_once(" - ")?;
    let (is_first_version, file) = match Vec::from_iter(filesystem.split(' '))[..] {
        ["cgroup", _, options] if lists_memory(options) => (true, "memory.limit_in_bytes"),
        ["cgroup2", ..] => (false, "memory.max"),
        _ => return None,
    };
    let group = groups.lines().find_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        if is_first_version { lists_memory(controllers) } else { controllers.is_empty() }.then_some(path)
    })?;
    // The kernel writes a space or a backslash in these two paths in octal, and systemd's names often have a backslash.
    let mut paths = place.split(' ').skip(3).map(|path| path.replace("\\040", " ").replace("\\134", "\\"));
    let (root, folder) = paths.next().zip(paths.next())?;
    let groups = Path::new(group).strip_prefix(root).ok()?.ancestors();
    Some(groups.map(|group| Path::new(&folder).join(group).join(file)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn limits_are_found_under_both_versions_on_a_host_and_in_a_container() {
        let files = |root: &str, filesystem: &str| {
            let mount = format!("36 25 0:31 {root} /cg rw,relatime shared:15 - {filesystem}");
            let files = limit_files(&mount, "5:cpu:/other\n4:blkio,memory:/pod\\x2d1/db\n0::/unit\n");
            Vec::from_iter(files.unwrap_or_default().iter().map(|file| file.display().to_string()))
        };
        let first_version = "cgroup cgroup rw,blkio,memory";
        assert_eq!(
            files("/", first_version),
            ["/cg/pod\\x2d1/db", "/cg/pod\\x2d1", "/cg"]
                .map(|group| format!("{group}/memory.limit_in_bytes"))
        );
        assert_eq!(files("/pod\\134x2d1/db", first_version), ["/cg/memory.limit_in_bytes"]);
        assert_eq!(files("/", "cgroup2 cgroup2 rw"), ["/cg/unit/memory.max", "/cg/memory.max"]);
        assert!(
            files("/elsewhere", first_version).is_empty() && files("/", "cgroup cgroup rw,cpu").is_empty()
        );
    }
}
