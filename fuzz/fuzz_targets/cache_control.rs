//! No text undoes a stricter directive, and neither case nor repetition changes a result.

#![no_main]

use camod::internals::cache_control;
use http::header::CACHE_CONTROL;
use http::{HeaderMap, HeaderValue};

libfuzzer_sys::fuzz_target!(|line: &[u8]| {
    if HeaderValue::from_bytes(line).is_err() {
        return;
    }
    let parse = |lines: &[&[u8]]| {
        let values = lines
            .iter()
            .map(|&line| (CACHE_CONTROL, line.try_into().unwrap()));
        cache_control(&values.collect::<HeaderMap>())
    };
    let (bans, ages) = parse(&[line]);
    assert!(ages.iter().flatten().all(|age| age.as_secs() <= 1 << 31));
    assert_eq!(parse(&[&line.to_ascii_uppercase()]), (bans, ages));
    assert_eq!(parse(&[line, line]), (bans, ages));
    // Nothing on the line undoes a stricter directive, before it or after it.
    let strict = b"no-store, no-cache, private, max-age=7, s-maxage=7";
    for joined in [[strict, line].join(&b','), [line, strict].join(&b',')] {
        for (bans, ages) in [parse(&[&joined]), parse(&[line, strict])] {
            assert_eq!(bans, [true; 3]);
            assert!(ages.iter().all(|age| age.unwrap().as_secs() <= 7));
        }
    }
});
