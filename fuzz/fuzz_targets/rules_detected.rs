#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    camod_fuzz::rules(input, &[""]);
});
