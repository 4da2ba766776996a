//! The formats that rules are written in.

mod blocklist;
mod camo;
mod capek;
mod detect;
mod lints;
mod mixed;
mod name;
mod nutch;
mod parser;

pub(super) use detect::detect;
pub(super) use lints::joined_lines;
