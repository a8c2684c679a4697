//! Carries the requests for pinned snapshots, between the scans of this TM and the TMs that keep those snapshots.

use bytes::Bytes;
use dadtkv_core::ServerId;
use dadtkv_core::tm::Pin;
use dadtkv_transport::Network;
use serde::Serialize;
use tokio::sync::oneshot;
use tokio::task::JoinSet;

use crate::pins::{PinRequest, PinResponse, Pins};

#[derive(Default)]
pub(crate) struct PinCalls {
    pub(crate) pins: Pins,
    /// The requests that are being sent or answered.
    tasks: JoinSet<()>,
}

/// Encodes a request or its response. These are the same at every level so far.
fn encode(value: &impl Serialize) -> Bytes {
    postcard::to_stdvec(value).expect("core's types have a postcard form").into()
}

impl PinCalls {
    /// Answers the call of another TM.
    pub(crate) fn answer(
        &mut self,
        from: ServerId,
        payload: &[u8],
        reply: impl FnOnce(Bytes) + Send + 'static,
    ) {
        match postcard::from_bytes(payload) {
            Ok((pin, request)) => {
                let response = self.pins.answer(pin, request);
                self.spawn(async { reply(encode(&response.await)) });
            }
            Err(error) => tracing::warn!(?from, %error, "dropped an unreadable call"),
        }
    }

    /// Asks whichever TM keeps `pin`, for as long as `caller` waits.
    pub(crate) fn ask(
        &mut self,
        network: &Network,
        pin: Pin,
        request: PinRequest,
        mut caller: oneshot::Sender<PinResponse>,
    ) {
        let (network, keeper) = (network.clone(), ServerId::Tm(pin.tm));
        if keeper == network.id() {
            let response = self.pins.answer(pin, request);
            return self.spawn(async move {
                tokio::select! {
                    response = response => drop(caller.send(response)),
                    () = caller.closed() => {}
                }
            });
        }
        self.spawn(async move {
            let answer = tokio::select! {
                answer = network.call(keeper, encode(&(pin, request))) => answer,
                () = caller.closed() => return,
            };
            let response = answer.ok().and_then(|bytes| postcard::from_bytes(&bytes).ok());
            drop(caller.send(response.unwrap_or(PinResponse::Gone)));
        });
    }

    fn spawn(&mut self, task: impl Future<Output = ()> + Send + 'static) {
        while self.tasks.try_join_next().is_some() {}
        self.tasks.spawn(task);
    }
}
