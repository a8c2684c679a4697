//! Closes the connections that come while a server recovers a large store.
//!
//! The port is bound by then, so the kernel would accept them, and each client would wait a second for a sign of life. A recovery
//! keeps the runtime's thread busy, so this works on second handles of the sockets.

use std::io;
use std::net::TcpListener;
use std::os::fd::AsFd;
use std::sync::Mutex;
use std::time::Instant;

use crate::limits::{RECOVERY_GRACE, RECOVERY_POLL};
use crate::lock;

pub(crate) struct Recovering {
    sockets: Vec<TcpListener>,
    due_at: Mutex<Instant>,
}

impl Recovering {
    pub(crate) fn new() -> Self {
        Recovering { sockets: Vec::new(), due_at: Mutex::new(Instant::now() + RECOVERY_GRACE) }
    }

    /// `socket` must not block.
    pub(crate) fn add(&mut self, socket: &impl AsFd) -> io::Result<()> {
        self.sockets.push(socket.as_fd().try_clone_to_owned()?.into());
        Ok(())
    }

    pub(crate) fn turn_callers_away(&self) {
        let (mut due_at, now) = (lock(&self.due_at), Instant::now());
        if now >= *due_at {
            *due_at = now + RECOVERY_POLL;
            // A flood must not hold the recovery up.
            self.sockets
                .iter()
                .flat_map(|socket| socket.incoming().map_while(Result::ok).take(64))
                .for_each(drop);
        }
    }
}
