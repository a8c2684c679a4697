//! A run's folder, with times in milliseconds.

use dadtkv_core::{
    Awaited, Details, Event, FenceCause, Generation, LogId, TmId, Transaction, TransactionId, Version,
};
use dadtkv_history::{Ending, Record, Writer};
use dadtkv_report::{Cast, Fact, HISTORY_FILE, Recording, Run, Seat};
use serde_json::Value as Json;
use tempfile::TempDir;

pub(crate) struct Draft {
    pub(crate) folder: TempDir,
    history: Writer,
    recording: Recording,
    /// That of the latest call.
    pub(crate) id: TransactionId,
    /// The client of the calls to come.
    pub(crate) client: String,
}

pub(crate) fn log(tm: u16) -> LogId {
    LogId { tm: TmId(tm - 1), generation: Generation(1) }
}

impl Draft {
    /// TM1 to TM3 in partition B, TM4 in A, LM1 to LM3 and the client c, in slot 3, with TM1 holding `B.k`.
    pub(crate) fn new() -> Draft {
        let seat = |n| Seat { name: format!("TM{n}"), partition: Some(if n < 4 { "B" } else { "A" }.into()) };
        let (tms, lms) = ((1..=4).map(seat).collect(), (1..=3).map(|n| format!("LM{n}")).collect());
        let cast = Cast { tms, lms, clients: vec!["c".into()], per_slot_epochs: false };
        let folder = TempDir::new().unwrap();
        let history = Writer::create(folder.path().join(HISTORY_FILE)).unwrap();
        let recording = Recording::create(folder.path(), &cast).unwrap();
        let mut draft =
            Draft { folder, history, recording, id: TransactionId::default(), client: "c".into() };
        draft.event(0, "LM1", Event::Elected).event(0, "TM1", Event::Opened { log: log(1) }).fact(
            0,
            "",
            Fact::Slot(3),
        );
        draft.grant(1, "TM1", "B.k");
        draft
    }

    pub(crate) fn fact(&mut self, ms: u64, who: &str, fact: Fact) -> &mut Self {
        self.recording.add(ms * 1_000_000, who, fact).unwrap();
        self
    }

    pub(crate) fn event(&mut self, ms: u64, who: &str, event: Event) -> &mut Self {
        self.fact(ms, who, Fact::Event(event))
    }

    pub(crate) fn grant(&mut self, ms: u64, tm: &str, key: &str) -> &mut Self {
        self.event(ms, tm, Event::Granted { keys: vec![key.into()], key_count: 1 })
    }

    /// TM2 seals the log of TM1.
    pub(crate) fn seal(&mut self, from_ms: u64, until_ms: u64, cause: FenceCause) -> &mut Self {
        self.event(from_ms, "TM2", Event::Fencing { log: log(1), cause }).event(
            until_ms,
            "TM2",
            Event::Sealed { log: log(1) },
        )
    }

    pub(crate) fn waits(&mut self, ms: u64, tm: &str, on: Awaited) -> &mut Self {
        self.event(ms, tm, Event::Waiting { id: self.id, on })
    }

    pub(crate) fn call(
        &mut self,
        from_ms: u64,
        until_ms: u64,
        transaction: Transaction,
        ending: Ending,
    ) -> &mut Self {
        self.id.stamp_ns += 1;
        let (client, id) = (self.client.clone(), self.id);
        self.history.write(&Record::Call { client, id, at_ns: from_ms * 1_000_000, transaction }).unwrap();
        self.history.write(&Record::End { id, at_ns: until_ms * 1_000_000, ending }).unwrap();
        self
    }

    /// A call that finds `keys` absent.
    pub(crate) fn read(&mut self, from_ms: u64, until_ms: u64, keys: &[&str]) -> &mut Self {
        let reads = vec![None; keys.len()];
        let ending = Ending::Committed { reads, version: None, as_of: Version(0), scanned: Vec::new() };
        self.call(from_ms, until_ms, keys.iter().copied().fold(Transaction::new(), Transaction::read), ending)
    }

    /// Gives the latest call its details.
    pub(crate) fn details(&mut self, details: &Details) -> &mut Self {
        self.history.write_details(self.id, details).unwrap();
        self
    }

    pub(crate) fn run(&mut self) -> Run {
        self.history.flush().unwrap();
        self.recording.flush().unwrap();
        Run::read(self.folder.path()).unwrap()
    }

    pub(crate) fn contents(&mut self) -> Json {
        self.run().contents().unwrap()
    }
}
