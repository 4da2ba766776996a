//! A range lies in the body and matches its `Content-Range`. Only the same strong validator permits one.

#![no_main]

use camod::internals::{content_range, is_unchanged, requested_range};
use http::header::{
    CONTENT_RANGE, ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, LAST_MODIFIED, RANGE,
};
use http::{HeaderMap, HeaderName};

fn headers(fields: &[(HeaderName, &[u8])]) -> HeaderMap {
    let valid =
        |(name, value): &(HeaderName, &[u8])| Some((name.clone(), (*value).try_into().ok()?));
    fields.iter().filter_map(valid).collect()
}

libfuzzer_sys::fuzz_target!(|text: &[u8]| {
    let mut lines = text.split(|&byte| byte == b'\n');
    let range = lines.next().unwrap_or_default();
    let condition = lines.next().unwrap_or_default();
    let validator = lines.next().unwrap_or_default();
    let stored = headers(&[(ETAG, validator), (LAST_MODIFIED, validator)]);
    if let Some((first, length, is_whole)) = content_range(&headers(&[(CONTENT_RANGE, range)])) {
        assert!(length > 0 && first.checked_add(length - 1).is_some());
        assert!(!is_whole || first == 0);
    }
    for length in [0, 1, 1000, u64::MAX] {
        let plain = requested_range(&headers(&[(RANGE, range)]), &stored, length);
        // A range lies in the body, and its header says the same.
        if let Some((span, header)) = plain.as_ref().filter(|(span, _)| !span.is_empty()) {
            let header = header.as_ref().unwrap().as_bytes();
            let count = span.end - span.start;
            let wanted = (span.start, count, count == length);
            assert!(span.end <= length);
            assert_eq!(
                content_range(&headers(&[(CONTENT_RANGE, header)])),
                Some(wanted)
            );
        }
        // Only the very same strong validator lets a range be spliced.
        let request = headers(&[(RANGE, range), (IF_RANGE, condition)]);
        let holds = !request.contains_key(IF_RANGE)
            || condition == validator && !condition.starts_with(b"W/");
        assert_eq!(
            requested_range(&request, &stored, length),
            if holds { plain } else { None }
        );
    }
    // A tag matches itself, and a date has no say beside one.
    let own = headers(&[(IF_NONE_MATCH, validator)]);
    assert_eq!(is_unchanged(&own, &stored), !stored.is_empty());
    let by_tag = headers(&[(IF_NONE_MATCH, condition)]);
    let by_both = headers(&[(IF_NONE_MATCH, condition), (IF_MODIFIED_SINCE, validator)]);
    assert!(by_tag.is_empty() || is_unchanged(&by_tag, &stored) == is_unchanged(&by_both, &stored));
    // Without a validator, only `*` matches.
    let by_date = headers(&[(IF_MODIFIED_SINCE, condition)]);
    assert!(!is_unchanged(&by_date, &HeaderMap::new()));
    assert_eq!(is_unchanged(&by_tag, &HeaderMap::new()), condition == b"*");
});
