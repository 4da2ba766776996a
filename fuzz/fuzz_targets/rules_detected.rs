//! Messages hold no control character, and neither a fragment nor a dot after the host changes a verdict.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    camod_fuzz::rules(input, &[""]);
});
