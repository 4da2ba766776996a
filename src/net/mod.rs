//! What both sides of the proxy need to know of networks: addresses, hosts, URLs, TLS and file
//! descriptors. Nothing here opens a socket.

mod capacity;
pub(crate) mod guard;
pub(crate) mod host;
pub(crate) mod tls;
pub(crate) mod urls;

pub(crate) use capacity::{Capacity, MAX_LOOKUPS};
pub(crate) use guard::{BadNetwork, Guard, Network};
pub(crate) use host::ParsedHost;
pub(crate) use urls::MAX_URL_LENGTH;
