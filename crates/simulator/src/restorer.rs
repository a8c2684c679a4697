//! An operator who restores a backup, with the shipping transactions, and runs the restore again whenever it breaks off.

use std::time::Duration;

use dadtkv_core::{RestoreMarks, Transaction};
use dadtkv_history::{Ending, History};

use crate::caller::{Caller, Progress};
use crate::workload::{BACKUP_ID, RESTORED, key};
use crate::{ClientNews, RarePath, World};

/// How often an operator who has finished looks whether a late copy of a call has marked the cluster again.
const LOOK: Duration = Duration::from_millis(300);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Setting,
    Reading,
    Loading(usize),
    Deleting,
    Done,
}

pub(crate) struct Restorer {
    pub(crate) caller: Caller,
    marks: RestoreMarks,
    batches: Vec<Transaction>,
    stage: Stage,
    /// The longest pause between two calls, which spreads the restore over the faults.
    longest_pause: Duration,
}

impl Restorer {
    pub(crate) fn new(world: &mut World, client: usize, key_count: usize, longest_pause: Duration) -> Self {
        let marks = RestoreMarks::new(world.partitions().placement().clone(), BACKUP_ID);
        let batches =
            (0..key_count).flat_map(|index| marks.batches(vec![(key(index), RESTORED.into())])).collect();
        let mut caller = Caller::new(world, client, Duration::from_secs(10), Duration::from_millis(300));
        caller.wait(world, Duration::ZERO);
        Restorer { caller, marks, batches, stage: Stage::Setting, longest_pause }
    }

    /// Takes the times of `control restore`. Progress is not promised to an operator who gives up sooner than the cluster can answer.
    pub(crate) fn become_patient(&mut self) {
        (self.caller.timeout, self.caller.attempt_timeout) =
            (Duration::from_secs(60), Duration::from_secs(10));
    }

    pub(crate) fn is_done(&self, world: &World) -> bool {
        self.stage == Stage::Done && !world.is_restoring()
    }

    pub(crate) fn handle(&mut self, world: &mut World, history: &mut History, news: ClientNews) {
        match self.caller.handle(world, history, news) {
            None => {}
            Some(Progress::Awake) => self.call(world, history),
            Some(Progress::Ended(_, ending)) => {
                self.stage = self.next_stage(world, &ending);
                let pause = world.env.between((Duration::from_micros(1), self.longest_pause));
                self.caller.wait(world, pause);
            }
        }
    }

    fn call(&mut self, world: &mut World, history: &mut History) {
        if self.stage == Stage::Done && world.is_restoring() {
            self.stage = Stage::Reading;
        }
        let transaction = match self.stage {
            Stage::Setting => self.marks.set(),
            Stage::Reading => self.marks.read(),
            Stage::Loading(batch) => self.batches[batch].clone(),
            Stage::Deleting => self.marks.delete(),
            Stage::Done => return self.caller.wait(world, LOOK),
        };
        self.caller.begin(world, history, transaction.into());
    }

    fn next_stage(&self, world: &mut World, ending: &Ending) -> Stage {
        match (self.stage, ending) {
            (Stage::Reading, Ending::Committed { reads, .. }) => {
                let marked = reads.iter().flatten().filter(|item| self.marks.is_own(&item.value)).count();
                assert!(marked == 0 || marked == reads.len(), "only some partitions are marked: {reads:?}");
                if marked == 0 { Stage::Done } else { Stage::Loading(0) }
            }
            (Stage::Loading(batch), Ending::Committed { .. }) if batch + 1 < self.batches.len() => {
                Stage::Loading(batch + 1)
            }
            (Stage::Loading(_), Ending::Committed { .. }) => Stage::Deleting,
            (Stage::Deleting, Ending::Committed { .. }) => {
                world.env.coverage.hit(RarePath::RestoreEnds);
                Stage::Reading
            }
            // A batch may be sent again under a new id, since it writes the same values.
            (Stage::Loading(batch), Ending::Unknown | Ending::Aborted(None)) => Stage::Loading(batch),
            _ => Stage::Reading,
        }
    }
}
