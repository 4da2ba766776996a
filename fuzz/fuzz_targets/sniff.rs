//! The verdict does not depend on how the body is cut into chunks.

#![no_main]

use camod::internals::sniff;

libfuzzer_sys::fuzz_target!(|body: &[u8]| {
    let whole = sniff(body);
    let is_media = |found: &str| {
        ["image/", "video/", "audio/"]
            .iter()
            .any(|kind| found.starts_with(kind))
    };
    assert!(whole.is_none_or(|found| is_media(found) && !found.contains("svg")));
    for length in 0..body.len().min(100) {
        assert!(sniff(&body[..length]).is_none_or(|early| Some(early) == whole));
    }
});
