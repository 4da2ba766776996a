//! Entry points for the benchmarks and the fuzz targets. They are not API.

use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use url::Url;

use crate::files::Rereadable;
use crate::headers::AllowedTypes;
use crate::robots::{AgentClass, Classifier, RobotRules};
use crate::rules::{Loader, RuleFile, Ruleset};
use crate::target::Target;

/// A set of rules.
pub struct Rules(Ruleset);

impl Rules {
    /// The error is what `camod check` would print.
    pub fn load(path: &Path) -> Result<Self, String> {
        let loaded = Loader::default().load(&[RuleFile::named(path)]);
        Ok(Self(loaded.map_err(|errors| errors.to_string())?.0))
    }

    /// The rules if they load, and all that `camod check` would say of them. The content is read once
    /// under each of `prefixes`, which are those of a file's name, such as `nutch:`.
    pub fn parse(content: &[u8], prefixes: &[&str]) -> (Option<Self>, String) {
        let mut loader = Loader::keeping_quotes(true);
        for prefixes in prefixes {
            let prefixes = RuleFile::named(prefixes.as_ref()).prefixes;
            loader.read("rules", prefixes, Rereadable::from_stream(content));
        }
        match loader.finish() {
            Ok((rules, warnings)) => (Some(Self(rules)), warnings.drawn_as_warnings().collect()),
            Err(errors) => (None, errors.to_string()),
        }
    }

    /// Judges as the proxy does.
    pub fn accept(&self, url: &Url) -> bool {
        self.0.judge(url).is_ok()
    }

    /// What `camod check` would print for a URL that is rewritten and accepted.
    pub fn rewrite(&self, url: &Url) -> Option<String> {
        self.0.retype(url.as_str(), &self.0.judge(url).ok()?)
    }
}

/// The User-Agent classifier.
pub struct Agents(Classifier);

impl Agents {
    /// Compiles it.
    pub fn new() -> Result<Self, regex::Error> {
        Classifier::new().map(Self)
    }

    /// Whether the agent is a robot, and not a person's browser or app.
    pub fn is_robot(&self, agent: &[u8]) -> bool {
        self.0.classify(agent) == AgentClass::Robot
    }
}

/// Whether a file of robot rules lets a robot in, if it says. The error is what `camod check` would print.
pub fn robot_rules_allow(path: &Path, agent: &[u8]) -> Result<Option<bool>, String> {
    let rules = RobotRules::read(path).map_err(|errors| errors.to_string())?;
    Ok(rules
        .judge(agent, AgentClass::Robot, None)
        .map(|verdict| verdict.allows))
}

/// Whether the SSRF guard, with no network opened or closed, lets an address be dialled.
pub fn guard_permits(address: IpAddr) -> bool {
    crate::net::guard::is_public(address)
}

/// What would be fetched for a signed URL, and then for a redirect from it.
pub fn targets(signed: &[u8], location: &[u8]) -> Vec<Url> {
    let first = Target::unsigned(signed).ok();
    let second = first
        .as_ref()
        .and_then(|first| first.redirected_to(location).ok());
    first
        .iter()
        .chain(&second)
        .map(Target::without_credentials)
        .collect()
}

/// A flag's duration.
pub fn duration(text: &str) -> Option<Duration> {
    crate::cli::values::duration(text).ok()
}

/// The `Content-Type` that a client would get for an origin's, with video allowed.
pub fn content_type(label: &[u8]) -> Option<Vec<u8>> {
    let allowed_types = AllowedTypes {
        video: true,
        audio: false,
    };
    Some(
        allowed_types
            .permit(&label.try_into().ok()?)?
            .as_bytes()
            .into(),
    )
}

/// The type that a body's first bytes show.
pub fn sniff(start: &[u8]) -> Option<&'static str> {
    crate::upstream::validation::sniff::media_type(start)
}
