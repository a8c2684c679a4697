//! The `HELP` line of each metric.

/// One line for each metric: its name without `dadtkv_`, and its help. A name that ends in `_total` is a counter's, and one
/// that ends in `_seconds` is a histogram's unless it is a timestamp.
const HELP: &str = "\
aborts_total Transactions of this TM's clients that were aborted.
build_info Always 1. The label gives the server's release.
certificate_expiry_timestamp_seconds When the server's certificate expires.
certificate_names_host 1 if the server's certificate names the host of its address, and otherwise 0.
certificate_reload_failed 1 while the server's folder of certificates has a bad file, and otherwise 0.
clock_error_milliseconds How far the wall clock of this TM is ahead of quorum time.
commits_total Transactions of this TM's clients that committed.
connection_limit The most connections that the server keeps.
connections_evicted_total Connections that the server closed to stay within its limit.
epochs_total Decided batches of lease requests.
evicted_snapshots_total Snapshots that this TM dropped to stay within its memory.
expired_keys_total Keys that this TM deleted because they had expired.
expiring_keys Keys in the store that have a deadline or a session.
flush_seconds The time that disk syncs take.
format_level The cluster's format level, as far as the server knows.
idempotency_keys Idempotency keys whose outcomes the store keeps.
journal_served_bytes_total Bytes that this TM has read from its journal for peers that were catching up.
keys Keys in the store.
leader 1 on the Raft leader, and 0 on the other LMs.
lease_moves_total Keys whose leases this TM was granted.
log_lines_dropped_total Lines of the log that were dropped because standard error was not read in time.
peer_messages_total Messages that the server sent to other servers.
range_leases Ranges that this TM holds as a whole.
ready 1 while a TM can commit or an LM knows a leader, and otherwise 0.
refusals_total Answers that sent a client of this TM to another TM.
replica_lag_entries Entries that this TM knows of and has not applied.
resident_bytes The server's resident memory.
seals_total Logs that this TM has had sealed.
sessions Sessions in the store.
stalled_clients_total Clients that this TM disconnected because they had stalled.
store_bytes The estimated memory of the store.
store_limit_bytes The size of the store past which this TM takes only reads and deletes.
store_transfers_total Times that this TM has taken the whole store of a peer.
supported_format_level The highest format level that the server supports.
transaction_seconds The time that transactions take to commit or abort.
watch_history_bytes The estimated memory of the changes that this TM keeps for watches.
watch_lag_milliseconds How long the watch that is furthest behind at this TM has been behind.
watchers Watches that are open at this TM.
writers_slowed 1 while this TM slows its writers for a peer that is catching up, and otherwise 0.
";

fn entries() -> impl Iterator<Item = (String, &'static str)> {
    HELP.lines().filter_map(|line| line.split_once(' ')).map(|(name, help)| (format!("dadtkv_{name}"), help))
}

pub(super) fn describe() {
    for (name, help) in entries() {
        match name.rsplit('_').next() {
            Some("total") => metrics::describe_counter!(name, help),
            Some("seconds") if !name.contains("timestamp") => metrics::describe_histogram!(name, help),
            _ => metrics::describe_gauge!(name, help),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::path::Path;

    /// Adds the name in each call of a macro that registers a metric, in the sources under `path`.
    fn find_metrics(path: &Path, names: &mut BTreeSet<String>) {
        if path.is_dir() && !path.ends_with("node_modules") {
            path.read_dir().unwrap().for_each(|entry| find_metrics(&entry.unwrap().path(), names));
        } else if path.extension().is_some_and(|it| it == "rs") {
            let source = std::fs::read_to_string(path).unwrap();
            let calls = ["counter", "gauge", "histogram"].map(|kind| format!("{kind}!("));
            let arguments = calls.iter().flat_map(|call| source.split(call.as_str()).skip(1));
            names.extend(
                arguments.filter_map(|it| Some(it.trim().strip_prefix('"')?.split_once('"')?.0.into())),
            );
        }
    }

    /// A metric that shows only after a rare event would escape a test that reads a server's page.
    #[test]
    fn the_metrics_in_the_sources_are_those_that_have_help() {
        let (root, mut names) = (Path::new(env!("CARGO_MANIFEST_DIR")), BTreeSet::new());
        ["control", "crates"].iter().for_each(|folder| find_metrics(&root.join(folder), &mut names));
        let described = BTreeSet::from_iter(super::entries().map(|(name, _)| name));
        let differing = Vec::from_iter(names.symmetric_difference(&described));
        assert!(differing.is_empty(), "add or remove the line in control/node/help.rs for {differing:?}");
    }
}
