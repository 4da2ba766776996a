//! The real binaries, over real sockets, against origins on loopback.

// A test fails by panicking, in its helpers too.
#![allow(
    clippy::expect_used,
    clippy::indexing_slicing,
    clippy::panic,
    clippy::print_stderr,
    clippy::string_slice,
    clippy::unwrap_used
)]

mod architecture;
mod bounds;
mod cache;
mod causes;
mod check;
mod connections;
mod content;
mod defaults;
mod dialects;
mod egress;
mod embedding;
mod failure_log;
mod fallback;
mod fetch;
mod films;
mod headers;
mod http2;
#[cfg(feature = "quic")]
mod http3;
mod listeners;
mod manual;
mod memory;
mod metrics;
mod misconfiguration;
mod node_camo;
mod origins;
mod redirects;
mod reload;
mod replicas;
mod report;
mod responses;
mod robots;
mod signals;
mod sites;
mod start_up;
mod streaming;
mod subscriptions;
mod support;
mod targets;
mod tls;
mod trial;
mod upstream;
mod url_tool;
mod validate;
