//! The memory that a client's connection takes, and how much it is given at a time.
//!
//! A client is given about what it has taken in the last quarter of a second. So nothing is read far
//! ahead of a slow one, and a fast one soon gets large chunks.

use std::time::Duration;

use http::Request;
use tokio::time::Instant;

use crate::memory::{Charge, Memory, Use};
use crate::upstream::{ChunkLimit, SEND_COST};

/// The limit on a request's headers, and on the bytes that hyper queues for a client.
pub(crate) const BUFFER_SIZE: u32 = 64 << 10;
/// The limit on concurrent requests on one HTTP/2 or HTTP/3 connection.
pub(crate) const MAX_STREAMS: u32 = 250;
/// The limit on the bytes that TLS queues for a client.
pub(crate) const TLS_QUEUE_SIZE: usize = 32 << 10;

/// The bytes that a connection takes with one request, and those that TLS and multiplexing add.
pub(super) const CONNECTION_COST: usize = 16 << 10;
const TLS_COST: usize = 16 << 10;
const MULTIPLEXING_COST: usize = 48 << 10;
/// The bytes that it takes in the lobby, with no state of hyper's.
pub(super) const LOBBY_COST: usize = 5 << 10;
/// The bytes that a request takes on HTTP/2 or HTTP/3 beside its headers, with its smallest chunk.
const STREAM_COST: usize = 12 << 10;
/// The bytes that a header takes beside its name and its value.
const HEADER_COST: usize = 128;
/// The size of a request's headers that a connection has paid for.
const USUAL_HEAD_SIZE: usize = 8 << 10;

/// The bounds on a chunk, and its size while memory is short.
const MIN_CHUNK_SIZE: usize = 16 << 10;
const MAX_CHUNK_SIZE: usize = ChunkLimit::ANY.size;
const LEAN_CHUNK_SIZE: usize = 8 << 10;
/// The time after which the bytes that a client has taken count half.
const HALF_LIFE: Duration = Duration::from_millis(250);
/// The limit on the bytes that the streams of one connection hold unsent, beyond the smallest chunk
/// of each.
const MAX_UNSENT_BYTES: usize = 1 << 20;
/// The chunk that a stream may always hold, so that paused streams hold up no other.
const MIN_STREAM_CHUNK_SIZE: usize = 4 << 10;

/// What one connection holds.
pub(crate) struct Footprint {
    /// For the connection and its requests.
    own: Charge,
    /// For what is on its way out, beyond what a response has paid for.
    outgoing: Charge,
    /// Whether the kernel no longer tunes its send buffer, which cannot be undone.
    pub(super) has_fixed_buffer: bool,
    base_cost: usize,
    is_tls: bool,
    /// Whether it speaks HTTP/2 or HTTP/3, where bytes from the client need not be the start of a request.
    pub(crate) is_multiplexed: bool,
    /// The bytes that have come since the last request, and the most that ever had.
    unparsed: usize,
    most_unparsed: usize,
    requests: usize,
    /// The bytes of the chunks that have yet to be sent.
    pub(super) unsent: usize,
    /// Those that the kernel, TLS or QUIC may hold.
    queued: usize,
    /// Those that were sent lately, and when they were last halved.
    recent: usize,
    halved_at: Instant,
}

impl Footprint {
    pub(super) fn new(memory: &Memory) -> Self {
        Self {
            own: memory.charge(Use::Clients, CONNECTION_COST),
            outgoing: memory.charge(Use::Sockets, 0),
            base_cost: CONNECTION_COST,
            is_tls: false,
            has_fixed_buffer: false,
            is_multiplexed: false,
            unparsed: 0,
            most_unparsed: 0,
            requests: 0,
            unsent: 0,
            queued: 0,
            recent: 0,
            halved_at: Instant::now(),
        }
    }

    /// Until its handshake ends, it pays for HTTP/2 too, or many at once would outgrow the budget then.
    pub(super) fn note_tls(&mut self) {
        self.is_tls = true;
        self.set_base_cost(self.base_cost + TLS_COST + MULTIPLEXING_COST);
    }

    pub(crate) fn note_http1_over_tls(&mut self) {
        self.set_base_cost(self.base_cost.saturating_sub(MULTIPLEXING_COST));
    }

    pub(super) fn set_base_cost(&mut self, cost: usize) {
        self.base_cost = cost;
        self.update();
    }

    /// Counts bytes that stay in a buffer until a request is whole. False if there is no room for them.
    pub(super) fn note_unparsed(&mut self, bytes: usize) -> bool {
        self.unparsed += bytes;
        if self.unparsed <= self.most_unparsed.max(USUAL_HEAD_SIZE) {
            return true;
        }
        self.most_unparsed = self.unparsed.min(2 * BUFFER_SIZE as usize);
        self.update();
        self.own.memory().has_room_for_request()
    }

    /// Gives the request's cost, for [`end_request`](Self::end_request).
    pub(super) fn begin_request(&mut self) -> usize {
        self.unparsed = 0;
        self.add_request_cost(if self.is_multiplexed { STREAM_COST } else { 0 })
    }

    /// Gives the further cost.
    pub(super) fn note_head<B>(&mut self, request: &Request<B>) -> usize {
        let path = request.uri().path_and_query();
        let mut cost = path.map_or(0, |path| path.as_str().len());
        for (name, value) in request.headers() {
            cost += HEADER_COST + name.as_str().len() + value.len();
        }
        self.add_request_cost(cost)
    }

    fn add_request_cost(&mut self, cost: usize) -> usize {
        self.requests += cost;
        self.update();
        cost
    }

    pub(super) fn end_request(&mut self, cost: usize) {
        self.requests -= cost;
        self.update();
    }

    pub(super) fn note_unsent(&mut self, bytes: usize) {
        self.unsent += bytes;
        self.update();
    }

    pub(super) fn note_sent(&mut self, bytes: usize) {
        self.unsent -= bytes;
        self.recent = self.recent().saturating_add(bytes);
        self.update();
    }

    /// About the bytes that were sent in the last quarter to half of a second.
    pub(super) fn recent(&mut self) -> usize {
        let halvings = self.halved_at.elapsed().div_duration_f32(HALF_LIFE) as u32;
        if halvings > 0 {
            self.recent = self.recent.checked_shr(halvings).unwrap_or(0);
            self.halved_at = Instant::now();
        }
        self.recent
    }

    /// The limit on the next chunk, a power of two so that it fills whole frames. A stream takes at most
    /// an eighth of what the others have left.
    pub(super) fn chunk_size(&mut self) -> usize {
        let mut size = LEAN_CHUNK_SIZE;
        if self.own.memory().is_roomy() {
            size = self.recent().clamp(MIN_CHUNK_SIZE, MAX_CHUNK_SIZE);
        }
        if self.is_multiplexed {
            let share = MAX_UNSENT_BYTES.saturating_sub(self.unsent) / 8;
            size = size.min(share.clamp(MIN_STREAM_CHUNK_SIZE, BUFFER_SIZE as usize));
        }
        1 << size.ilog2()
    }

    /// Pays for a queue below of the `wanted` size, or else for what it had, and for the `least` in any
    /// case. Gives the size that is paid for.
    pub(crate) fn pay_for_queue(&mut self, wanted: usize, least: usize) -> usize {
        if wanted <= least || self.outgoing.try_resize(self.outgoing_with(wanted)) {
            self.queued = wanted;
        } else {
            self.queued = self.queued.max(least);
        }
        self.update();
        self.queued
    }

    fn outgoing_with(&self, queued: usize) -> usize {
        let mut bytes = self.unsent + queued;
        if self.is_tls && queued > 0 {
            bytes += TLS_QUEUE_SIZE;
        }
        bytes.saturating_sub(SEND_COST)
    }

    fn update(&mut self) {
        let own = self.base_cost + 2 * self.most_unparsed + self.requests;
        self.own.resize(own);
        self.outgoing.resize(self.outgoing_with(self.queued));
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;

    /// Sends a chunk, and gives its KiB.
    fn send(footprint: &mut Footprint) -> usize {
        let size = footprint.chunk_size();
        footprint.note_unsent(size);
        footprint.note_sent(size);
        size >> 10
    }

    #[tokio::test(start_paused = true)]
    async fn chunks_follow_the_clients_pace_while_memory_is_free() {
        let memory = Memory::new(64 << 20);
        let mut footprint = Footprint::new(&memory);
        assert_eq!(
            [(); 6].map(|()| send(&mut footprint)),
            [16, 16, 32, 64, 128, 128]
        );
        let crowd = memory.charge(Use::Fetches, 40 << 20);
        assert_eq!(send(&mut footprint), 8);
        drop(crowd);
        advance(Duration::from_secs(1)).await;
        for _ in 0..10 {
            assert_eq!(send(&mut footprint), 16);
            advance(Duration::from_millis(300)).await;
        }
    }

    #[test]
    fn paused_streams_hold_under_2_mib_and_leave_room_for_another() {
        let mut footprint = Footprint::new(&Memory::default());
        footprint.is_multiplexed = true;
        while send(&mut footprint) < 64 {}
        for _ in 0..MAX_STREAMS {
            let size = footprint.chunk_size();
            footprint.note_unsent(size);
        }
        assert!(footprint.unsent < 2 << 20, "{}", footprint.unsent);
        assert_eq!(footprint.chunk_size(), 4 << 10);
    }
}
