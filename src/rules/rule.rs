//! A rule for a host, as every format hands it to the index.

use std::sync::Arc;

use super::java::Pattern;

pub(super) struct Rule<'a> {
    pub(super) action: Action,
    /// In the spelling of `crate::host`. Empty for the root, below which every host lies.
    pub(super) host: &'a str,
    pub(super) scope: HostScope,
    pub(super) paths: PathMatcher<'a>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Action {
    Allow,
    Deny,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, strum::FromRepr)]
#[repr(u8)]
pub(super) enum HostScope {
    #[default]
    Host,
    Below,
    HostAndBelow,
}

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
