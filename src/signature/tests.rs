//! Signing and verifying in each shape, and tags.

use proptest::prelude::*;

use super::*;

const URL: &str = "http://golang.org/doc/gopher/frontpage.png";
const SHAPES: &[Shape] = &[
    Shape::Hex,
    Shape::Base64,
    Shape::Query,
    Shape::HexSha256,
    Shape::QuerySha256,
];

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
        format!("{base64}/name.png"),
        format!("/{digest}//{encoded}//name.png/"),
        format!("//{}", key().sign(url, Shape::Query)),
        key().sign(url, Shape::Hex) + "/name.png?url=other",
        key().sign(url, Shape::Query).replace('?', "/?v=2&") + "&w=3",
        format!("{digest}%3D/{encoded}%3d%3D"),
    ] {
        assert_eq!(key().verify(&path), Ok(url.into()), "{path}");
    }
}

#[test]
fn a_query_may_write_a_space_either_way() {
    let path = key().sign("http://a.example/a b+c", Shape::Query);
    assert!(path.ends_with("?url=http%3A%2F%2Fa.example%2Fa+b%2Bc"));
    assert_eq!(
        key().verify(&path.replace('+', "%20")).unwrap(),
        b"http://a.example/a b+c"
    );
}

#[test]
fn signs_rfc_4231s_example_with_sha256() {
    let path = Key::new("Jefe")
        .unwrap()
        .sign("what do ya want for nothing?", Shape::HexSha256);
    assert!(path.starts_with("/5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843/"));
}

#[test]
fn refuses_mixed_encodings_and_short_digests() {
    let hex = key().sign(URL, Shape::Hex);
    let base64 = key().sign(URL, Shape::Base64);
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

#[test]
fn hex_is_read_as_the_hex_crate_reads_it() {
    for character in '\0'..='\u{ff}' {
        for text in [
            format!("{character}"),
            format!("{character}7"),
            format!("aB0{character}"),
        ] {
            assert_eq!(from_hex(&text), hex::decode(&text).ok(), "{text:?}");
        }
    }
}

#[test]
fn a_tag_holds_for_its_own_key_and_fields_alone() {
    let key = Key::new("k").unwrap();
    let tag = key.tag(&[b"ab", b"c"]);
    assert!(key.verify_tag(&[b"ab", b"c"], &tag));
    assert!(!key.verify_tag(&[b"a", b"bc"], &tag));
    assert!(!key.verify_tag(&[b"ab", b"c"], tag.get(..2).unwrap()));
    assert!(!Key::new("l").unwrap().verify_tag(&[b"ab", b"c"], &tag));
    let signed_by_the_site = key.sign(b"\0\0\0\0\0\0\0\x01a", Shape::HexSha256);
    assert!(!signed_by_the_site.contains(&key.tag(&[b"a"])));
}

proptest! {
    #![proptest_config(crate::util::seeded_cases(256))]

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
