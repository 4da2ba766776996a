//! From the values of `--filter-ruleset` to the rules in force.

use std::ffi::OsStr;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use clap::ArgMatches;
use clap::parser::ValueSource;
use tracing::{info, warn};

use super::proxy::guard;
use crate::cli::flags::Flags;
use crate::cli::output::{CliResult, counted, print_warnings};
use crate::cli::values::non_empty_path;
use crate::files::Reloadable;
use crate::rules::{Loader, RuleFile, Ruleset};
use crate::subscriptions::{self, RuleSources};

/// The values of the proxy's `--filter-ruleset`. Its variable can hold several.
pub(in crate::cli) fn rule_names(flags: &Flags, matches: &ArgMatches) -> CliResult<Vec<PathBuf>> {
    match &flags.filter_ruleset[..] {
        [value] if matches.value_source("filter_ruleset") == Some(ValueSource::EnvVariable) => {
            split(value)
        }
        values => Ok(values.to_vec()),
    }
}

/// What the sources of these names are opened with.
pub(in crate::cli) fn rule_sources(names: &[PathBuf], flags: &Flags) -> subscriptions::Settings {
    let names = names.iter().filter(|name| !name.as_os_str().is_empty());
    subscriptions::Settings {
        files: names.map(|name| RuleFile::named(name)).collect(),
        guard: guard(&flags.origins),
        list_dir: non_empty_path(&flags.process.list_dir),
    }
}

pub(in crate::cli) fn rules(sources: Arc<RuleSources>) -> CliResult<Reloadable<Ruleset>> {
    let live = Reloadable::load(sources.paths(), move || {
        let (rules, warnings) = sources.load(Loader::default())?;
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
    let (sources, failures) = RuleSources::open_once(rule_sources(names, flags))?;
    for failure in failures {
        let _ = writeln!(
            io::stderr(),
            "warning: {failure}; the copy in --list-dir is used"
        );
    }
    let (rules, warnings) = sources.load(Loader::keeping_quotes(keeps_quotes))?;
    print_warnings(&warnings);
    Ok(Reloadable::fixed(rules.into()))
}

/// The names in a variable: one on each line, or else between commas, unless the whole value is the
/// name of a file.
fn split(value: &Path) -> CliResult<Vec<PathBuf>> {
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
        true if separator == b',' => Err("in the variable of --filter-ruleset, a comma after a URL is followed by no file that exists; write a comma in a URL as %2C".into()),
        _ if names.is_empty() => Err("the variable of --filter-ruleset names no file".into()),
        _ => Ok(names),
    }
}
