//! A rule as every format hands it to the matcher.

use std::borrow::Cow;

#[derive(Debug, PartialEq)]
pub(super) struct Rule<'a> {
    pub(super) action: Action,
    /// In the spelling of `crate::host`. Empty for the root, below which every host lies.
    pub(super) host: Cow<'a, str>,
    pub(super) reach: Reach,
    /// A glob as it was typed; `None` for any path.
    pub(super) path: Option<&'a str>,
    pub(super) ignore_case: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Action {
    Allow,
    Deny,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Reach {
    Host,
    Below,
    HostAndBelow,
}

/// Where a rule was written.
#[derive(Clone, Copy, Debug)]
pub(super) struct Source {
    pub(super) file: u16,
    pub(super) line: u32,
}
