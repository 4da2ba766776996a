//! The metrics that tell whether what is in force is what the files say.

use prometheus::{IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry};
use strum::{Display, IntoStaticStr, VariantNames};

use super::registry::{count, register};

/// What a reload reads. A variant's name is a label, so it must not change.
#[derive(Clone, Copy, Display, IntoStaticStr, VariantNames)]
#[strum(serialize_all = "snake_case")]
pub(crate) enum ReloadKind {
    Keys,
    Certificate,
    Rules,
    /// The downloads of lists, which fail apart from the rules that are built of them.
    Lists,
    Sites,
    RobotRules,
    RobotExceptions,
}

/// The metrics of reloads.
pub(crate) struct ReloadMetrics {
    succeeded: IntCounterVec,
    failed: IntCounterVec,
    is_stale: IntGaugeVec,
    rules: IntGauge,
    unsaved_lists: IntGauge,
}

impl ReloadMetrics {
    pub(super) fn new(registry: &Registry) -> prometheus::Result<Self> {
        let counters = |name, help| {
            register(
                registry,
                IntCounterVec::new(Opts::new(name, help), &["what"])?,
            )
        };
        let stale = Opts::new("camo_reload_stale", "1 while the last reload has failed.");
        let unsaved = IntGauge::new(
            "camo_list_copies_unsaved",
            "Lists whose latest download could not be written to --list-dir.",
        )?;
        let reloads = Self {
            succeeded: counters("camo_reloads_total", "Reloads that came into force.")?,
            failed: counters(
                "camo_reload_failures_total",
                "Reloads that left the old state in force.",
            )?,
            is_stale: register(registry, IntGaugeVec::new(stale, &["what"])?)?,
            rules: register(registry, IntGauge::new("camo_rules", "Rules in force.")?)?,
            unsaved_lists: register(registry, unsaved)?,
        };
        for what in ReloadKind::VARIANTS {
            reloads.succeeded.get_metric_with_label_values(&[what])?;
            reloads.failed.get_metric_with_label_values(&[what])?;
            reloads.is_stale.get_metric_with_label_values(&[what])?;
        }
        Ok(reloads)
    }

    pub(crate) fn record(&self, what: ReloadKind, has_failed: bool) {
        let labels: [&str; 1] = [what.into()];
        let counters = if has_failed {
            &self.failed
        } else {
            &self.succeeded
        };
        count(counters, &labels);
        if let Ok(gauge) = self.is_stale.get_metric_with_label_values(&labels) {
            gauge.set(has_failed.into());
        }
    }

    pub(crate) fn set_unsaved_lists(&self, count: usize) {
        self.unsaved_lists.set(count.try_into().unwrap_or(i64::MAX));
    }

    pub(crate) fn set_rule_count(&self, count: usize) {
        self.rules.set(count.try_into().unwrap_or(i64::MAX));
    }
}
