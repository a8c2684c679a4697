//! The thread on which all calls of a process run, and what a fork does to it.
//!
//! A fork copies the runtime but not its thread. So the child starts a runtime of its own, and never touches a value of its
//! parent's: such a value shares its sockets with the parent, and may be locked for good.

use std::sync::Mutex;
use std::{mem, process, thread};

use futures_util::future::BoxFuture;
use pyo3::prelude::*;
use tokio::runtime::{Builder, Handle};
use tokio::sync::mpsc;

use crate::failure::Failure;
use crate::lock;

pub(crate) type Job = BoxFuture<'static, ()>;

pub(crate) struct Runtime {
    pid: u32,
    handle: Handle,
    /// A spawn from another thread takes a system call each time, and a send only if the runtime is idle.
    jobs: mpsc::UnboundedSender<Vec<Job>>,
}

impl Runtime {
    /// The runtime of this process. Callers hold the GIL, as a fork does, so no child finds the lock taken.
    pub(crate) fn current(_: Python<'_>) -> PyResult<&'static Runtime> {
        static CURRENT: Mutex<Option<&'static Runtime>> = Mutex::new(None);
        let mut current = lock(&CURRENT);
        if let Some(runtime) = current.filter(|it| it.is_own()) {
            return Ok(runtime);
        }
        let (runtime, (jobs, mut queue)) =
            (Builder::new_current_thread().enable_all().build()?, mpsc::unbounded_channel());
        let started = Runtime { pid: process::id(), handle: runtime.handle().clone(), jobs };
        runtime.spawn(async move {
            while let Some(jobs) = queue.recv().await {
                jobs.into_iter().for_each(|job| drop(tokio::spawn(job)));
            }
        });
        thread::Builder::new()
            .name("dadtkv".into())
            .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
        Ok(current.insert(Box::leak(Box::new(started))))
    }

    pub(crate) fn is_own(&self) -> bool {
        self.pid == process::id()
    }

    pub(crate) fn spawn(&self, jobs: Vec<Job>) {
        assert!(self.jobs.send(jobs).is_ok(), "the runtime lasts as long as its process");
    }

    pub(crate) fn own<T>(&'static self, value: T) -> Owned<T> {
        Owned { runtime: self, value: Some(value) }
    }
}

/// A value that belongs to one process. It is dropped within that one's runtime, where it can start its own cleanup, such as the
/// release of a lock. In the child of a fork it is leaked.
pub(crate) struct Owned<T> {
    pub(crate) runtime: &'static Runtime,
    value: Option<T>,
}

impl<T> Owned<T> {
    pub(crate) fn get(&self) -> Result<&T, Failure> {
        self.value.as_ref().filter(|_| self.runtime.is_own()).ok_or(Failure::Forked)
    }
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        if self.runtime.is_own() {
            let _entered = self.runtime.handle.enter();
            self.value = None;
        } else {
            mem::forget(self.value.take());
        }
    }
}
