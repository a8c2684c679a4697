//! A part of a test that stands for another process, which can freeze and die.

use std::sync::mpsc;
use std::thread::JoinHandle;

use tokio::sync::{mpsc::UnboundedSender, oneshot};

/// Runs on a thread and a runtime of its own. Dropping it kills it, with no chance to tell any server.
pub(crate) struct Application {
    /// Each order freezes the runtime, says so, and waits for the end of its channel.
    orders: Option<UnboundedSender<(oneshot::Sender<()>, mpsc::Receiver<()>)>>,
    freeze: Option<mpsc::Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

impl Application {
    /// `work` must make its own clients, so that their tasks are on its runtime.
    pub(crate) fn start(work: impl AsyncFnOnce() + Send + 'static) -> Application {
        let (orders, mut taken) =
            tokio::sync::mpsc::unbounded_channel::<(oneshot::Sender<()>, mpsc::Receiver<()>)>();
        let thread = std::thread::spawn(move || {
            let obey = async {
                while let Some((is_frozen, thaw)) = taken.recv().await {
                    _ = (is_frozen.send(()), thaw.recv());
                }
            };
            let work = async {
                work().await;
                std::future::pending().await
            };
            tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
                tokio::select! { biased; () = obey => {}, () = work => {} }
            });
        });
        Application { orders: Some(orders), freeze: None, thread: Some(thread) }
    }

    pub(crate) async fn freeze(&mut self) {
        let ((freeze, thaw), (is_frozen, heard)) = (mpsc::channel(), oneshot::channel());
        self.orders.as_ref().unwrap().send((is_frozen, thaw)).unwrap();
        self.freeze = Some(freeze);
        heard.await.unwrap();
    }

    pub(crate) fn thaw(&mut self) {
        self.freeze = None;
    }
}

impl Drop for Application {
    fn drop(&mut self) {
        (self.orders, self.freeze) = (None, None);
        let ended = self.thread.take().unwrap().join();
        assert!(ended.is_ok() || std::thread::panicking(), "an application has panicked");
    }
}
