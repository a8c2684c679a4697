//! One process of the binary. Its output goes to files, so it never waits for a reader.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};

use super::{eventually, until};

/// A running process, which is killed when this value is dropped.
pub(crate) struct Process {
    child: Child,
    stdout: PathBuf,
    stderr: PathBuf,
}

/// What a process left behind.
#[derive(Debug)]
pub(crate) struct Finished {
    /// `None` if a signal ended it.
    pub(crate) code: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

/// The most that a process has had resident.
#[cfg(target_os = "linux")]
pub(crate) fn peak_memory_bytes(pid: u32) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB")).unwrap();
    peak.trim().parse::<usize>().unwrap() << 10
}

impl Process {
    /// Starts `binary` in `folder`, and adds its output to `label.out` and `label.err` there. The words of
    /// `wrapper`, if any, come before it on the command line.
    pub(super) fn start(folder: &Path, label: &str, wrapper: &str, binary: &Path, command: &str) -> Process {
        let [stdout, stderr] = ["out", "err"].map(|ending| folder.join(format!("{label}.{ending}")));
        let open = |path| File::options().create(true).append(true).open(path).unwrap();
        let mut words = wrapper.split_whitespace().map(OsStr::new).chain([binary.as_os_str()]);
        let child = Command::new(words.next().unwrap())
            .args(words.chain(command.split_whitespace().map(OsStr::new)))
            .current_dir(folder)
            .env_remove("RUST_LOG")
            .env_remove("DADTKV_TLS")
            .env_remove("DADTKV_CONFIG")
            .env_remove("DADTKV_ENDPOINTS")
            .stdin(Stdio::piped())
            .stdout(open(&stdout))
            .stderr(open(&stderr))
            .spawn()
            .unwrap();
        Process { child, stdout, stderr }
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    #[cfg(target_os = "linux")]
    pub(crate) fn limit_file_size(&self, bytes: u64) {
        use rustix::process::{Resource, Rlimit, prlimit};
        let limit = Rlimit { current: Some(bytes), maximum: Some(bytes) };
        prlimit(Some(Pid::from_child(&self.child)), Resource::Fsize, limit).unwrap();
    }

    #[cfg(target_os = "linux")]
    pub(super) fn peak_memory_bytes(&self) -> usize {
        peak_memory_bytes(self.id())
    }

    /// The processor time of all its threads, in the hundredths of a second that `/proc` counts.
    #[cfg(target_os = "linux")]
    pub(super) fn cpu_ticks(&self) -> u64 {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.id())).unwrap();
        let fields = stat.rsplit_once(')').unwrap().1.split_whitespace();
        fields.skip(11).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum()
    }

    pub(crate) fn type_line(&mut self, line: &str) {
        writeln!(self.child.stdin.as_mut().unwrap(), "{line}").unwrap();
    }

    pub(crate) fn stdout(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.stdout).unwrap()).into_owned()
    }

    pub(crate) fn stderr(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(&self.stderr).unwrap()).into_owned()
    }

    #[track_caller]
    pub(crate) fn assert_running(&mut self) {
        if let Some(status) = self.child.try_wait().unwrap() {
            panic!("a process ended ({status}):\n{}{}", self.stdout(), self.stderr());
        }
    }

    /// Waits for `text` on either output. The process must go on running.
    pub(crate) async fn says(&mut self, text: &str) {
        until(text, async || {
            self.assert_running();
            self.stdout().contains(text) || self.stderr().contains(text)
        })
        .await;
    }

    /// Closes the input, and waits for the exit.
    pub(crate) async fn finish(mut self) -> Finished {
        self.child.stdin = None;
        let status = eventually("a process to exit", async || self.child.try_wait().unwrap()).await;
        Finished { code: status.code(), stdout: self.stdout(), stderr: self.stderr() }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        drop(self.child.kill());
        drop(self.child.wait());
    }
}

impl Finished {
    #[track_caller]
    pub(crate) fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "\n{}{}", self.stdout, self.stderr);
        self
    }

    /// Checks that standard error has each of `texts`.
    #[track_caller]
    pub(crate) fn mentions(self, texts: &[&str]) -> Self {
        for text in texts {
            assert!(self.stderr.contains(text), "no {text:?} in:\n{}", self.stderr);
        }
        self
    }

    /// The whole of standard output, which must be one JSON value.
    #[track_caller]
    pub(crate) fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error} in:\n{}", self.stdout))
    }

    /// Standard output as one JSON value on each line.
    pub(crate) fn json_lines(&self) -> Vec<serde_json::Value> {
        self.stdout.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}
