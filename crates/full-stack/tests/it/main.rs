//! Whole clusters of the shipping servers and clients, on turmoil's network and clock and on simulated disks.
//!
//! The big simulator drives `core` alone. These tests add what it leaves out: openraft, the journal, the
//! transport with its HTTP/2, both servers' loops and the client library. `sweep` runs them under random
//! faults, and `leaders`, `rollback`, `slow_links` and `heavy_load` under chosen ones.
//!
//! | variable | meaning |
//! | --- | --- |
//! | `DADTKV_SEEDS` | `7` or `100..400`: what the tests of `sweep` run in place of their fixed sample |
//! | `RUST_LOG` | shows the faults (`it=info`), the calls (`it=debug`) and the servers' logs, with `--nocapture` |
//!
//! A seed decides the sizes, the workload, the faults, all latencies, what each power loss keeps, and every
//! random number of the servers. So a run can be replayed, as long as the code stays the same. Three things
//! are beyond the seed, and could make a replay differ:
//!
//! - h2 forgets a reset stream by the real clock.
//! - Tokio wakes several waiters for an LM's progress of flushes in a random order.
//! - A TM whose disk fails hangs up on its waiting clients in the order of a hash map.

mod clients;
mod cluster;
mod heavy_load;
mod leaders;
mod levels;
mod machine;
mod nemesis;
mod node;
mod operator;
mod plan;
mod rollback;
mod slow_links;
mod sweep;
