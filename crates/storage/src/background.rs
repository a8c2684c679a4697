//! A thread for the disk work that no commit waits for.

use std::fmt;
use std::sync::mpsc::{self, Sender};
use std::thread::{self, JoinHandle};

use crate::Directory;

type Job = Box<dyn FnOnce() + Send>;

/// Runs jobs one after another. Dropping it waits for them, so none outlives its server and keeps the directory locked.
///
/// In a [stepped](Directory::stepped) directory there is no thread, and a job runs at once. The queue has no bound of its own.
pub struct Background(Option<(Sender<Job>, JoinHandle<()>)>);

impl Background {
    /// Starts the thread for work in `directory`.
    ///
    /// # Panics
    ///
    /// If the operating system cannot start a thread.
    pub fn start(directory: &Directory) -> Self {
        Background(directory.stepper().is_none().then(|| {
            let (jobs, queue) = mpsc::channel::<Job>();
            (jobs, crate::writer::spawn("background", move || queue.into_iter().for_each(|job| job())))
        }))
    }

    /// Queues `job`.
    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        match &self.0 {
            // The queue closes only if a job has panicked, and that panic has been printed.
            Some((jobs, _)) => drop(jobs.send(Box::new(job))),
            None => job(),
        }
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        // A job may hold the last reference to its server, and a thread cannot join itself.
        if let Some((jobs, thread)) =
            self.0.take().filter(|(_, it)| it.thread().id() != thread::current().id())
        {
            drop(jobs);
            drop(thread.join());
        }
    }
}

impl fmt::Debug for Background {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Background").finish_non_exhaustive()
    }
}
