//! Runs the applications against a store in memory, which may lose writes or give wrong answers.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use dadtkv_client::{Key, KeyRange, Value};
use dadtkv_load::{Application, ApplicationPlan, ApplicationStore, Checked, Error, Failure, Load, Store};
use tokio::task::yield_now;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum Fault {
    #[default]
    None,
    LosesWrites,
    /// Loses each write, and says that its outcome is unknown.
    IsSilent,
    /// Reads from the key after the one that was asked for.
    SkipsKeys,
}

#[derive(Clone, Default)]
struct Memory(Arc<Mutex<(Fault, BTreeMap<Key, Value>)>>);

impl Memory {
    async fn write(&self, change: impl FnOnce(&mut BTreeMap<Key, Value>)) -> Result<(), Failure> {
        yield_now().await;
        match &mut *self.0.lock().unwrap() {
            (Fault::LosesWrites, _) => {}
            (Fault::IsSilent, _) => return Err(Failure::Unknown("silent".to_owned())),
            (_, values) => change(values),
        }
        Ok(())
    }

    async fn read(&self, range: KeyRange, most: usize) -> Vec<Value> {
        yield_now().await;
        let (fault, values) = &*self.0.lock().unwrap();
        values
            .range(range)
            .skip(usize::from(*fault == Fault::SkipsKeys))
            .take(most)
            .map(|(_, value)| value.clone())
            .collect()
    }
}

impl Store for Memory {
    const BATCH_KEYS: usize = 1000;

    async fn transact(&mut self, _: [&Key; 2], _: Option<i64>) -> Result<[Option<i64>; 2], Failure> {
        unreachable!("no application calls it")
    }

    async fn put_all(&mut self, keys: &[Key], value: Option<i64>) -> Result<(), Failure> {
        self.write(|values| values.extend(keys.iter().map(|key| (key.clone(), value.unwrap().into())))).await
    }

    async fn get_all(&mut self, keys: &[Key]) -> Result<Vec<Option<i64>>, Failure> {
        Ok(keys.iter().map(|key| self.0.lock().unwrap().1[key].as_integer()).collect())
    }
}

impl ApplicationStore for Memory {
    async fn put(&mut self, items: impl Iterator<Item = (Key, Vec<u8>)> + Send) -> Result<(), Failure> {
        self.write(|values| values.extend(items.map(|(key, value)| (key, value.into())))).await
    }

    async fn get(&mut self, key: &Key) -> Result<Option<Value>, Failure> {
        Ok(self.read(KeyRange::starting_at(key), 1).await.pop())
    }

    async fn scan(&mut self, range: KeyRange) -> Result<Vec<Value>, Failure> {
        Ok(self.read(range, usize::MAX).await)
    }

    async fn count(&mut self, range: KeyRange) -> Result<u64, Failure> {
        Ok(self.read(range, usize::MAX).await.len() as u64)
    }

    async fn adjust(&mut self, amounts: &[(&Key, i64)]) -> Result<(), Failure> {
        let add = |values: &mut BTreeMap<Key, Value>, &(key, amount): &(&Key, i64)| {
            values.insert(key.clone(), (values[key].as_integer().unwrap() + amount).into());
        };
        self.write(|values| amounts.iter().for_each(|amount| add(values, amount))).await
    }
}

/// Runs `application` for some calls, then with `fault` for as many more, and checks it without the fault.
async fn run(application: Application, fault: Fault) -> Result<Checked, Error> {
    let (plan, store) = (ApplicationPlan::new(application, "k/", Some(4)).unwrap(), Memory::default());
    let load = Load::start_application(&plan, std::slice::from_ref(&store)).await?;
    for fault in [Fault::None, fault] {
        store.0.lock().unwrap().0 = fault;
        for _ in 0..500 {
            yield_now().await;
        }
    }
    store.0.lock().unwrap().0 = Fault::None;
    load.finish_application(&store).await
}

#[tokio::test]
async fn a_sound_store_passes_and_so_do_unknown_outcomes() {
    for &application in Application::ALL {
        let checked = run(application, Fault::None).await.unwrap();
        assert!(checked.checked_keys > 0 && checked.unchecked_keys == 0, "{application:?}: {checked:?}");
        run(application, Fault::IsSilent).await.unwrap();
    }
}

#[tokio::test]
async fn lost_writes_and_wrong_reads_are_found() {
    let wrong_reads = [Application::Update, Application::Scan].map(|it| (it, Fault::SkipsKeys));
    for (application, fault) in Application::ALL.iter().map(|it| (*it, Fault::LosesWrites)).chain(wrong_reads)
    {
        let result = run(application, fault).await;
        assert!(matches!(result, Err(Error::Violation(_))), "{application:?}, {fault:?}: {result:?}");
    }
}
