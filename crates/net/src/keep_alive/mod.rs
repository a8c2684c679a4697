//! Tells a slow HTTP/2 connection from a dead one.
//!
//! A ping and its answer wait behind all the data that was written before them, for seconds on a slow link, and hyper
//! would close the connection meanwhile. So hyper only sends the pings, and [`KeepAlive`] judges them: while a ping is
//! unanswered or a write is blocked, *any* byte from the other end is a sign of life.
//!
//! The receiver of a long message has nothing to say until the message ends, so it sends *receipts*. TCP's own
//! acknowledgements would not do, because the kernel of a frozen process and a proxy send those too.

use std::io::{self, IoSlice};
use std::mem::{MaybeUninit, replace};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep, sleep};

use crate::frames::{Frames, RECEIPT, Seen};
use crate::limits::{READ_AHEAD_BYTES, RECEIPT_INTERVAL, UNHEARD_TIMEOUT};
use crate::transfer_clock::Transfer;
use crate::{TransferClock, Usage};

/// Which end of a connection this process is, and what that end keeps track of.
#[non_exhaustive]
pub enum Side {
    /// The end that dialled. The clock runs while a long message is on its way.
    Client(TransferClock),
    /// The end that accepted. Each part of a request or a response counts as a use.
    Server(Arc<Usage>),
}

/// The plaintext of an HTTP/2 connection. Its reads and writes fail once the other end owes a sign of life and has been
/// silent for too long. One task must do both the reading and the writing, as hyper's does.
pub struct KeepAlive<S> {
    stream: S,
    side: Side,
    inbound: Frames,
    outbound: Frames,
    timeout: Duration,
    /// Ends when the other end has been silent for too long. It counts only while `is_timing`.
    silence: Pin<Box<Sleep>>,
    is_timing: bool,
    is_ping_unanswered: bool,
    is_write_blocked: bool,
    /// Bytes that came while a write was blocked, and that hyper has yet to read.
    read_ahead: Vec<u8>,
    /// Bytes have come since the latest receipt.
    has_news: bool,
    receipt_at: Option<Instant>,
    /// The part of a receipt that has yet to be written. Nothing else may be written before it.
    receipt_rest: &'static [u8],
    transfer: Option<Transfer>,
}

impl<S: AsyncRead + AsyncWrite + Unpin> KeepAlive<S> {
    /// Watches a connection on which nothing has passed yet. Give hyper a ping interval, and
    /// [`HYPER_PING_TIMEOUT`](crate::HYPER_PING_TIMEOUT) in place of `timeout`.
    pub fn new(stream: S, side: Side, timeout: Duration) -> Self {
        let (inbound, outbound) = match side {
            Side::Client(_) => (Frames::of_server(), Frames::of_client()),
            Side::Server(_) => (Frames::of_client(), Frames::of_server()),
        };
        KeepAlive {
            stream,
            side,
            inbound,
            outbound,
            timeout,
            silence: Box::pin(sleep(timeout)),
            is_timing: false,
            is_ping_unanswered: false,
            is_write_blocked: false,
            read_ahead: Vec::new(),
            has_news: false,
            receipt_at: None,
            receipt_rest: &[],
            transfer: None,
        }
    }

    fn poll_receive(&mut self, context: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        let start = buffer.filled().len();
        let polled = Pin::new(&mut self.stream).poll_read(context, buffer);
        match polled {
            Poll::Ready(_) => self.handle_received(&buffer.filled()[start..]),
            Poll::Pending => self.send_receipt(context),
        }
        polled
    }

    fn handle_received(&mut self, bytes: &[u8]) {
        if bytes.is_empty() {
            return;
        }
        let mut seen = Seen::default();
        self.inbound.feed(bytes, &mut seen);
        (self.is_timing, self.has_news) = (false, true);
        self.is_ping_unanswered &= !seen.ping_answer;
        match &self.side {
            Side::Client(clock) if self.inbound.is_inside_message() || self.inbound.ends_with_receipt() => {
                self.transfer.get_or_insert_with(|| clock.start());
            }
            Side::Client(_) => self.transfer = None,
            Side::Server(usage) if seen.call => usage.touch(),
            Side::Server(_) => {}
        }
    }

    fn handle_written(&mut self, slices: &[IoSlice<'_>], mut count: usize) {
        let mut seen = Seen::default();
        for slice in slices {
            let written = &slice[..count.min(slice.len())];
            self.outbound.feed(written, &mut seen);
            count -= written.len();
        }
        self.is_ping_unanswered |= seen.ping;
        if let Side::Server(usage) = &self.side
            && seen.call
        {
            usage.touch();
        }
    }

    /// Sends a receipt if one is due and can go at once. A failure here shows again at the next read or write.
    fn send_receipt(&mut self, context: &mut Context<'_>) {
        let is_due = self.has_news
            && self.inbound.is_inside_message()
            && self.receipt_at.is_none_or(|at| at.elapsed() >= RECEIPT_INTERVAL);
        if is_due
            && self.outbound.is_between_frames()
            && self.receipt_rest.is_empty()
            && let Poll::Ready(Ok(count)) = Pin::new(&mut self.stream).poll_write(context, RECEIPT)
        {
            (self.receipt_rest, self.receipt_at, self.has_news) =
                (&RECEIPT[count..], Some(Instant::now()), false);
            let _ = Pin::new(&mut self.stream).poll_flush(context);
        }
    }

    /// Runs `write` once no receipt is half written, and times the other end while the write is blocked.
    fn poll_send<T>(
        &mut self,
        context: &mut Context<'_>,
        write: impl FnOnce(&mut Self, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        let polled = match self.poll_finish_receipt(context)? {
            Poll::Ready(()) => write(self, context)?,
            Poll::Pending => Poll::Pending,
        };
        let was_blocked = replace(&mut self.is_write_blocked, polled.is_pending());
        if self.is_write_blocked {
            self.read_ahead(context)?;
        } else if was_blocked && !self.is_ping_unanswered {
            self.is_timing = false;
        }
        // A write that went through may start the timer, but must not fail the connection, since the answer may be
        // waiting to be read.
        if self.is_write_blocked || !self.is_timing {
            self.check_silence(context)?;
        }
        polled.map(Ok)
    }

    fn poll_finish_receipt(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while !self.receipt_rest.is_empty() {
            match ready!(Pin::new(&mut self.stream).poll_write(context, self.receipt_rest))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.receipt_rest = &self.receipt_rest[count..],
            }
        }
        Poll::Ready(Ok(()))
    }

    /// h2 reads nothing while it has a ping that it cannot write, so it would miss the signs of life.
    fn read_ahead(&mut self, context: &mut Context<'_>) -> io::Result<()> {
        let mut chunk = [MaybeUninit::uninit(); 4096];
        while self.read_ahead.len() < READ_AHEAD_BYTES {
            let mut buffer = ReadBuf::uninit(&mut chunk);
            if self.poll_receive(context, &mut buffer)?.is_pending() || buffer.filled().is_empty() {
                break;
            }
            self.read_ahead.extend_from_slice(buffer.filled());
            // The socket will not wake the task for these bytes.
            context.waker().wake_by_ref();
        }
        Ok(())
    }

    /// Fails if the other end has been silent for too long. Otherwise the task is woken when that time comes.
    fn check_silence(&mut self, context: &mut Context<'_>) -> io::Result<()> {
        // hyper's server sends no ping before the client's first frame.
        let awaits_preface = matches!(self.side, Side::Server(_)) && !self.inbound.has_begun();
        if !(self.is_ping_unanswered || self.is_write_blocked || awaits_preface) {
            return Ok(());
        }
        if !replace(&mut self.is_timing, true) {
            let is_deaf = self.read_ahead.len() >= READ_AHEAD_BYTES;
            let timeout = if is_deaf { self.timeout.max(UNHEARD_TIMEOUT) } else { self.timeout };
            self.silence.as_mut().reset(Instant::now() + timeout);
        }
        match self.silence.as_mut().poll(context) {
            Poll::Ready(()) => Err(io::Error::new(io::ErrorKind::TimedOut, "keep-alive timed out")),
            Poll::Pending => Ok(()),
        }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for KeepAlive<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.read_ahead.is_empty() {
            let count = self.read_ahead.len().min(buffer.remaining());
            buffer.put_slice(&self.read_ahead[..count]);
            self.read_ahead = self.read_ahead.split_off(count);
            return Poll::Ready(Ok(()));
        }
        let polled = self.poll_receive(context, buffer);
        if polled.is_pending() {
            self.check_silence(context)?;
        }
        polled
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for KeepAlive<S> {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.poll_send(context, |this, context| {
            let count = ready!(Pin::new(&mut this.stream).poll_write_vectored(context, slices))?;
            this.handle_written(slices, count);
            Poll::Ready(Ok(count))
        })
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_send(context, |this, context| Pin::new(&mut this.stream).poll_flush(context))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.poll_send(context, |this, context| Pin::new(&mut this.stream).poll_shutdown(context))
    }
}

#[cfg(test)]
mod tests;
