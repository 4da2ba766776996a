//! A value survives being written out, and fits the clock.

#![no_main]

use std::time::Instant;

use camod::internals::duration;

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Some(parsed) = duration(text) {
        assert_eq!(duration(&format!("{}ns", parsed.as_nanos())), Some(parsed));
        assert!(Instant::now().checked_add(parsed * 2).is_some());
    }
});
