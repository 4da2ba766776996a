//! All of fetching: from an admitted target to a response that a client may have.
//!
//! A [`Fetcher`] takes a permit from its `limiter`, builds the `request_headers`, follows
//! `redirects`, and passes the final response through `validation`. Each hop takes `turns` at its host,
//! and the `client` sends it on a connection from the `pool`. `connect` makes a new one, with `dns` and `tls`: to an address
//! that the SSRF guard permits, or through an `egress` proxy.

mod client;
pub(crate) mod connect;
pub(crate) mod dns;
mod egress;
mod failure;
mod fetcher;
mod hops;
mod limiter;
mod memo;
mod metrics;
mod origin;
mod pacer;
mod pool;
mod race;
mod redirects;
mod request_headers;
mod settings;
mod site;
pub(crate) mod tls;
mod turns;
pub(crate) mod validation;
mod wanted;

pub(crate) use dns::{NameKind, look_up};
pub(crate) use egress::{Egress, destination};
pub(crate) use failure::{root_cause, untrusted};
pub(crate) use fetcher::{Fetched, Fetcher, Versions};
pub(crate) use hops::{Hop, Hops};
pub(crate) use limiter::{ChunkLimit, Permit, SEND_COST};
pub(crate) use origin::Peer;
pub(crate) use pacer::Pacer;
pub(crate) use request_headers::Via;
pub(crate) use settings::{Settings, System};
pub(crate) use tls::plain_config as tls_config;
pub(crate) use validation::ValidatedBody;
pub(crate) use wanted::{Extent, ForwardedFor, Wanted};

#[cfg(test)]
mod tests;
