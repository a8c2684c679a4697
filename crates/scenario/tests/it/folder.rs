//! A temporary folder of files to load.

use std::fs;
use std::path::PathBuf;

use dadtkv_scenario::{Cluster, Plan, Problem, Problems, Scenario, Script};
use serde_json::Value;
use tempfile::TempDir;

/// Lines 1 to 6 of a good configuration.
pub(crate) const BASE: &str = "\
P TM1 T http://localhost:10001
P TM2 T http://localhost:10002
P LM1 L http://localhost:10011
P c1 C idle.txt
S 10
D 1000
";

pub(crate) struct Folder(TempDir);

impl Folder {
    /// A folder that holds the script of [`BASE`].
    pub(crate) fn new() -> Self {
        let folder = Folder(TempDir::new().unwrap());
        folder.write("idle.txt", "W 5");
        folder
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, content).unwrap();
        path
    }

    pub(crate) fn scenario(&self, content: impl AsRef<[u8]>) -> Result<Scenario, Problems> {
        Scenario::load(&self.write("configuration.txt", content), &[])
    }

    pub(crate) fn cluster(&self, content: impl AsRef<[u8]>) -> Result<Cluster, Problems> {
        Cluster::load(&self.write("cluster.txt", content))
    }

    pub(crate) fn script(&self, content: impl AsRef<[u8]>) -> Result<Script, Problems> {
        Script::load(&self.write("script.txt", content))
    }

    /// The JSON plan of a good configuration.
    pub(crate) fn plan(&self, content: impl AsRef<[u8]>) -> Value {
        let scenario = self.scenario(content).unwrap_or_else(|problems| panic!("{problems}"));
        serde_json::to_value(Plan::new(&scenario)).unwrap()
    }

    /// The text without this folder's random path.
    pub(crate) fn relative(&self, text: impl ToString) -> String {
        let path = self.0.path().to_str().unwrap();
        text.to_string().replace(&format!("{path}/"), "").replace(path, ".")
    }
}

/// Checks that there is just one problem, at this line, with this text in its cause.
#[track_caller]
pub(crate) fn assert_only(problems: &[Problem], line: Option<usize>, cause: &str) {
    let found: Vec<_> = problems.iter().map(ToString::to_string).collect();
    assert!(
        matches!(problems, [only] if only.line == line && only.cause.contains(cause)),
        "wanted only {cause:?} at {line:?}, found {found:#?}"
    );
}
