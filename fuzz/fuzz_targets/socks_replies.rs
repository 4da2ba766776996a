//! The password goes only to a proxy that asks, and no byte beyond the reply is read.

#![no_main]

use camod::internals::socks;

const PASSWORD: &[u8] = b"secret";

libfuzzer_sys::fuzz_target!(|replies: &[u8]| {
    let (sent, unread) = socks(replies, PASSWORD);
    let has_password = sent.windows(PASSWORD.len()).any(|bytes| bytes == PASSWORD);
    assert_eq!(has_password, replies.starts_with(&[5, 2]));
    // A tunnel takes the whole reply, and none of the origin's bytes behind it.
    if let Some(unread) = unread {
        let read = &replies[..replies.len() - unread.len()];
        assert_eq!(socks(read, PASSWORD).1, Some(&[][..]));
        assert_eq!(socks(&read[..read.len() - 1], PASSWORD).1, None);
    }
});
