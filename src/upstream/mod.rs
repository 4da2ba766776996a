//! All of fetching: from an admitted target to a response that a client may have.
//!
//! A [`Fetcher`] takes a permit from its `limiter`, builds the `request_headers`, follows
//! `redirects`, and passes the final response through `validation`. The `client` sends each hop on
//! a connection from the `pool`. `connect` makes a new one, with `dns` and `tls`: to an address
//! that the SSRF guard permits, or through an `egress` proxy.

mod client;
pub(crate) mod connect;
pub(crate) mod dns;
mod egress;
mod failure;
mod fetcher;
mod limiter;
mod metrics;
mod origin;
mod pacer;
mod pool;
mod race;
mod redirects;
mod request_headers;
mod settings;
mod site;
mod system;
pub(crate) mod tls;
pub(crate) mod validation;

pub(crate) use client::SearchedName;
pub(crate) use dns::{NameKind, look_up};
pub(crate) use egress::Egress;
pub(crate) use failure::{root_cause, untrusted};
pub(crate) use fetcher::{FetchRequest, Fetcher};
pub(crate) use limiter::Background;
pub(crate) use pacer::Pacer;
pub(crate) use redirects::{HopHeaders, Redirects};
pub(crate) use settings::Settings;
pub(crate) use system::System;
pub(crate) use tls::plain_config as tls_config;
pub(crate) use validation::{ValidatedBody, ValidatedResponse};

#[cfg(test)]
mod tests;
