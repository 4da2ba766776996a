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

mod answers;
mod connections;
mod content;
mod headers;
mod readme;
mod redirects;
mod start_up;
mod streaming;
mod support;
mod targets;
mod url_tool;
