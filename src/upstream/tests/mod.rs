//! Tests that need a name server of their own, which the binary has no flag for.

mod name_server;
mod named_origins;
mod resolver;
