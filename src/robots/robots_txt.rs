//! The robots.txt (RFC 9309) of one asker, and the trap in it.

use std::net::IpAddr;

use crate::signature::Keyring;

const TRAP_FOLDER: &str = "/originals/";

/// `*` applies to whoever reads it, so it needs no name: neither the asker's nor another's.
pub(super) fn stanza(stay_out: bool, address: Option<IpAddr>, keys: &Keyring) -> String {
    let trap = address.and_then(|address| keys.tag(&[b"trap", address.to_string().as_bytes()]));
    let trap = trap.map(|tag| format!("Disallow: {TRAP_FOLDER}{tag}\n"));
    match (stay_out, trap) {
        (true, trap) => format!("User-agent: *\nDisallow: /\n{}", trap.unwrap_or_default()),
        (false, Some(trap)) => format!("User-agent: *\n{trap}"),
        (false, None) => "User-agent: *\nDisallow:\n".into(),
    }
}

pub(super) fn is_trap(path: &str, address: IpAddr, keys: &Keyring) -> bool {
    let tag = path
        .strip_prefix(TRAP_FOLDER)
        .and_then(|rest| rest.split('/').next());
    tag.is_some_and(|tag| keys.verify_tag(&[b"trap", address.to_string().as_bytes()], tag))
}
