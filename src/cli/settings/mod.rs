//! From flags as they were typed to each module's checked settings.

mod proxy;
mod server;

use std::path::PathBuf;

use tracing::{info, warn};

use super::flags::{Flags, KeyFlags};
use super::output::CliResult;
use super::values::non_empty_path;
use crate::files::Reloadable;
use crate::rules::{Loader, RuleFile, Ruleset};
use crate::signature::{Key, Keyring};
use crate::telemetry::log;
pub(super) use proxy::{guard, proxy};
pub(super) use server::{listen, server};

pub(super) fn log(Flags { telemetry, .. }: &Flags) -> log::Settings {
    log::Settings {
        verbose: telemetry.verbose,
        timestamps: !telemetry.no_log_ts,
        json: telemetry.log_json,
    }
}

pub(super) fn keyring(keys: &KeyFlags) -> CliResult<Keyring> {
    let fixed = keys
        .key
        .as_ref()
        .and_then(|secret| Key::new(secret.as_encoded_bytes()).ok());
    Keyring::load(fixed, non_empty_path(&keys.key_file))
}

pub(super) fn rule_files(names: &[PathBuf]) -> Vec<RuleFile> {
    let names = names.iter().filter(|name| !name.as_os_str().is_empty());
    names.map(|name| RuleFile::named(name)).collect()
}

pub(super) fn rules(names: &[PathBuf]) -> CliResult<Reloadable<Ruleset>> {
    let files = rule_files(names);
    let paths = files.iter().map(|file| file.path.clone()).collect();
    let live = Reloadable::load(paths, move || {
        let (rules, warnings) = Loader::default().load(&files)?;
        warnings.lines().for_each(|warning| warn!("{warning}"));
        Ok(rules)
    })?;
    let rules = live.current();
    let (allow, deny, count) = (rules.allow_count(), rules.deny_count(), rules.rule_count());
    let noun = if count == 1 { "rule" } else { "rules" };
    info!(allow, deny, "Loaded {count} {noun}");
    Ok(live)
}
