//! From flags as they were typed to each module's checked settings.

mod proxy;
mod rules;
mod server;

use tracing::info;

use super::flags::{Flags, KeyFlags};
use super::output::CliResult;
use super::values::non_empty_path;
use crate::memory::{Limit, MIN_LIMIT, Memory};
use crate::signature::{Key, Keyring};
use crate::telemetry::log;
pub(super) use proxy::{guard, proxy};
pub(super) use rules::{fixed_rules, rule_names, rule_sources, rules};
pub(super) use server::{listen, server};

pub(super) fn log(Flags { telemetry, .. }: &Flags) -> log::Settings {
    log::Settings {
        verbose: telemetry.verbose,
        timestamps: !telemetry.no_log_ts,
        json: telemetry.log_json,
    }
}

pub(super) fn memory(flags: &Flags) -> CliResult<Memory> {
    let wanted = flags.process.memory.filter(|&size| size > 0);
    if wanted.is_some_and(|size| size < MIN_LIMIT) {
        return Err(format!("--memory must be at least {}MiB", MIN_LIMIT >> 20).into());
    }
    let Limit { bytes, source } = Limit::choose(wanted);
    info!(bytes, source, "Using up to {} MiB of memory", bytes >> 20);
    Ok(Memory::new(bytes))
}

/// A secret store often leaves a newline on `--key`, which one site signs with and another trims. So
/// both forms are accepted.
pub(super) fn keyring(keys: &KeyFlags) -> CliResult<Keyring> {
    let given = keys.key.as_deref().unwrap_or_default().as_encoded_bytes();
    let mut fixed = Vec::new();
    if let Ok(key) = Key::new(given) {
        fixed.push(key);
    }
    if given.trim_ascii() != given {
        fixed.push(Key::new(given.trim_ascii())?);
        info!("The key has a space or a newline at an end, and is accepted with it and without");
    }
    Keyring::load(fixed, non_empty_path(&keys.key_file))
}
