//! A certificate parses again to the same, and gives only http URLs.

#![no_main]

use camod::internals::issuer_file;

libfuzzer_sys::fuzz_target!(|file: &[u8]| {
    let found = issuer_file(file);
    for certificate @ (der, urls) in &found {
        // What is remembered is no larger than what was downloaded.
        assert!(der.len() <= file.len());
        assert!(issuer_file(der).contains(certificate));
        assert!(
            urls.iter()
                .all(|url| url[..7].eq_ignore_ascii_case("http://"))
        );
    }
});
