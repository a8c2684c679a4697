//! Whole clusters of the shipping servers and clients, on turmoil's network and clock and on simulated disks.
//!
//! The big simulator drives `core` alone. These tests add what it leaves out: openraft, the journal, the
//! transport with its HTTP/2, both servers' loops and the client library. `sweep` runs them under random
//! faults, and `leaders` under chosen ones.
//!
//! | variable | meaning |
//! | --- | --- |
//! | `DADTKV_SEEDS` | `7` or `100..400`: what `sweep::seeds_pass` runs in place of its fixed sample |
//! | `RUST_LOG` | shows the faults (`it=info`) and the servers' logs, with `--nocapture` |
//!
//! A seed decides the sizes, the workload, the faults, all latencies, what each power loss keeps, and every
//! random number of the servers. Two things are beyond it. Tokio wakes the waiters of one of its watch
//! channels in a random order, and outside openraft a server has two such channels that can have several: its
//! conditions, and an LM's progress of flushes. And h2 forgets a reset stream by the real clock.

mod clients;
mod cluster;
mod leaders;
mod machine;
mod nemesis;
mod node;
mod plan;
mod sweep;
