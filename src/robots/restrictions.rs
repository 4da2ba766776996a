//! The targets that robots may not have, and those of them that they may have after all.

use std::borrow::Cow;
use std::path::Path;
use std::str::FromStr;

use http::HeaderValue;
use percent_encoding::percent_decode_str;
use regex::bytes::Regex;

use super::rules::{RobotFile, compile};
use crate::files::{Diagnostics, Reloadable};
use crate::rules::TargetGlob;
use crate::target::Target;

/// One value of `--robot-restrict`.
#[derive(Clone)]
pub(crate) enum Restriction {
    Target(TargetGlob),
    /// The start of a content type.
    Type(&'static str),
}

impl FromStr for Restriction {
    type Err = &'static str;

    fn from_str(typed: &str) -> Result<Self, Self::Err> {
        match typed.to_ascii_lowercase().as_str() {
            "video" | "video/*" => Ok(Self::Type("video/")),
            "audio" | "audio/*" => Ok(Self::Type("audio/")),
            other
                if matches!(
                    other.split_once('/'),
                    Some(("image" | "video" | "audio", _))
                ) =>
            {
                Err("the only types are video and audio; for others, use a glob such as *.gif")
            }
            _ => typed.parse().map(Self::Target),
        }
    }
}

/// The patterns of `--robot-exception`.
#[derive(Default)]
pub(crate) struct Exceptions(Vec<Regex>);

impl Exceptions {
    pub(crate) fn read(path: &Path) -> Result<Self, Diagnostics> {
        let mut file = RobotFile::open(path)?;
        let patterns = file.rules(|_| true, |line| compile(line.text, false))?;
        Ok(Self(patterns))
    }

    pub(crate) fn count(&self) -> usize {
        self.0.len()
    }

    /// Whether a pattern occurs in the URL, as it is fetched or with its escapes decoded.
    fn matches(&self, target: &Target) -> bool {
        let url = target.without_credentials();
        let is_in = |text: &[u8]| self.0.iter().any(|pattern| pattern.is_match(text));
        let decoded = Cow::from(percent_decode_str(url.as_str()));
        is_in(url.as_str().as_bytes()) || is_in(&decoded)
    }
}

/// All that robots may not have, and the exceptions to it.
pub(crate) struct Restrictions {
    targets: Vec<TargetGlob>,
    types: Vec<&'static str>,
    pub(crate) exceptions: Reloadable<Exceptions>,
}

impl Restrictions {
    pub(super) fn new(listed: Vec<Restriction>, exceptions: Reloadable<Exceptions>) -> Self {
        let mut targets = Vec::new();
        let mut types = Vec::new();
        for restriction in listed {
            match restriction {
                Restriction::Target(glob) => targets.push(glob),
                Restriction::Type(start) => types.push(start),
            }
        }
        Self {
            targets,
            types,
            exceptions,
        }
    }

    /// Whether a glob restricts a target, and no exception frees it.
    pub(super) fn cover(&self, target: &Target) -> bool {
        !self.targets.is_empty()
            && TargetGlob::any_matches(&self.targets, target.url())
            && !self.except(target)
    }

    /// Whether a type is restricted. It has been validated, and so is in lower case.
    pub(super) fn cover_type(&self, content_type: Option<&HeaderValue>) -> bool {
        let label = content_type.map(HeaderValue::as_bytes).unwrap_or_default();
        let starts_label = |start: &&str| label.starts_with(start.as_bytes());
        self.types.iter().any(starts_label)
    }

    pub(super) fn cover_everything(&self) -> bool {
        self.targets.iter().any(TargetGlob::is_everything) && self.exceptions.current().count() == 0
    }

    pub(super) fn except(&self, target: &Target) -> bool {
        self.exceptions.current().matches(target)
    }
}
