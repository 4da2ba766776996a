//! The robots.txt (RFC 9309) of one client, and the trap in it.

use std::net::IpAddr;

use crate::signature::Keyring;
use crate::util::path::segments;

/// The folder in which traps lie. A trap is a path that robots.txt forbids, and that only a robot
/// would fetch.
pub(crate) const TRAP_FOLDER: &str = "originals";

/// The text of robots.txt for one client. It says `User-agent: *`, since each client gets its own
/// text.
pub(super) fn stanza(stay_out: bool, address: Option<IpAddr>, keys: &Keyring) -> String {
    let trap = address.and_then(|address| keys.tag(&[b"trap", address.to_string().as_bytes()]));
    let trap = trap.map(|tag| format!("Disallow: /{TRAP_FOLDER}/{tag}\n"));
    match (stay_out, trap) {
        (true, trap) => format!("User-agent: *\nDisallow: /\n{}", trap.unwrap_or_default()),
        (false, Some(trap)) => format!("User-agent: *\n{trap}"),
        (false, None) => "User-agent: *\nDisallow:\n".into(),
    }
}

pub(super) fn is_trap(path: &str, address: IpAddr, keys: &Keyring) -> bool {
    let mut segments = segments(path);
    let is_signed = |tag| keys.verify_tag(&[b"trap", address.to_string().as_bytes()], tag);
    segments.next() == Some(TRAP_FOLDER) && segments.next().is_some_and(is_signed)
}
