//! The bounds are those of a walk over whole records, however the reads are cut.

#![no_main]

use camod::internals::tls_records;

libfuzzer_sys::fuzz_target!(|wire: &[u8]| {
    let mut rest = wire;
    while let [kind, version, _, high, low, ref payload @ ..] = *rest {
        // A header that rustls will refuse is passed on at once.
        let is_valid = (20..=24).contains(&kind) && version == 3 && high < 0x48;
        let length = if is_valid {
            u16::from_be_bytes([high, low])
        } else {
            0
        };
        let Some(next) = payload.get(length.into()..) else {
            break;
        };
        rest = next;
    }
    let whole = &wire[..wire.len() - rest.len()];
    for cut in [0, 3, 5, wire.len() / 2] {
        let (first, second) = wire.split_at(cut.min(wire.len()));
        assert_eq!(
            tls_records(first, second),
            (whole.to_vec(), rest.is_empty())
        );
    }
});
