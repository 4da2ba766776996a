//! Messages hold no control character.

#![no_main]

use camod::internals::robot_rules_allow;

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let (content, agent) = camod_fuzz::split(input);
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, content).unwrap();
    if let Err(complaints) = robot_rules_allow(file.path(), agent) {
        camod_fuzz::assert_printable(&complaints);
    }
});
