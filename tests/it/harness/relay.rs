//! A TCP relay in front of one server, which stands for a slow link or for a host that hangs.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use dadtkv_client::Endpoint;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use super::Site;

/// Its tasks end with the test's runtime.
pub(crate) struct Relay {
    /// Reaches the server through the relay, under the server's own name.
    pub(crate) endpoint: Endpoint,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    hangs: AtomicBool,
    loses_replies: AtomicBool,
    connection_count: AtomicUsize,
}

impl Relay {
    /// Each direction of each connection carries `bits_per_second`. The relay takes all bytes at once and queues them,
    /// so a sender learns nothing from its own socket.
    pub(crate) async fn start(site: &Site, name: &str, bits_per_second: u32) -> Relay {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        let endpoint = Endpoint::new(&format!("127.0.0.1:{port}")).unwrap().named(name);
        let (state, server_port) = (Arc::<State>::default(), site.port(name));
        let relay =
            Relay { endpoint: site.tls.iter().fold(endpoint, Endpoint::secured), state: state.clone() };
        tokio::spawn(async move {
            let mut hanging = Vec::new();
            while let Ok((near, _)) = listener.accept().await {
                state.connection_count.fetch_add(1, Ordering::Relaxed);
                if state.hangs.load(Ordering::Relaxed) {
                    hanging.push(near);
                } else if let Ok(far) = TcpStream::connect(("127.0.0.1", server_port)).await {
                    [&near, &far].iter().for_each(|socket| socket.set_nodelay(true).unwrap());
                    let (near, far) = (near.into_split(), far.into_split());
                    tokio::spawn(carry(near.0, far.1, bits_per_second, || false));
                    let state = state.clone();
                    let loses = move || state.loses_replies.load(Ordering::Relaxed);
                    tokio::spawn(carry(far.0, near.1, bits_per_second, loses));
                }
            }
        });
        relay
    }

    /// A connection that is accepted while the relay hangs is never answered and never closed.
    pub(crate) fn set_hanging(&self, hangs: bool) {
        self.state.hangs.store(hangs, Ordering::Relaxed);
    }

    /// From now on, the server gets what clients send, and they get nothing from it.
    pub(crate) fn lose_replies(&self) {
        self.state.loses_replies.store(true, Ordering::Relaxed);
    }

    pub(crate) fn connection_count(&self) -> usize {
        self.state.connection_count.load(Ordering::Relaxed)
    }
}

async fn carry(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    bits_per_second: u32,
    loses: impl Fn() -> bool,
) {
    let (queue, mut queued) = mpsc::unbounded_channel();
    let take = async move {
        let (mut chunk, mut due) = ([0; 4000], Instant::now());
        while let Ok(count @ 1..) = from.read(&mut chunk).await {
            due = due.max(Instant::now()) + Duration::from_secs(8 * count as u64) / bits_per_second;
            if !loses() {
                drop(queue.send((due, chunk[..count].to_vec())));
            }
        }
    };
    let give = async move {
        while let Some((due, chunk)) = queued.recv().await {
            sleep_until(due).await;
            if to.write_all(&chunk).await.is_err() {
                return;
            }
        }
    };
    tokio::join!(take, give);
}
