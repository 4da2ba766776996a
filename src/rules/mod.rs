//! The operator's allow and deny rules. No sockets and no async.
//!
//! The [`Loader`] gives each file to the parser for its `format`. A parser hands back rules, which go
//! into an `index` that is searched by host and path. The entries of block `lists` are kept apart,
//! since exceptions can lift them. A `capek` file is a list of steps instead, which run in order.
//! The result is a [`Ruleset`].

mod capek;
mod file;
mod format;
mod index;
mod java;
mod lists;
mod load;
mod path;
mod ruleset;
mod spellings;
mod trie;

pub(crate) use file::{LoadedFile, Prefixes, RuleFile};
pub(crate) use load::Loader;
pub(crate) use path::TargetGlob;
pub(crate) use ruleset::{Approval, Denial, Ruleset};

#[cfg(test)]
mod tests;
