//! The system calls of a real TM, as strace sees and spoils them.

use std::collections::BTreeSet;

use dadtkv_client::Transaction;

use crate::harness::{Cluster, Witness, until};

/// `-D` keeps the server the test's own child, and `-z` prints a call whole, once it has succeeded.
const STRACE: &str = "strace -D -f -z -y -s 400 -o trace";

/// The text between the first `open` in `line` and the next `close`.
fn between(line: &str, open: char, close: char) -> &str {
    line.split_once(open).and_then(|(_, rest)| rest.split_once(close)).map_or("", |(inner, _)| inner)
}

/// Follows a trace, and knows which texts a power loss would leave on the disk.
#[derive(Default)]
struct Disk<'a> {
    /// Each write, as its file and its line, and whether that file was synced since.
    writes: Vec<(&'a str, &'a str, bool)>,
    /// The files and folders whose names were made since the last sync of the folder above.
    fresh_names: BTreeSet<&'a str>,
    renames: usize,
}

impl<'a> Disk<'a> {
    fn follow(&mut self, line: &'a str) {
        let file = between(line, '<', '>');
        let mut paths = line.split('"').skip(1).step_by(2);
        match between(line, ' ', '(').trim() {
            "pwrite64" => self.writes.push((file, line, false)),
            "fsync" | "fdatasync" => {
                self.writes.iter_mut().filter(|write| write.0 == file).for_each(|write| write.2 = true);
                self.fresh_names.retain(|name| name.rsplit_once('/').unwrap().0 != file);
            }
            "mkdir" | "mkdirat" => self.fresh_names.extend(paths.next()),
            "rename" | "renameat" | "renameat2" => {
                let (draft, name) = paths.next().zip(paths.next()).unwrap();
                assert!(self.writes.iter().all(|write| write.0 != draft || write.2), "not synced: {line}");
                self.fresh_names.insert(name);
                self.renames += 1;
            }
            _ => {}
        }
    }

    fn keeps(&self, text: &str) -> bool {
        let is_named = |file: &str| !self.fresh_names.iter().any(|name| file.starts_with(name));
        self.writes.iter().any(|&(file, line, is_synced)| is_synced && line.contains(text) && is_named(file))
    }
}

#[tokio::test]
#[ignore = "needs strace"]
async fn a_write_its_file_and_its_folders_are_synced_before_the_reply() {
    let mut cluster = Cluster::new(1, 1, "");
    // Syncs are slowed, so that a reply which did not wait for one would come first.
    let options = "-e trace=/sync$|write|send|rename|mkdir -e inject=fsync,fdatasync:delay_enter=50ms";
    cluster.revive_under(&format!("{STRACE} {options}"), "TM1");
    cluster.revive_all().await;
    let (client, mark) = (cluster.client_at("TM1"), |n: usize| format!("mark-{n}-"));
    // Each reply carries the mark before its own. The padding makes the log go on in new files.
    for n in 0..=10 {
        let write =
            Transaction::new().read("a").write("a", mark(n).into_bytes()).write("pad", vec![0; 400_000]);
        client.transact(&write).await.unwrap();
    }
    let is_reply =
        |line: &str, n| between(line, '<', '>').starts_with("socket") && line.contains(&mark(n - 1));
    until("the last reply", async || cluster.read("trace").lines().any(|line| is_reply(line, 10))).await;

    let (trace, mut disk, mut renames_at_replies) = (cluster.read("trace"), Disk::default(), Vec::new());
    for line in trace.lines() {
        disk.follow(line);
        let n = renames_at_replies.len() + 1;
        if is_reply(line, n) {
            assert!(disk.keeps(&mark(n)), "a power loss would undo this reply: {line}");
            renames_at_replies.push(disk.renames);
        }
    }
    assert_eq!(renames_at_replies.len(), 10);
    assert!(renames_at_replies[0] < renames_at_replies[9], "no new file was made between the replies");
}

#[tokio::test]
#[ignore = "needs strace"]
async fn a_failed_sync_stops_the_server_with_the_cause_and_loses_nothing() {
    for name in ["TM1", "LM1"] {
        let mut cluster = Cluster::new(1, 1, "");
        // Each thread has its own count, and only the one that writes the log gets this far.
        cluster.revive_under(
            &format!("{STRACE} -e trace=fdatasync -e inject=fdatasync:error=EIO:when=30"),
            name,
        );
        cluster.revive_all().await;
        let (witness, client, server) =
            (Witness::new(&cluster), cluster.client_at("TM1"), cluster.take(name));
        let work = async {
            for n in 0..40 {
                witness.overwrite(&client, &["k", &format!("k{n}")]).await;
            }
        };
        tokio::join!(work, async {
            server.finish().await.exits(1).mentions(&[
                "cannot sync",
                &format!("data/{name}/"),
                "Input/output error",
            ]);
            cluster.revive_all().await;
        });
        witness.judge(&client).await;
    }
}
