use proptest::prelude::*;

use super::*;

const URL: &str = "http://golang.org/doc/gopher/frontpage.png";
const SHAPES: &[Shape] = &[Shape::Hex, Shape::Base64];

fn key() -> Key {
    Key::new("test").unwrap()
}

#[test]
fn signs_the_known_example() {
    let hex = key().sign(URL, Shape::Hex);
    assert!(hex.starts_with("/0f6def1cb147b0e84f39cbddc5ea10c80253a6f3/687474703a2f2f"));
    let base64 = key().sign(URL, Shape::Base64);
    assert!(base64.starts_with("/D23vHLFHsOhPOcvdxeoQyAJTpvM/aHR0cDovL"));
}

#[test]
fn accepts_every_spelling() {
    let url = "http://a.example/ab";
    let base64 = key().sign(url, Shape::Base64);
    let (digest, encoded) = base64.rsplit_once('/').unwrap();
    for path in [
        key().sign(url, Shape::Hex).to_uppercase(),
        key().sign(url, Shape::Hex) + "?v=2/3",
        format!("{digest}=/{encoded}=="),
        format!("{digest}%3D/{encoded}%3d%3D"),
    ] {
        assert_eq!(key().verify(&path), Ok(url.into()), "{path}");
    }
}

#[test]
fn refuses_mixed_encodings_and_short_digests() {
    let (hex, base64) = (key().sign(URL, Shape::Hex), key().sign(URL, Shape::Base64));
    let (hex_digest, hex_url) = hex.rsplit_once('/').unwrap();
    let (base64_digest, base64_url) = base64.rsplit_once('/').unwrap();
    for path in [
        format!("{hex_digest}/{base64_url}"),
        format!("{base64_digest}/{hex_url}"),
        format!("/D23vHLFHsOhPOcvd/{base64_url}"),
        format!("//{base64_url}"),
    ] {
        assert_eq!(key().verify(&path), Err(BadSignature), "{path}");
    }
}

#[test]
fn a_key_is_never_empty_and_never_shown() {
    assert_eq!(Key::new("").unwrap_err(), EmptyKey);
    assert_eq!(format!("{:?}", key()), "Key(..)");
}

proptest! {
    #![proptest_config(crate::seeded::cases(256))]

    #[test]
    fn only_the_signing_key_verifies(
        secret in "[ -~]{1,100}",
        url in any::<Vec<u8>>(),
        shape in prop::sample::select(SHAPES),
    ) {
        let key = Key::new(&secret).unwrap();
        let path = key.sign(&url, shape);
        prop_assert_eq!(key.verify(&path), Ok(url));
        prop_assert_eq!(Key::new(secret + "x").unwrap().verify(&path), Err(BadSignature));
    }

    #[test]
    fn a_changed_character_breaks_the_signature(
        at in any::<prop::sample::Index>(),
        shape in prop::sample::select(SHAPES),
    ) {
        let mut path = key().sign(URL, shape).into_bytes();
        let changed = at.get_mut(&mut path);
        *changed = if *changed == b'0' { b'1' } else { b'0' };
        prop_assert_eq!(key().verify(str::from_utf8(&path).unwrap()), Err(BadSignature));
    }
}
