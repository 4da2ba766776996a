//! The targets that robots may not have, and those of them that they may have after all.

use std::borrow::Cow;
use std::path::Path;
use std::str::FromStr;

use http::HeaderValue;
use percent_encoding::percent_decode_str;
use regex::bytes::Regex;

use super::file::{self, RobotFile};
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
                if ["image/", "video/", "audio/"]
                    .iter()
                    .any(|kind| other.starts_with(kind)) =>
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
        let patterns = RobotFile::open(path)?.rules(|_| true, |line| file::regex(line.text, false));
        patterns.map(Self)
    }

    pub(crate) fn count(&self) -> usize {
        self.0.len()
    }

    /// Whether a pattern occurs in the URL, as it is fetched or with its escapes decoded.
    pub(super) fn matches(&self, target: &Target) -> bool {
        let url = target.without_credentials();
        let is_in = |text: &[u8]| self.0.iter().any(|pattern| pattern.is_match(text));
        is_in(url.as_str().as_bytes())
            || matches!(percent_decode_str(url.as_str()).into(), Cow::Owned(decoded) if is_in(&decoded))
    }
}

/// All that robots may not have, and the exceptions to it.
pub(crate) struct Restrictions {
    targets: Vec<TargetGlob>,
    types: Vec<&'static str>,
    pub(crate) exceptions: Reloadable<Exceptions>,
}

impl Restrictions {
    pub(crate) fn new(listed: Vec<Restriction>, exceptions: Reloadable<Exceptions>) -> Self {
        let (mut targets, mut types) = (Vec::new(), Vec::new());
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

    pub(super) fn cover(&self, target: &Target) -> bool {
        !self.targets.is_empty() && TargetGlob::any_matches(&self.targets, target.url())
    }

    /// Whether a type is restricted. It has been validated, and so is in lower case.
    pub(super) fn cover_type(&self, content_type: Option<&HeaderValue>) -> bool {
        let content_type = content_type.map_or(&[][..], HeaderValue::as_bytes);
        self.types
            .iter()
            .any(|start| content_type.starts_with(start.as_bytes()))
    }

    pub(super) fn cover_everything(&self) -> bool {
        self.targets.iter().any(TargetGlob::is_everything) && self.exceptions.current().count() == 0
    }

    pub(super) fn except(&self, target: &Target) -> bool {
        self.exceptions.current().matches(target)
    }
}
