//! From the values of `--filter-ruleset` to the rules in force.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tracing::{info, warn};

use super::proxy::guard;
use crate::cli::environment;
use crate::cli::flags::Flags;
use crate::cli::output::{CliResult, counted, print_warnings};
use crate::cli::values::non_empty_path;
use crate::files::Reloadable;
use crate::memory::Memory;
use crate::rules::{RuleFile, Ruleset};
use crate::subscriptions::{self, RuleSources};

/// All that the variables of `--filter-ruleset` name, and then the flag. A variable can hold several.
pub(in crate::cli) fn rule_names(flags: &Flags) -> CliResult<Vec<PathBuf>> {
    let mut names = Vec::new();
    for variable in environment::variables(environment::RULES_FLAG) {
        if let Some(value) = environment::value(&variable) {
            names.extend(split(value.as_ref()).map_err(|cause| format!("{variable} {cause}"))?);
        }
    }
    names.extend_from_slice(&flags.filter_ruleset);
    Ok(names)
}

/// What the sources of these names are opened with. One that is named twice is read once.
pub(in crate::cli) fn rule_sources(
    names: &[PathBuf],
    flags: &Flags,
    memory: Memory,
) -> subscriptions::Settings {
    let mut seen = HashSet::new();
    let names = names
        .iter()
        .filter(|name| !name.as_os_str().is_empty() && seen.insert(name.as_os_str()));
    subscriptions::Settings {
        files: names.map(|name| RuleFile::named(name)).collect(),
        guard: guard(&flags.origins),
        list_dir: non_empty_path(&flags.process.list_dir),
        memory,
    }
}

pub(in crate::cli) fn rules(sources: Arc<RuleSources>) -> CliResult<Reloadable<Ruleset>> {
    let live = Reloadable::load(sources.paths(), move || {
        let (rules, warnings) = sources.load(false)?;
        warnings.lines().for_each(|warning| warn!("{warning}"));
        Ok(rules)
    })?
    .checking_changes(Ruleset::check_successor);
    let rules = live.current();
    let (allow, deny, count) = (rules.allow_count(), rules.deny_count(), rules.rule_count());
    let report_only = rules.trial_count();
    info!(
        allow,
        deny,
        report_only,
        "Loaded {}",
        counted(count, "rule")
    );
    Ok(live)
}

/// The rules of a command that runs once. It prints their warnings.
pub(in crate::cli) fn fixed_rules(
    names: &[PathBuf],
    flags: &Flags,
    keeps_quotes: bool,
) -> CliResult<Reloadable<Ruleset>> {
    let (sources, failures) =
        RuleSources::open_once(rule_sources(names, flags, Memory::default()))?;
    for failure in failures {
        let _ = writeln!(
            io::stderr(),
            "warning: {failure}; the copy in --list-dir is used"
        );
    }
    let (rules, warnings) = sources.load(keeps_quotes)?;
    print_warnings(&warnings);
    Ok(Reloadable::fixed(rules.into()))
}

/// The names in a variable: one on each line, or else between commas, unless the whole value is the
/// name of a file.
fn split(value: &Path) -> Result<Vec<PathBuf>, &'static str> {
    if RuleFile::named(value).path.exists() {
        return Ok(vec![value.into()]);
    }
    let bytes = value.as_os_str().as_bytes().trim_ascii();
    let is_one_file = RuleFile::named(OsStr::from_bytes(bytes).as_ref())
        .path
        .exists();
    let separator = if is_one_file || bytes.contains(&b'\n') {
        b'\n'
    } else {
        b','
    };
    let parts = bytes
        .split(|&byte| byte == separator)
        .map(<[u8]>::trim_ascii);
    let names = Vec::from_iter(
        parts
            .filter(|part| !part.is_empty())
            .map(|part| PathBuf::from(OsStr::from_bytes(part))),
    );
    // The rest of a URL that holds a comma may be a secret, and must not be named as a missing file.
    let files = names.iter().map(|name| RuleFile::named(name));
    let mut from_first_url = files.skip_while(|file| !file.prefixes.is_download);
    match from_first_url.any(|file| !file.prefixes.is_download && !file.path.exists()) {
        true if separator == b',' => Err(
            "has a comma after a URL, and then no file that exists; write a comma in a URL as %2C",
        ),
        _ if names.is_empty() => Err("names no file"),
        _ => Ok(names),
    }
}
