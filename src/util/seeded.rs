//! The settings that every property test shares.

use proptest::test_runner::{Config, RngSeed};

/// A configuration that gives the same cases on every run, so that a failure can be repeated.
pub(crate) fn cases(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(0xCA40D),
        failure_persistence: None,
        ..Config::default()
    }
}
