//! The public API beyond signing. It wraps the modules below, so that they stay free to change.

mod rules;
mod service;

pub use rules::{Error, Rules};
pub use service::{ProxyBody, ProxyService};
