//! The targets that robots may not have.

use std::str::FromStr;

use http::HeaderValue;

use super::exceptions::Exceptions;
use crate::files::Reloadable;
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
