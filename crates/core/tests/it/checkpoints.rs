//! A checkpoint stands for the records before it: it brings back the same store and fences, and the later
//! records follow on from it.

use std::collections::{BTreeMap, VecDeque};
use std::iter;
use std::sync::Arc;

use dadtkv_core::lease::Nonce;
use dadtkv_core::limits::Limits;
use dadtkv_core::tm::{
    DiskRecord, Entry, Executed, Output, PeerAnswer, PeerCall, PeerMessage, Round, Run, Settings,
    TransactionManager,
};
use dadtkv_core::{Frontier, Generation, Item, Key, LogId, Outcome, Position, TmId, Version};

use crate::generator::Generator;

const SEEDS: u64 = 500;
const WRITERS: [TmId; 3] = [TmId(0), TmId(1), TmId(2)];
const REPLICA: TmId = TmId(3);

/// The logs of all writers, and what they come to.
#[derive(Default)]
struct Logs {
    records: Vec<DiskRecord>,
    decided: Frontier,
    items: BTreeMap<Key, Item>,
}

impl Logs {
    /// Some entries lie past a seal, and some reach the replica before those that they depend on.
    fn new(generator: &mut Generator) -> Self {
        let mut logs = Logs::default();
        let mut generations = WRITERS.map(|_| Generation(1));
        let mut queues = WRITERS.map(|_| VecDeque::new());
        for version in (1..generator.below(40) as u64).map(Version) {
            let tm = WRITERS[generator.below(WRITERS.len())];
            let (generation, previous) = (generations[tm.index()], logs.decided.get(tm));
            let id = generator.id();
            let writes = generator.list(|generator| {
                (
                    Key::from(generator.below(12).to_string()),
                    (generator.below(4) > 0).then(|| generator.value()),
                )
            });
            // A logged transaction has one write for each key.
            let writes = BTreeMap::from_iter(writes);
            let as_of = Version(version.0 - 1);
            let outcome =
                Arc::new(Outcome::Committed { reads: generator.reads(), version: Some(version), as_of });
            let transactions = vec![Executed::new(id, &outcome, writes.clone().into_iter().collect())];
            let (after, claims) = (logs.decided.clone(), generator.list(Generator::claim_update));
            let entries = vec![Arc::new(Entry {
                generation,
                after,
                transactions,
                version,
                claims,
                postings: Vec::new(),
            })];
            queues[tm.index()]
                .push_back(DiskRecord::Entries(tm, Run { previous, entries, decided: previous }));
            if generator.below(5) == 0 {
                queues[tm.index()].push_back(DiskRecord::Fence(LogId { tm, generation }));
                generations[tm.index()] = generation.next();
                continue;
            }
            logs.decided.advance(tm, Position { generation, length: previous.length + 1, version });
            for (key, value) in writes {
                match value {
                    Some(value) => logs.items.insert(key, Item { value, version, writer: id }),
                    None => logs.items.remove(&key),
                };
            }
        }
        while queues.iter().any(|queue| !queue.is_empty()) {
            logs.records.extend(queues[generator.below(WRITERS.len())].pop_front());
        }
        logs
    }
}

fn recover(manager: &mut TransactionManager, records: &[DiskRecord]) {
    for record in records {
        manager.recover(postcard::from_bytes(&postcard::to_stdvec(record).unwrap()).unwrap()).unwrap();
    }
}

/// Tells the replica what is decided, and gives the latest fenced generation of each writer.
fn ping(manager: &mut TransactionManager, known: &Frontier) -> [Generation; 3] {
    WRITERS.map(|tm| {
        let ping = PeerCall::Ping { nonce: Nonce(1), round: Round(1), known: known.clone() };
        manager.handle_peer(tm, PeerMessage::Call(ping));
        let fence = iter::from_fn(|| manager.poll_output()).find_map(|output| match output {
            Output::ToTm(_, PeerMessage::Answer(PeerAnswer::Pong { fenced, .. })) => Some(fenced),
            _ => None,
        });
        fence.expect("a ping is answered")
    })
}

#[test]
fn a_checkpoint_at_any_record_recovers_the_same_replica() {
    let (mut with_floor, mut with_entries, mut with_many_chunks) = (0, 0, 0);
    for seed in 0..SEEDS {
        let mut generator = Generator::new(seed);
        let logs = Logs::new(&mut generator);
        let (earlier, later) = logs.records.split_at(generator.below(logs.records.len() + 1));
        let limits = Limits {
            checkpoint_bytes: 0,
            batch_bytes: generator.below(1000),
            retained_bytes: generator.below(2000),
            record_bytes: generator.below(4000),
            ..Limits::default()
        };
        let settings = Settings {
            me: REPLICA,
            placement: dadtkv_core::Partitions::single(4).placement().clone(),
            membership: dadtkv_core::membership::Membership::founding(&dadtkv_core::Partitions::single(4), 1)
                .into(),
            nonce: Nonce(0),
            limits,
        };
        let [mut original, mut recovered] = [settings.clone(), settings].map(TransactionManager::new);

        recover(&mut original, earlier);
        let checkpoint = iter::from_fn(|| original.poll_output()).find_map(|output| match output {
            Output::Checkpoint(checkpoint) => Some(checkpoint),
            _ => None,
        });
        let checkpoint: Vec<_> = checkpoint.expect("the log is at least as large as the store").collect();
        let chunk_count = checkpoint.iter().take_while(|it| matches!(it, DiskRecord::Store(_))).count();
        let (chunks, rest) = checkpoint.split_at(chunk_count);
        with_floor += u64::from(original.store().floor().is_some());
        with_entries += u64::from(rest.iter().any(|it| matches!(it, DiskRecord::Entries(..))));
        with_many_chunks += u64::from(chunk_count > 3);

        recover(&mut recovered, chunks);
        assert_eq!(recovered.store(), original.store(), "seed {seed}");
        recover(&mut recovered, rest);
        let nothing = Frontier::default();
        assert_eq!(ping(&mut recovered, &nothing), ping(&mut original, &nothing), "seed {seed}");

        recover(&mut recovered, later);
        ping(&mut recovered, &logs.decided);
        assert_eq!(recovered.store().applied(), &logs.decided, "seed {seed}");
        assert!(
            recovered.store().items().map(|(key, item)| (key.clone(), item)).eq(logs.items),
            "seed {seed}"
        );
    }
    let reached = [with_floor, with_entries, with_many_chunks];
    assert!(reached.iter().all(|&count| count > SEEDS / 20), "{reached:?}");
}
