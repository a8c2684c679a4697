//! The connections of a server's HTTP port. They have the TLS of its own port, and count toward the same limit.

use dadtkv_net::Admitted;

use crate::machine::Duplex;
use crate::{Caller, Rank};

/// A connection to the HTTP port, after its TLS handshake if there is one.
pub struct HttpConnection {
    pub(crate) stream: Box<dyn Duplex>,
    pub(crate) caller: Caller,
    pub(crate) admitted: Admitted,
}

impl HttpConnection {
    /// Has `serve` serve the connection until it ends, or is closed by the server or to make room.
    pub async fn run<F: Future>(self, serve: impl FnOnce(Box<dyn Duplex>, Caller) -> F) {
        let (close, _admitted) = (self.caller.close.clone(), self.admitted);
        close.run_until_cancelled(serve(self.stream, self.caller)).await;
    }
}

impl Caller {
    /// Records a request over HTTP, so that the connection does not count as unused.
    pub fn touch(&self) {
        self.usage.touch();
    }

    /// Whether the caller has shown a certificate.
    pub fn is_authenticated(&self) -> bool {
        self.peer.is_some()
    }

    /// Whether the caller has the certificate of a server, which is not for reading or writing keys.
    pub fn is_member(&self) -> bool {
        self.peer.as_ref().is_some_and(|peer| peer.holder.rank == Rank::Member)
    }
}
