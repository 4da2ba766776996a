//! What the operator sees of a running proxy.

pub(crate) mod log;
