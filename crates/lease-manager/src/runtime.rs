//! Tokio as openraft's runtime, less the two things that would keep a simulated run from being replayed.
//!
//! Random numbers come from the [`machine`]. And the waiters of a watch channel wake in the order in which
//! they came, where tokio's own wake in a random one.
//!
//! The runtime also stretches openraft's timeouts. Openraft drops a vote that takes longer than the shortest election
//! timeout, and has no setting of its own for that. So either failover would be slow on every network, or no election
//! could end on a slow one. A late vote does no harm, since openraft counts it only toward the election that it is for.

use std::sync::Arc;
use std::time::Duration;

use dadtkv_transport::machine;
use openraft_rt::watch::{RecvError, SendError, Watch, WatchReceiver, WatchSender};
use openraft_rt::{AsyncRuntime, OptionalSend, OptionalSync};
use openraft_rt_tokio::TokioRuntime as Tokio;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use tokio::sync::{Notify, watch};

use crate::limits::VOTE_PATIENCE;

/// Only openraft's test suite for runtimes needs the timeouts as they are asked for.
#[derive(Debug)]
pub(crate) struct Runtime<const STRETCHES_TIMEOUTS: bool = true>(Tokio);

impl<const STRETCHES_TIMEOUTS: bool> AsyncRuntime for Runtime<STRETCHES_TIMEOUTS> {
    type JoinError = <Tokio as AsyncRuntime>::JoinError;
    type JoinHandle<T: OptionalSend + 'static> = <Tokio as AsyncRuntime>::JoinHandle<T>;
    type Sleep = <Tokio as AsyncRuntime>::Sleep;
    type Instant = <Tokio as AsyncRuntime>::Instant;
    type TimeoutError = <Tokio as AsyncRuntime>::TimeoutError;
    type Timeout<R, T: Future<Output = R> + OptionalSend> = <Tokio as AsyncRuntime>::Timeout<R, T>;
    type ThreadLocalRng = SmallRng;
    type Mpsc = <Tokio as AsyncRuntime>::Mpsc;
    type Watch = OrderedWatch;
    type Oneshot = <Tokio as AsyncRuntime>::Oneshot;
    type Mutex<T: OptionalSend + 'static> = <Tokio as AsyncRuntime>::Mutex<T>;

    fn thread_rng() -> SmallRng {
        SmallRng::seed_from_u64(machine::random())
    }

    fn spawn<T>(future: T) -> Self::JoinHandle<T::Output>
    where
        T: Future<Output: OptionalSend + 'static> + OptionalSend + 'static,
    {
        Tokio::spawn(future)
    }

    fn sleep(duration: Duration) -> Self::Sleep {
        Tokio::sleep(duration)
    }

    fn sleep_until(deadline: Self::Instant) -> Self::Sleep {
        Tokio::sleep_until(deadline)
    }

    fn timeout<R, F: Future<Output = R> + OptionalSend>(
        duration: Duration,
        future: F,
    ) -> Self::Timeout<R, F> {
        Tokio::timeout(if STRETCHES_TIMEOUTS { duration.max(VOTE_PATIENCE) } else { duration }, future)
    }

    fn timeout_at<R, F: Future<Output = R> + OptionalSend>(
        at: Self::Instant,
        future: F,
    ) -> Self::Timeout<R, F> {
        Tokio::timeout_at(at, future)
    }

    fn is_panic(error: &Self::JoinError) -> bool {
        Tokio::is_panic(error)
    }

    fn new(threads: usize) -> Self {
        Runtime(Tokio::new(threads))
    }

    fn block_on<F: Future<Output = T>, T>(&mut self, future: F) -> T {
        self.0.block_on(future)
    }
}

pub(crate) struct OrderedWatch;

pub(crate) struct Sender<T> {
    value: watch::Sender<T>,
    /// Dropped after `value`, so that those whom it wakes find the channel closed.
    waiters: WakeOnDrop,
}

pub(crate) struct Receiver<T> {
    value: watch::Receiver<T>,
    waiters: Arc<Notify>,
}

#[derive(Clone, Default)]
struct WakeOnDrop(Arc<Notify>);

impl Watch for OrderedWatch {
    type Sender<T: OptionalSend + OptionalSync> = Sender<T>;
    type Receiver<T: OptionalSend + OptionalSync> = Receiver<T>;
    type Ref<'a, T: OptionalSend + 'a> = watch::Ref<'a, T>;

    fn channel<T: OptionalSend + OptionalSync>(initial: T) -> (Sender<T>, Receiver<T>) {
        let sender = Sender { value: watch::Sender::new(initial), waiters: WakeOnDrop::default() };
        let receiver = sender.subscribe();
        (sender, receiver)
    }
}

impl<T: OptionalSend + OptionalSync> WatchSender<OrderedWatch, T> for Sender<T> {
    fn send(&self, value: T) -> Result<(), SendError<T>> {
        self.value.send(value).map_err(|error| SendError(error.0))?;
        self.waiters.0.notify_waiters();
        Ok(())
    }

    fn send_if_modified<F: FnOnce(&mut T) -> bool>(&self, modify: F) -> bool {
        let is_modified = self.value.send_if_modified(modify);
        if is_modified {
            self.waiters.0.notify_waiters();
        }
        is_modified
    }

    fn borrow_watched(&self) -> watch::Ref<'_, T> {
        self.value.borrow()
    }

    fn subscribe(&self) -> Receiver<T> {
        Receiver { value: self.value.subscribe(), waiters: self.waiters.0.clone() }
    }
}

impl<T: OptionalSend + OptionalSync> WatchReceiver<OrderedWatch, T> for Receiver<T> {
    async fn changed(&mut self) -> Result<(), RecvError> {
        loop {
            // The waiter is registered before the check, so that it hears of any change that the check misses.
            let woken = self.waiters.notified();
            if !matches!(self.value.has_changed(), Ok(false)) {
                return self.value.changed().await.map_err(|_| RecvError(()));
            }
            woken.await;
        }
    }

    fn borrow_watched(&self) -> watch::Ref<'_, T> {
        self.value.borrow()
    }

    fn borrow_and_update(&mut self) -> watch::Ref<'_, T> {
        self.value.borrow_and_update()
    }
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        Sender { value: self.value.clone(), waiters: self.waiters.clone() }
    }
}

impl<T> Clone for Receiver<T> {
    fn clone(&self) -> Self {
        Receiver { value: self.value.clone(), waiters: self.waiters.clone() }
    }
}

impl Drop for WakeOnDrop {
    fn drop(&mut self) {
        self.0.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn passes_the_suite_of_openraft() {
        openraft_rt::testing::Suite::<super::Runtime<false>>::test_all();
    }
}
