//! The warnings of all servers in this process. A test finds its own by their servers' names.

use std::io;
use std::sync::{Mutex, Once};
use std::time::Duration;

use crate::cluster::soon;

static TEXT: Mutex<Vec<u8>> = Mutex::new(Vec::new());

struct Capture;

impl io::Write for Capture {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        TEXT.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) fn capture() {
    static ONCE: Once = Once::new();
    ONCE.call_once(|| {
        tracing_subscriber::fmt()
            .with_max_level(tracing::Level::WARN)
            .with_ansi(false)
            .with_writer(|| Capture)
            .init()
    });
}

/// Waits for a line of `server` that contains `words`.
pub(crate) async fn expect(server: &str, words: &str) {
    let server = format!("server={server:?}");
    let logged = || {
        let text = TEXT.lock().unwrap();
        String::from_utf8_lossy(&text).lines().any(|line| line.contains(&server) && line.contains(words))
    };
    soon(async {
        while !logged() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    })
    .await;
}
