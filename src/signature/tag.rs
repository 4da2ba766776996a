//! Tags: short MACs, in hex, by which the proxy recognises values that it made itself.

use hmac::{Hmac, Mac};
use sha2::Sha256;

use super::key::Key;

/// The length of a tag in bytes, before it is written in hex.
const TAG_LENGTH: usize = 16;

impl Key {
    pub(crate) fn tag(&self, fields: &[&[u8]]) -> String {
        let digest = self.keyed_hash(fields).finalize().into_bytes();
        hex::encode(digest.get(..TAG_LENGTH).unwrap_or(&digest))
    }

    /// Whether this key made the tag for these fields. It compares in constant time.
    pub(crate) fn verify_tag(&self, fields: &[&[u8]], tag: &str) -> bool {
        let mut digest = [0; TAG_LENGTH];
        hex::decode_to_slice(tag, &mut digest).is_ok()
            && self
                .keyed_hash(fields)
                .verify_truncated_left(&digest)
                .is_ok()
    }

    /// The HMAC over the fields. Each is preceded by its length, so that one's end cannot pass for
    /// the start of the next.
    fn keyed_hash(&self, fields: &[&[u8]]) -> Hmac<Sha256> {
        fields.iter().fold(self.tagger.clone(), |tagger, field| {
            tagger
                .chain_update((field.len() as u64).to_be_bytes())
                .chain_update(field)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::signature::Shape;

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
}
