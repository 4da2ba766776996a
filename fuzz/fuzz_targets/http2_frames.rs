//! The bounds are those of a walk over whole frames, however the reads are cut.

#![no_main]

use camod::internals::http2_header_bounds;

/// The bounds by a walk over whole frames (RFC 9113, sections 4.1, 6.2 and 6.10).
fn expected(mut frames: &[u8]) -> Vec<bool> {
    let mut bounds = Vec::new();
    while let [high, middle, low, kind, flags, _, _, _, _, ref rest @ ..] = *frames {
        if kind == 1 {
            bounds.push(true);
        }
        let Some(next) = rest.get(u32::from_be_bytes([0, high, middle, low]) as usize..) else {
            break;
        };
        if matches!(kind, 1 | 9) && flags & 4 != 0 {
            bounds.push(false);
        }
        frames = next;
    }
    bounds
}

libfuzzer_sys::fuzz_target!(|frames: &[u8]| {
    let sent = [b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n", frames].concat();
    for read_size in [1, 2, 7, 9, 25, sent.len()] {
        assert_eq!(
            http2_header_bounds(sent.chunks(read_size)),
            expected(frames)
        );
    }
});
