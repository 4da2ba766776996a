//! The running process: its worker threads, its accept loops, its signals and its reloads.

mod accept;
#[cfg(feature = "quic")]
mod accept_quic;
mod process;
mod reload;
mod workers;

pub(crate) use process::Process;
