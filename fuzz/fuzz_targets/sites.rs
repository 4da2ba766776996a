//! Messages hold no control character.

#![no_main]

use camod::internals::site_domains;

libfuzzer_sys::fuzz_target!(|text: &str| {
    for text in [
        text,
        &format!("[[site]]\ntimeout = '1s'\ndomains = ['{text}']"),
    ] {
        match site_domains(text) {
            Ok(domains) => assert!(
                domains
                    .iter()
                    .all(|name| name.is_ascii() && !name.is_empty())
            ),
            Err(said) => assert!(!said.contains(|c: char| c.is_control() && c != '\n')),
        }
    }
});
