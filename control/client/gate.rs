//! A scripted client's side of a network split. While a TM is on the other side, no byte passes and nothing says why.

use std::collections::BTreeSet;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker, ready};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tonic::codegen::Service;
use tonic::transport::Uri;

use crate::target::Contact;

/// An endpoint takes a plain function as its connector, so this state cannot be handed to it.
static GATE: Mutex<Gate> = Mutex::new(Gate { shut: BTreeSet::new(), waiting: Vec::new() });

struct Gate {
    /// The addresses that cannot be reached.
    shut: BTreeSet<String>,
    waiting: Vec<Waker>,
}

fn gate() -> MutexGuard<'static, Gate> {
    GATE.lock().unwrap_or_else(PoisonError::into_inner)
}

fn address_of(uri: &Uri) -> String {
    uri.authority().map(ToString::to_string).unwrap_or_default()
}

/// `contact`, with connections that obey [`shut`].
pub(super) fn guard(contact: Contact) -> Contact {
    let endpoint = contact
        .endpoint
        .connected_by(|settings| async move { settings.connect_with_connector(Connector).await }.boxed());
    Contact { endpoint, ..contact }
}

/// Makes exactly these servers unreachable.
pub(super) fn shut<'a>(contacts: impl Iterator<Item = &'a Contact>) {
    let mut gate = gate();
    gate.shut = contacts.map(|contact| address_of(contact.endpoint.grpc().uri())).collect();
    gate.waiting.drain(..).for_each(Waker::wake);
}

fn poll_open(address: &str, context: &Context<'_>) -> Poll<()> {
    let mut gate = gate();
    if !gate.shut.contains(address) {
        return Poll::Ready(());
    }
    if !gate.waiting.iter().any(|waker| waker.will_wake(context.waker())) {
        gate.waiting.push(context.waker().clone());
    }
    Poll::Pending
}

struct Connector;

impl Service<Uri> for Connector {
    type Response = TokioIo<Socket>;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Self::Response>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, uri: Uri) -> Self::Future {
        let address = address_of(&uri);
        Box::pin(async move {
            poll_fn(|context| poll_open(&address, context)).await;
            let stream = TcpStream::connect(&address).await?;
            stream.set_nodelay(true)?;
            Ok(TokioIo::new(Socket { address, stream }))
        })
    }
}

struct Socket {
    address: String,
    stream: TcpStream,
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(poll_open(&self.address, context));
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(poll_open(&self.address, context));
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
