//! Tests that need a name server of their own, which the binary has no flag for.

mod name_server;
mod named_origins;
mod resolver;

/// A fetcher that is asked only for its rules and its headers.
pub(crate) fn unused_fetcher() -> super::Fetcher {
    let server = name_server::NameServer::start(|_, _| name_server::Behaviour::Silent);
    named_origins::fetcher(&server, None)
}
