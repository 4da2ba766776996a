//! The client's side of SOCKS5 (RFC 1928), with a user and a password (RFC 1929).
//!
//! hyper-util's client offers one method of login, so a proxy that wants none refuses it. Go and curl
//! offer both.

use std::io;

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use url::Host;

const VERSION: u8 = 5;
const CONNECT: u8 = 1;
// The methods of login.
const NO_LOGIN: u8 = 0;
const PASSWORD: u8 = 2;
const PASSWORD_VERSION: u8 = 1;
// The types of address.
const IPV4: u8 = 1;
const NAME: u8 = 3;
const IPV6: u8 = 4;
/// What the reply codes from 1 on mean.
const FAILURES: [&str; 8] = [
    "general server failure",
    "connection not allowed",
    "network unreachable",
    "host unreachable",
    "connection refused",
    "ttl expired",
    "command not supported",
    "address type not supported",
];
const MALFORMED: &str = "failed parsing server response";

/// Why a SOCKS proxy made no tunnel.
#[derive(Debug, thiserror::Error)]
pub(crate) enum SocksError {
    #[error("SOCKS error: {0}")]
    Refused(&'static str),
    #[error("SOCKS error: io error during SOCKS handshake: {0}")]
    Io(#[from] io::Error),
}

/// Asks for a tunnel, and reads no byte beyond the proxy's reply.
pub(crate) async fn handshake(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    login: Option<&[Vec<u8>; 2]>,
    host: &Host,
    port: u16,
) -> Result<(), SocksError> {
    use SocksError::Refused;
    let greeting: &[u8] = match login {
        Some(_) => &[VERSION, 2, NO_LOGIN, PASSWORD],
        None => &[VERSION, 1, NO_LOGIN],
    };
    match (exchange(stream, greeting).await?, login) {
        ([VERSION, NO_LOGIN], _) => {}
        ([VERSION, PASSWORD], Some([user, password])) => {
            let (Some(user), Some(password)) = (counted(user), counted(password)) else {
                return Err(Refused("the user or password is too long"));
            };
            let request = [vec![PASSWORD_VERSION], user, password].concat();
            if !matches!(exchange(stream, &request).await?, [_, 0]) {
                return Err(Refused("credentials not accepted"));
            }
        }
        ([VERSION, _], Some(_)) => {
            return Err(Refused("server does not support user/pass authentication"));
        }
        ([VERSION, _], None) => return Err(Refused("the proxy wants a user and a password")),
        _ => return Err(Refused(MALFORMED)),
    }
    let (kind, address) = match host {
        Host::Ipv4(address) => (IPV4, Some(address.octets().into())),
        Host::Ipv6(address) => (IPV6, Some(address.octets().into())),
        Host::Domain(name) => (NAME, counted(name.as_bytes())),
    };
    let address = address.ok_or(Refused("host address is more than 255 characters"))?;
    let head = [VERSION, CONNECT, 0, kind];
    let request = [&head, &address[..], &port.to_be_bytes()].concat();
    match exchange(stream, &request).await? {
        [VERSION, 0] => {}
        [VERSION, code] if let Some(text) = FAILURES.get(usize::from(code) - 1) => {
            return Err(Refused(text));
        }
        _ => return Err(Refused(MALFORMED)),
    }
    // What is left is the proxy's own address and port.
    let length = match stream.read_u16().await?.to_be_bytes() {
        [_, IPV4] => 4,
        [_, IPV6] => 16,
        [_, NAME] => stream.read_u8().await?.into(),
        _ => return Err(Refused(MALFORMED)),
    };
    stream.read_exact(&mut vec![0; length + 2]).await?;
    Ok(())
}

/// Sends a message, and gives the first two bytes of the reply.
async fn exchange(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    message: &[u8],
) -> io::Result<[u8; 2]> {
    stream.write_all(message).await?;
    Ok(stream.read_u16().await?.to_be_bytes())
}

/// The bytes after their count, if that fits in one.
fn counted(bytes: &[u8]) -> Option<Vec<u8>> {
    Some([&[u8::try_from(bytes.len()).ok()?], bytes].concat())
}

#[cfg(test)]
mod tests {
    use std::net::Ipv6Addr;

    use super::*;

    const GRANTED: &[u8] = b"\x05\0\0\x03\x01p\0\0";

    /// What is sent to a proxy that gives these replies, or else the error.
    async fn sent(login: Option<[&str; 2]>, replies: &[&[u8]]) -> Result<Vec<u8>, String> {
        let replies = replies.concat();
        let login = login.map(|login| login.map(Vec::from));
        let mut stream = tokio::io::join(&replies[..], Vec::new());
        let outcome = handshake(
            &mut stream,
            login.as_ref(),
            &Host::Ipv6(Ipv6Addr::LOCALHOST),
            443,
        );
        outcome.await.map_err(|error| error.to_string())?;
        assert_eq!(stream.reader(), b"");
        Ok(stream.into_inner().1)
    }

    #[tokio::test]
    async fn a_password_is_sent_only_to_a_proxy_that_wants_it() {
        let request = [&[5, 1, 0, 4][..], &Ipv6Addr::LOCALHOST.octets(), &[1, 187]].concat();
        for (login, replies, before) in [
            (None, &b"\x05\0"[..], &b"\x05\x01\0"[..]),
            (Some(["me", "pw"]), b"\x05\0", b"\x05\x02\0\x02"),
            (
                Some(["me", ""]),
                b"\x05\x02\x01\0",
                b"\x05\x02\0\x02\x01\x02me\0",
            ),
        ] {
            let wanted = [before, &request].concat();
            assert_eq!(sent(login, &[replies, GRANTED]).await, Ok(wanted));
        }
    }

    #[tokio::test]
    async fn a_refusal_or_a_bad_reply_names_its_cause() {
        for (login, replies, cause) in [
            (None, &b"\x05\x02"[..], "wants a user and a password"),
            (Some(["me", "pw"]), b"\x05\xff", "does not support"),
            (Some(["me", "pw"]), b"\x05\x02\x01\x01", "not accepted"),
            (None, b"\x05\0\x05\x02", "connection not allowed"),
            (None, b"\x05\0\x05\x09", MALFORMED),
            (None, b"\x05\0\x05\0\0\x01\0", "io error"),
            (None, b"HTTP/1.1 400", MALFORMED),
        ] {
            let error = sent(login, &[replies]).await.unwrap_err();
            assert!(error.contains(cause), "{error}");
        }
    }
}
