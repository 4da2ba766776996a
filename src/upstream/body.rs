//! An origin's body, which is read as its client takes it.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http::Response;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http_body::Body;
use hyper::body::Incoming;
use tokio::time::{Instant, Sleep, sleep};

use super::connect::MIN_READ_SIZE;
use super::failure;
use super::pool::{OriginConnection, Pool};
use super::turns::Turn;
use crate::admission::Peer;
use crate::refusal::Refusal;

/// The limit on a body that cannot fill more of a receive buffer than every one starts with.
const MAX_UNWATCHED_LENGTH: u64 = 128 << 10;
/// The limit on an unwanted body that is read so that its connection can be reused.
const MAX_DRAINED_BYTES: u64 = 64 << 10;
/// How long the next request to that origin waits for the connection instead of dialling.
const MAX_WAIT_FOR_DRAIN: Duration = Duration::from_millis(100);
/// What is added to the limit on silences when a receive buffer shrinks. The kernel may then drop
/// what it has invited, and an origin waits the longer to send that again, the longer a client pauses.
const RETRANSMISSION_TIME: Duration = Duration::from_mins(1);

/// A body as it comes from an origin, not yet validated. Its connection goes back to the pool when
/// it has been read to its end.
pub(crate) struct OriginBody {
    body: Incoming,
    /// `None` once the body has ended.
    connection: Option<Box<OriginConnection>>,
    pool: Arc<Pool>,
    /// The declared length, or else the largest number.
    length: u64,
    /// The receive buffer that is enough for its client, if that has proved to be slow.
    enough_buffer: Option<usize>,
    max_silence: Option<Duration>,
    /// The timer for a silence. Most bodies arrive with their headers, and never need one.
    timer: Option<Pin<Box<Sleep>>>,
    is_waiting: bool,
    pub(crate) ends_at_close: bool,
    pub(crate) peer: Peer,
    /// Its turn at its host, which ends when it does.
    turn: Option<Turn>,
}

impl OriginBody {
    pub(super) fn of(
        response: Response<Incoming>,
        connection: Box<OriginConnection>,
        pool: &Arc<Pool>,
        max_silence: Option<Duration>,
    ) -> Response<Self> {
        let (head, body) = response.into_parts();
        let is_framed = head.headers.contains_key(CONTENT_LENGTH)
            || head.headers.contains_key(TRANSFER_ENCODING);
        let mut this = Self {
            length: body.size_hint().exact().unwrap_or(u64::MAX),
            enough_buffer: None,
            body,
            peer: connection.peer.clone(),
            connection: Some(connection),
            pool: Arc::clone(pool),
            max_silence,
            timer: None,
            is_waiting: false,
            ends_at_close: !is_framed,
            turn: None,
        };
        if this.body.is_end_stream() {
            this.release();
        }
        this.bound_buffer();
        Response::from_parts(head, this)
    }

    pub(crate) fn poll_chunk(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Option<Bytes>, Refusal>> {
        let Poll::Ready(chunk) = self.poll_data(cx) else {
            ready!(self.poll_silence(cx));
            return Poll::Ready(Err(Refusal::Timeout));
        };
        self.is_waiting = false;
        // Whoever has the declared length asks for no more.
        if matches!(chunk, Ok(None)) || self.body.is_end_stream() {
            self.release();
        }
        Poll::Ready(chunk)
    }

    /// Fits the next reads to what its client takes, so that little is read ahead of that.
    pub(crate) fn fit_to_client(&mut self, read_size: usize, enough_buffer: Option<usize>) {
        self.enough_buffer = enough_buffer;
        if let Some(connection) = &mut self.connection
            && self.length > MIN_READ_SIZE as u64
        {
            connection.set_read_size(read_size);
        }
    }

    pub(crate) fn is_tls(&self) -> bool {
        matches!(&self.connection, Some(open) if open.origin.is_https)
    }

    pub(super) fn hold(&mut self, turn: Turn) {
        if !self.is_finished() {
            self.turn = Some(turn);
        }
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.connection.is_none()
    }

    /// Gives up a body that nobody wants. A short one is read in the background, so that its
    /// connection can be reused.
    pub(crate) fn discard(mut self) {
        let is_short = !self.ends_at_close && self.body.size_hint().lower() <= MAX_DRAINED_BYTES;
        let origin = match &self.connection {
            Some(connection) if is_short && connection.is_open() => connection.origin.clone(),
            _ => return,
        };
        Arc::clone(&self.pool).add_pending(&origin, MAX_WAIT_FOR_DRAIN, async move {
            let mut allowance = MAX_DRAINED_BYTES;
            while let Some(chunk) = poll_fn(|cx| self.poll_data(cx)).await.ok()? {
                allowance = allowance.checked_sub(chunk.len() as u64)?;
            }
            self.connection
        });
    }

    fn poll_data(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Refusal>> {
        while let Some(connection) = &mut self.connection {
            let frame = match ready!(connection.poll_frame(&mut self.body, cx)) {
                None => break,
                // Many TLS servers just hang up, and browsers take that for the end.
                Some(Err(error)) if self.ends_at_close && failure::is_bare_close(&error) => break,
                Some(frame) => frame.map_err(|error| failure::of_exchange(&error))?,
            };
            // Trailers are dropped, since they are headers that nothing has validated.
            if let Ok(chunk) = frame.into_data() {
                self.bound_buffer();
                return Poll::Ready(Ok(Some(chunk)));
            }
        }
        Poll::Ready(Ok(None))
    }

    /// Pays for the kernel's buffer, which may have grown with each read. If it is fixed instead, the
    /// connection is no good for another body.
    fn bound_buffer(&mut self) {
        // The kernel counts the packets' overhead too, and allows as much again for it.
        let fillable = match self.body.size_hint().exact() {
            Some(left) => (left as usize).saturating_mul(2),
            None => usize::MAX,
        };
        let enough = self.enough_buffer;
        if let Some(connection) = &mut self.connection
            && self.length > MAX_UNWATCHED_LENGTH
            && let Ok(true) = connection.socket.follow_buffer(fillable, enough)
            && !connection.is_retired
        {
            connection.is_retired = true;
            self.max_silence = self.max_silence.map(|limit| limit + RETRANSMISSION_TIME);
        }
    }

    fn release(&mut self) {
        if let Some(connection) = self.connection.take() {
            self.pool.release(connection);
        }
        self.turn = None;
    }

    /// Completes when the origin has been silent for too long. The clock starts when more is wanted
    /// and there is none, so a slow client never runs it.
    fn poll_silence(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let Some(limit) = self.max_silence else {
            return Poll::Pending;
        };
        let timer = self.timer.get_or_insert_with(|| Box::pin(sleep(limit)));
        if !self.is_waiting {
            self.is_waiting = true;
            timer.as_mut().reset(Instant::now() + limit);
        }
        timer.as_mut().poll(cx)
    }
}
