//! A server whose disk is put back to an earlier state stops, in either tier and however it crashed. That a healthy disk is
//! never taken for such a one is for `sweep` to show.

use std::time::Duration;

use crate::cluster::{Cluster, Crash};
use crate::leaders::commit_new_key;
use crate::plan::Setup;

#[test]
fn an_older_copy_is_refused() {
    for (name, crash) in [("TM2", Crash::Kill), ("TM2", Crash::PowerLoss), ("LM2", Crash::PowerLoss)] {
        let mut cluster = Cluster::new(Setup::default());
        commit_new_key(&mut cluster, "before");
        let node = cluster.members().into_iter().find(|node| node.name() == name).unwrap();
        let snapshot = node.disk.borrow().files();
        commit_new_key(&mut cluster, "after");
        cluster.run_for(Duration::from_secs(1));

        cluster.crash(&node, crash);
        let disk = node.disk.borrow().clone();
        disk.files().keys().for_each(|file| disk.replace_file(file, None));
        snapshot.iter().for_each(|(file, bytes)| disk.replace_file(file, Some(bytes)));
        node.is_rolled_back.set(true);
        cluster.start(&node);
        cluster.until("the older copy was refused", |_| (!node.is_rolled_back.get()).then_some(()));
        commit_new_key(&mut cluster, "without it");
    }
}
