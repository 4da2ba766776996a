//! The operator's allow and deny rules. No sockets and no async.
//!
//! `load` gives each file to the parser for its `format`. A parser hands [`Rule`](rule::Rule)s to
//! a `builder`, which puts them in an `index` that is searched by host and path. The entries
//! of block `lists` are kept apart, since exceptions can lift them. A `capek` file is a list of steps
//! instead, which run in order. The result is a [`Ruleset`].

mod builder;
mod capek;
mod file;
mod format;
mod glob;
mod index;
mod java;
mod lists;
mod load;
mod path;
mod rule;
mod ruleset;
mod spellings;
mod target_glob;
mod trie;
mod verdict;

pub(crate) use file::{LoadedFile, Prefixes, RuleFile};
pub(crate) use load::Loader;
pub(crate) use ruleset::Ruleset;
pub(crate) use target_glob::TargetGlob;
pub(crate) use verdict::Denial;

#[cfg(test)]
mod tests;
