//! A rule for a host, as every format hands it to the index.

use std::sync::Arc;

use super::java::Pattern;

/// A rule that allows or denies some paths of some hosts.
pub(super) struct Rule<'a> {
    pub(super) action: Action,
    /// The host in its [canonical spelling](crate::net::host). Empty for the root, below which
    /// every host lies.
    pub(super) host: &'a str,
    pub(super) scope: HostScope,
    pub(super) paths: PathMatcher<'a>,
}

/// What a rule does to the URLs that it matches.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Action {
    Allow,
    Deny,
}

/// Which hosts a rule covers: the one that it names, those below it, or both.
#[derive(Clone, Copy, Debug, Default, PartialEq, strum::FromRepr)]
#[repr(u8)]
pub(super) enum HostScope {
    #[default]
    Host,
    Below,
    HostAndBelow,
}

/// Which paths a rule covers.
pub(super) enum PathMatcher<'a> {
    All,
    /// The glob is as it was typed.
    Glob {
        glob: &'a str,
        ignore_case: bool,
    },
    Pattern {
        pattern: Arc<Pattern>,
        with_query: bool,
    },
}

/// Where a rule was written.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Eq, Ord)]
pub(crate) struct RuleLocation {
    pub(super) file: u16,
    pub(crate) line: u32,
}
