//! The journal on the operating system's files.

use dadtkv_storage::{CheckpointMode, Directory};

use crate::{Contents, new_journal, recover};

#[test]
fn a_checkpoint_and_later_records_survive_restarts() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("cluster/TM1");
    let mut writer = new_journal(&Directory::open(&path).unwrap()).start(drop);
    writer.append("covered".into());
    writer.checkpoint(["one".into(), "two".into()].into_iter(), CheckpointMode::Background);
    writer.append("later".into());
    writer.append(Vec::new());
    drop(writer);

    for _ in 0..3 {
        let (_, contents) = recover(&Directory::open(&path).unwrap()).unwrap();
        assert_eq!(contents, Contents::of(&["one", "two"], &["later", ""]));
        assert_eq!(std::fs::read_dir(&path).unwrap().count(), 3, "a checkpoint and two segments");
    }
}
