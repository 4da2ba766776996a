//! No logged value passes for a field in `camod report`.

#![no_main]

use camod::internals::logged_request;

libfuzzer_sys::fuzz_target!(|text: &str| {
    logged_request(text);
    // No value passes for a field.
    let line = |path: &str| format!(r#"msg="request" bytes="1" path="{path}" outcome="served""#);
    let escaped = text.replace('\\', r"\\").replace('"', r#"\""#);
    assert_eq!(logged_request(&line(&escaped)), logged_request(&line("")));
});
