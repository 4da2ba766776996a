//! Warnings about settings that are valid, but most likely not what the operator meant.

use clap::parser::ValueSource;
use clap::{ArgMatches, CommandFactory};
use tracing::warn;

use super::flags::Flags;
use super::{environment, node_camo};

/// Warns of the variables that are not read.
pub(super) fn warn_of_settings(flags: &Flags, matches: &ArgMatches) {
    if environment::value(node_camo::KEY_VARIABLE).is_some_and(|key| flags.keys.key != Some(key)) {
        warn!("CAMO_KEY and node camo's other variables are ignored, since another key is set");
    }
    let command = Flags::command();
    for flag in command.get_arguments() {
        let source = matches.value_source(flag.get_id().as_str());
        if let Some(long) = flag.get_long().filter(|&it| it != environment::RULES_FLAG) {
            warn_if_overruled(long, source == Some(ValueSource::CommandLine));
        }
    }
    for variable in environment::unknown_variables(&command) {
        warn!("{variable}");
    }
}

/// Warns of those, and of the mistakes that only a running proxy has.
pub(super) fn warn_at_start(flags: &Flags, matches: &ArgMatches) {
    warn_of_settings(flags, matches);
    if flags.process.prof {
        warn!("--prof does nothing: docs/performance.md tells how to profile camod");
    }
}

/// Warns if a flag's `GOCAMO_` variable loses to the flag, or to its `CAMOD_` one.
fn warn_if_overruled(flag: &str, is_given: bool) {
    let [ours, go_camos] = &environment::variables(flag)[..] else {
        return;
    };
    if environment::value(go_camos).is_none() {
        return;
    }
    if is_given {
        warn!("{go_camos} is overruled by --{flag}");
    } else if environment::value(ours).is_some() {
        warn!("{go_camos} is overruled by {ours}");
    }
}
