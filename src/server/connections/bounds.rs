//! The fixed bounds of a client connection.

/// The limit on a request's headers, and on the bytes that are queued for a slow client.
pub(crate) const BUFFER_SIZE: u32 = 64 << 10;
/// The limit on concurrent requests on one HTTP/2 or HTTP/3 connection.
pub(crate) const MAX_STREAMS: u32 = 250;
