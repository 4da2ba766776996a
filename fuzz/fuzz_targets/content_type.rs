//! The result is one allowed type, and is stable.

#![no_main]

use camod::internals::content_type;

libfuzzer_sys::fuzz_target!(|label: &[u8]| {
    if let Some(written) = content_type(label) {
        assert!(written.starts_with(b"image/") || written.starts_with(b"video/"));
        // A browser splits the header at commas outside quotes, and takes the last type.
        let mut outside_quotes = written.split(|&byte| byte == b'"').step_by(2);
        assert!(written.contains(&b'\\') || outside_quotes.all(|part| !part.contains(&b',')));
        assert_eq!(content_type(&written), Some(written));
    }
});
