//! The headers of a response on HTTP/2 or HTTP/3. A connection there can hold those of hundreds of
//! streams, in its queue and in its compression table, so each must be small.

use http::{HeaderMap, HeaderValue};

use crate::refusal::Refusal;

/// The limit on the size of the headers that come from the origin.
const MAX_HEADERS_SIZE: usize = 8 << 10;
/// The bytes that each header counts for besides its value.
const HEADER_OVERHEAD: usize = 128;

/// Copies the values, each of which would otherwise keep the origin's read buffer alive.
pub(super) fn detach(headers: &mut HeaderMap) -> Result<(), Refusal> {
    let sizes = headers.values().map(|value| value.len() + HEADER_OVERHEAD);
    if sizes.sum::<usize>() > MAX_HEADERS_SIZE {
        return Err(Refusal::Protocol(
            "the headers to pass on are over 8 KiB".into(),
        ));
    }
    for value in headers.values_mut() {
        if let Ok(copy) = HeaderValue::from_bytes(value.as_bytes()) {
            *value = copy;
        }
    }
    Ok(())
}
