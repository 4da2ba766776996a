//! No addition to a signed path makes it stand for another URL.

#![no_main]

use camod::{Key, Shape};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    let key = Key::new("one").unwrap();
    let other = Key::new("other").unwrap();
    let text = String::from_utf8_lossy(input);
    assert!(key.verify(&text).is_err(), "a signature was guessed");

    for shape in [Shape::Hex, Shape::Base64] {
        let signed = key.sign(input, shape);
        assert_eq!(key.verify(&signed).unwrap(), input);
        assert!(other.verify(&signed).is_err());
        // Whatever is added to a signed path, it stands for no other URL.
        if let Ok(url) = key.verify(&(signed + &text)) {
            assert_eq!(url, input);
        }
    }
});
