//! The machine that figures were measured on.

use std::{fmt, fs};

use serde::Serialize;

use super::processes::size_mb;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Hardware {
    processor: String,
    cores: usize,
    memory_mb: f64,
    kernel: String,
    /// The file system of the temporary folder, which holds all data.
    file_system: String,
    is_optimized: bool,
}

fn read(path: &str) -> String {
    fs::read_to_string(path).unwrap_or_default()
}

fn file_system() -> Option<String> {
    let (folder, mounts) = (std::env::temp_dir().canonicalize().ok()?, read("/proc/mounts"));
    let mounts = mounts.lines().filter_map(|line| {
        let mut fields = line.split(' ').skip(1);
        Some((fields.next()?, fields.next()?))
    });
    let (_, kind) = mounts.filter(|(point, _)| folder.starts_with(point)).max_by_key(|it| it.0.len())?;
    Some(kind.to_owned())
}

impl Hardware {
    /// Also warns of a set-up whose figures would mislead.
    pub(crate) fn survey() -> Hardware {
        let processors = read("/proc/cpuinfo");
        let model = processors.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
        let hardware = Hardware {
            processor: model.map_or(std::env::consts::ARCH, |(_, name)| name).to_owned(),
            cores: std::thread::available_parallelism().map_or(1, usize::from),
            memory_mb: size_mb(&read("/proc/meminfo"), "MemTotal:").map_or(f64::NAN, f64::round),
            kernel: format!("{} {}", std::env::consts::OS, read("/proc/sys/kernel/osrelease").trim()),
            file_system: file_system().unwrap_or_else(|| "an unknown file system".to_owned()),
            is_optimized: !cfg!(debug_assertions),
        };
        if hardware.file_system == "tmpfs" {
            eprintln!("warning: the temporary folder is in memory, so fsync is free; set TMPDIR to a disk");
        }
        if !hardware.is_optimized {
            eprintln!("warning: this is a debug build");
        }
        hardware
    }
}

impl fmt::Display for Hardware {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Hardware { processor, cores, memory_mb, kernel, file_system, .. } = self;
        write!(f, "{cores} cores of {processor}, {memory_mb} MB, {kernel}, data on {file_system}")
    }
}
