//! An origin that behaves as `/MANNER/START/LENGTH` tells it to. `START` also picks how
//! the response may be cached.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, ToSocketAddrs};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, LazyLock};
use std::thread;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use rustls::{ServerConfig, ServerConnection, StreamOwned};
use socket2::SockRef;
use strum::{Display, EnumString};

use super::Outcome;
use super::trouble::{self, SILENCE};

pub const POOL_SIZE: usize = 1 << 20;
/// The length of the bodies whose fetches are counted.
pub const PIXEL_LENGTH: usize = 43;
const HINT: &[u8] = b"HTTP/1.1 103 X\r\n\r\n";
const IDLE: Duration = Duration::from_secs(5);

/// The body of [`Manner::Versioned`].
pub static VERSION: AtomicU64 = AtomicU64::new(0);
/// The requests for each body of [`PIXEL_LENGTH`], by its manner and its start.
pub static PIXEL_FETCHES: Mutex<BTreeMap<(Manner, usize), u64>> = Mutex::new(BTreeMap::new());

#[derive(Clone, Copy, Debug, Display, EnumString, PartialEq, Eq, PartialOrd, Ord)]
#[strum(serialize_all = "snake_case")]
pub enum Manner {
    Sized,
    /// Has the many headers of a CDN's response.
    Described,
    Chunked,
    UntilClose,
    Slow,
    Redirecting,
    /// Sends a few 1xx responses first.
    Hinting,
    /// Closes after the response, without having said so.
    Forgetful,
    /// May be served stale. At random, it is whole, cut, down, rationed or gone.
    Flaky,
    /// Is slow to send the [`VERSION`] that held when it was asked.
    Versioned,
    /// Is at the origin that fails over.
    Moving,
    Denied,
    /// Responds with a 404 that has a body.
    Missing,
    /// Sends nothing but 1xx responses.
    Chattering,
    CutSized,
    CutChunked,
    /// With no length, so that only the reset tells the body from a whole one.
    Resetting,
    ResettingAtOnce,
    Stalling,
    Silent,
    /// Sends a byte now and then, and so keeps its slot.
    Trickling,
    /// Is never reached, since its name does not exist.
    Nameless,
    /// Is never reached, since its name gets no response.
    NameServerSilent,
}

/// Every body is a stretch of the same noise, so a client can compare each byte.
pub fn body(start: usize, length: usize) -> &'static [u8] {
    static POOL: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let mut noise = vec![0; 2 * POOL_SIZE];
        fastrand::Rng::with_seed(0).fill(&mut noise);
        noise
    });
    POOL.get(start..start + length).unwrap_or_default()
}

/// Takes `connections`, and then stops listening.
pub fn start(host: &str, connections: usize) -> Outcome<SocketAddr> {
    start_over(None, (host, 0), connections)
}

pub fn start_over(
    tls: Option<Arc<ServerConfig>>,
    address: impl ToSocketAddrs,
    connections: usize,
) -> Outcome<SocketAddr> {
    let listener = TcpListener::bind(address)?;
    let address = listener.local_addr()?;
    thread::spawn(move || {
        for socket in listener.incoming().take(connections).flatten() {
            let tls = tls.clone();
            thread::spawn(move || match tls {
                Some(tls) => {
                    let mut tls = ServerConnection::new(tls)?;
                    trouble::accept_hello(&mut tls, &socket)?;
                    converse(StreamOwned::new(tls, &socket), &socket)
                }
                None => converse(&socket, &socket),
            });
        }
    });
    Ok(address)
}

fn converse(stream: impl Read + Write, socket: &TcpStream) -> Outcome {
    socket.set_nodelay(true)?;
    socket.set_read_timeout(Some(IDLE))?;
    let mut stream = BufReader::new(stream);
    loop {
        let mut lines = stream.by_ref().lines();
        let first = lines.next().ok_or("closed")??;
        let mut is_conditional = false;
        while let line = lines.next().ok_or("closed")??
            && !line.is_empty()
        {
            is_conditional |= line.starts_with("If-None-Match");
        }
        let parts: Vec<_> = first.split(['/', ' ']).collect();
        let [_, _, manner, start, length, ..] = parts[..] else {
            return Err("a strange request".into());
        };
        let manner = manner.parse()?;
        let start = start.parse()?;
        let length = length.parse()?;
        if length == PIXEL_LENGTH {
            *PIXEL_FETCHES.lock().entry((manner, start)).or_default() += 1;
        }
        if is_conditional && manner != Manner::Redirecting {
            stream.get_mut().write_all(b"HTTP/1.1 304 X\r\n\r\n")?;
        } else if !response(stream.get_mut(), manner, start, length)? {
            let is_reset = matches!(manner, Manner::Resetting | Manner::ResettingAtOnce);
            return Ok(SockRef::from(socket).set_linger(is_reset.then_some(Duration::ZERO))?);
        }
        if manner == Manner::Moving {
            trouble::outlive_or_vanish(socket)?;
        }
    }
}

/// False to close the connection.
fn response(out: &mut impl Write, manner: Manner, start: usize, length: usize) -> Outcome<bool> {
    use Manner::{
        Chattering, Chunked, CutChunked, CutSized, Denied, Described, Flaky, Forgetful, Hinting,
        Missing, Moving, NameServerSilent, Nameless, Redirecting, Resetting, ResettingAtOnce,
        Silent, Sized, Slow, Stalling, Trickling, UntilClose, Versioned,
    };
    let whole = body(start, length);
    let (half, rest) = whole.split_at(length / 2);
    let caching = match start % 4 {
        _ if manner == Flaky => "Cache-Control: max-age=0, stale-while-revalidate=1",
        0 => "Cache-Control: max-age=600",
        1 => "Cache-Control: max-age=1\r\nETag: \"1\"",
        2 => "Cache-Control: no-cache\r\nETag: \"1\"",
        _ => "Cache-Control: no-store",
    };
    let header_block = |framing: &str| {
        format!("HTTP/1.1 200 OK\r\nContent-Type: image/png\r\n{caching}\r\n{framing}\r\n\r\n")
            .into_bytes()
    };
    let sized = |part: &[u8]| [&header_block(&format!("Content-Length: {length}")), part].concat();
    let unframed = |part: &[u8]| [&header_block("Connection: close"), part].concat();
    let chunk = |part: &[u8]| [format!("{:x}\r\n", part.len()).as_bytes(), part, b"\r\n"].concat();
    let chunked = || [header_block("Transfer-Encoding: chunked"), chunk(half)].concat();
    let with_body = |head: &str| {
        let head = format!("HTTP/1.1 {head}\r\nContent-Length: {length}\r\n\r\n");
        [head.as_bytes(), whole].concat()
    };

    out.write_all(&match manner {
        Sized | Forgetful | Moving | Denied => sized(whole),
        Described => {
            let framing = format!("Content-Length: {length}\r\n{}", cdn_headers(start));
            [&header_block(&framing), whole].concat()
        }
        Flaky => match fastrand::u8(..20) {
            0 => return Ok(out.write_all(&sized(half)).map(|()| false)?),
            1 => with_body("429 X\r\nRetry-After: 1"),
            2 => with_body("410 X"),
            3..10 => with_body("503 X"),
            _ => sized(whole),
        },
        Versioned => {
            let version = VERSION.load(Ordering::SeqCst).to_string();
            thread::sleep(Duration::from_millis(5));
            [
                header_block("Transfer-Encoding: chunked"),
                chunk(version.as_bytes()),
                chunk(b""),
            ]
            .concat()
        }
        Hinting => [HINT.repeat(3), sized(whole)].concat(),
        Chattering => HINT.repeat(1000),
        Missing => with_body("404 X"),
        Slow | CutSized | Stalling | Trickling => sized(half),
        Chunked => [chunked(), chunk(rest), chunk(b"")].concat(),
        CutChunked => chunked(),
        UntilClose => unframed(whole),
        Resetting => unframed(half),
        Redirecting => with_body(&format!(
            "302 X\r\nLocation: /sized/{start}/{length}\r\n{caching}"
        )),
        ResettingAtOnce | Silent | Nameless | NameServerSilent => Vec::new(),
    })?;
    match manner {
        Slow => {
            thread::sleep(Duration::from_millis(20));
            out.write_all(rest)?;
        }
        Stalling | Silent => thread::sleep(SILENCE),
        Trickling => {
            for byte in rest {
                thread::sleep(Duration::from_millis(500));
                out.write_all(&[*byte])?;
            }
        }
        _ => {}
    }
    Ok(matches!(
        manner,
        Sized
            | Described
            | Chunked
            | Slow
            | Redirecting
            | Hinting
            | Flaky
            | Versioned
            | Moving
            | Denied
            | Missing
    ))
}

/// The usual headers of an image, and for some images those that a cache on the way adds.
fn cdn_headers(start: usize) -> String {
    let now = SystemTime::now();
    let date = httpdate::fmt_http_date(now);
    let expiry = httpdate::fmt_http_date(now + Duration::from_mins(10));
    let mut headers = format!(
        "Server: cdn\r\nDate: {date}\r\nLast-Modified: Mon, 05 Jan 2026 10:00:00 GMT\r\n\
         Connection: keep-alive\r\nAccept-Ranges: bytes"
    );
    if start.is_multiple_of(4) {
        headers += &format!("\r\nETag: \"{start:x}\"\r\nExpires: {expiry}");
    }
    if start.is_multiple_of(3) {
        headers += "\r\nAge: 17\r\nVary: Accept-Encoding\r\nX-Cache: HIT\r\n\
                    Access-Control-Allow-Origin: *\r\nStrict-Transport-Security: max-age=31536000";
    }
    headers
}
