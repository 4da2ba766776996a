//! The binary's server: everything between the network and the proxy's handler.
//!
//! The `runtime` opens the `listeners`, accepts connections and hands each to a worker. There,
//! `serve` speaks HTTP/1 or HTTP/2 on it, or `http3` speaks HTTP/3. The limits and timeouts of all
//! three are in `connections`.

mod connections;
mod error;
pub(crate) mod http2;
#[cfg(feature = "quic")]
mod http3;
mod listeners;
mod runtime;
mod serve;
mod state;

pub(crate) use connections::Timeouts;
pub(crate) use listeners::{ListenAddress, ListenSettings, ServerCertificate, socket_address};
pub(crate) use runtime::Process;
pub(crate) use state::Settings;
