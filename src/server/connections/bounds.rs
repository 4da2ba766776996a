//! The fixed bounds of a client connection.

/// The limit on a request's headers, and on the bytes that are queued for a slow client.
pub(crate) const BUFFER_SIZE: u32 = 64 << 10;
/// The limit on concurrent requests on one HTTP/2 or HTTP/3 connection.
pub(crate) const MAX_STREAMS: u32 = 250;

/// The limit on the bytes that the streams of one connection hold unsent, beyond the smallest chunk
/// of each.
const MAX_UNSENT_BYTES: usize = 1 << 20;
/// The chunk that a stream may always hold, so that paused streams hold up no other.
const MIN_CHUNK_SIZE: usize = 4 << 10;

/// The limit on a stream's next chunk, while those of its connection hold `unsent` bytes. A stream
/// holds one chunk at a time, and takes at most an eighth of what is left.
pub(super) fn max_chunk_size(unsent: usize) -> usize {
    let share = MAX_UNSENT_BYTES.saturating_sub(unsent) / 8;
    // A power of two fills whole frames.
    1 << share.clamp(MIN_CHUNK_SIZE, BUFFER_SIZE as usize).ilog2()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paused_streams_hold_under_2_mib_and_leave_room_for_another() {
        assert_eq!(max_chunk_size(0), 64 << 10);
        let unsent = (0..MAX_STREAMS).fold(0, |unsent, _| unsent + max_chunk_size(unsent));
        assert!(unsent < 2 << 20, "{unsent}");
        assert_eq!(max_chunk_size(unsent), 4 << 10);
    }
}
