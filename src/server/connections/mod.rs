//! The limits and timeouts of a client connection, whichever version of HTTP it speaks.
//!
//! # States
//!
//! | State | Begins | Is bounded by | Then |
//! | --- | --- | --- | --- |
//! | Queued | on accept, at the limit on connections or on memory | another connection's eviction | Reading headers |
//! | In the [`Lobby`] | on plain HTTP/1, while memory is short | `--readtimeout`, and then `--timeout` | Reading headers |
//! | Reading headers | with a [`ConnectionPermit`], any TLS handshake included, or with the first byte of a later request | `--readtimeout` | Serving |
//! | Serving | when a request's headers are complete | `--transfer-timeout`, and `--write-timeout` while the client takes nothing | Idle, after the last request in flight |
//! | Idle | when no request is in flight | `--idletimeout` | Reading headers |
//! | Closing | on the idle timeout, an eviction or the shutdown, and under `--no-fk` | the bounds of Serving | Lingering, once no request is in flight |
//! | Lingering | when the last response has been handed to the socket | half a second, or on HTTP/2 the time that a slow link needs for what was sent | Closed |
//!
//! Every timeout but the idle one drops the connection at once. On HTTP/2 and HTTP/3, the
//! timeouts of Serving apply to each stream, and reset that stream alone.
//!
//! A closing connection takes no new request, and says so with `Connection: close` or GOAWAY. It
//! lingers because a socket that is closed while the client still sends is reset, which loses the
//! end of the response.
//!
//! [`Activity`] holds the state of a connection and its `footprint`, and [`StreamProgress`] the state of
//! one stream. An [`InstrumentedStream`] and a [`TrackedBody`] keep them up to date.

mod activity;
mod body;
mod footprint;
mod limiter;
mod lobby;
mod progress;
mod stream;
mod timeouts;

pub(super) use activity::{Activity, InFlight};
pub(super) use body::TrackedBody;
pub(super) use footprint::{BUFFER_SIZE, MAX_STREAMS, TLS_QUEUE_SIZE};
pub(super) use limiter::{ConnectionLimiter, ConnectionPermit};
pub(super) use lobby::Lobby;
pub(super) use progress::StreamProgress;
pub(super) use stream::{ClientStream, InstrumentedStream};
pub(crate) use timeouts::Timeouts;
pub(super) use timeouts::Wait;
