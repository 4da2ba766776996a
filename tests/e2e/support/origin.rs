//! An origin that writes exactly the bytes a test tells it to.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::thread;

use rustls::{ServerConnection, StreamOwned};

use super::{Certificate, Headers, PNG};

pub const CHUNKED_PNG: &[u8] =
    b"HTTP/1.1 200 OK\r\nContent-Type: image/png\r\nTransfer-Encoding: chunked\r\n\r\n";

/// An error closes the connection.
type Handler = dyn Fn(&Headers, &mut dyn Write) -> io::Result<()> + Send + Sync;

/// Holds a body back until it is dropped.
pub type Gate = mpsc::Sender<()>;

pub struct Origin {
    pub address: SocketAddr,
    scheme: &'static str,
    seen: Arc<Seen>,
}

#[derive(Default)]
struct Seen {
    requests: Mutex<Vec<Headers>>,
    connections: AtomicUsize,
    closed: AtomicUsize,
}

impl Origin {
    pub fn new(
        handler: impl Fn(&Headers, &mut dyn Write) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self::over(None, handler)
    }

    pub fn over(
        tls: Option<&Certificate>,
        handler: impl Fn(&Headers, &mut dyn Write) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self::listen("127.0.0.1", tls, Arc::new(handler))
    }

    pub fn on(
        host: &str,
        handler: impl Fn(&Headers, &mut dyn Write) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self::listen(host, None, Arc::new(handler))
    }

    /// Redirects `/?URL` to that URL, and gives `response` for any other path.
    pub fn redirecting_or(host: &str, response: Vec<u8>) -> Self {
        Self::on(host, move |request, out| {
            match request.target().strip_prefix("/?") {
                Some(url) => out.write_all(&redirect(url, &[])),
                None => out.write_all(&response),
            }
        })
    }

    /// The URL at which an origin of [`Self::redirecting_or`] leads to `url`.
    pub fn to(&self, url: &str) -> String {
        self.url(&format!("/?{url}"))
    }

    /// Takes requests, and never responds.
    pub fn silent() -> Self {
        Self::new(|_, _| Ok(()))
    }

    /// Sends a little at a time, for longer than any test waits.
    pub fn trickling() -> Self {
        Self::new(|_, out| {
            out.write_all(CHUNKED_PNG)?;
            for _ in 0..2000 {
                out.write_all(&chunk(PNG))?;
                thread::sleep(std::time::Duration::from_millis(20));
            }
            out.write_all(&chunk(b""))
        })
    }

    pub fn responding(response: Vec<u8>) -> Self {
        Self::responding_on("127.0.0.1", response)
    }

    pub fn responding_on(host: &str, response: Vec<u8>) -> Self {
        Self::listen(host, None, Arc::new(move |_, out| out.write_all(&response)))
    }

    pub fn with_png() -> Self {
        Self::with_png_on("127.0.0.1", None)
    }

    pub fn with_png_on(host: &str, tls: Option<&Certificate>) -> Self {
        Self::listen(host, tls, Arc::new(always(png(&[]))))
    }

    /// Hangs up where the last chunk should come.
    pub fn breaking_off() -> Self {
        Self::new(|_, out| {
            out.write_all(&[CHUNKED_PNG, &chunk(PNG)].concat())
                .and_then(|()| hang_up())
        })
    }

    /// Sends up to 1 GiB, and tells when the proxy has let go of it.
    pub fn flooding() -> (Self, mpsc::Receiver<()>) {
        let (let_go, was_let_go) = mpsc::channel();
        let origin = Self::new(move |_, out| {
            out.write_all(CHUNKED_PNG)?;
            let piece = chunk(&[0; 1 << 16]);
            (0..1 << 14)
                .try_for_each(|_| out.write_all(&piece))
                .inspect_err(|_| _ = let_go.send(()))
        });
        (origin, was_let_go)
    }

    /// Sends its headers at once, and `content` when the gate is dropped.
    pub fn gated(content: Vec<u8>) -> (Self, Gate) {
        let (gate, closed) = mpsc::channel();
        let closed = Mutex::new(closed);
        let origin = Self::new(move |_, out| {
            out.write_all(CHUNKED_PNG)?;
            let _ = closed.lock().unwrap().recv();
            out.write_all(&[chunk(&content), chunk(b"")].concat())
        });
        (origin, gate)
    }

    pub fn url(&self, path: &str) -> String {
        format!("{}://{}{path}", self.scheme, self.address)
    }

    pub fn requests(&self) -> Vec<Headers> {
        self.seen.requests.lock().unwrap().clone()
    }

    pub fn last_request(&self) -> Headers {
        self.requests().pop().expect("the origin was never asked")
    }

    pub fn connections(&self) -> usize {
        self.seen.connections.load(Ordering::SeqCst)
    }

    pub fn open_connections(&self) -> usize {
        let closed = self.seen.closed.load(Ordering::SeqCst);
        self.connections() - closed
    }

    /// Leaves each connection to `serve`, and so counts no requests.
    pub fn with_sockets(
        scheme: &'static str,
        serve: impl Fn(TcpStream) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        Self::accept("127.0.0.1", scheme, move |stream, _| serve(stream))
    }

    fn listen(host: &str, tls: Option<&Certificate>, handler: Arc<Handler>) -> Self {
        let scheme = if tls.is_some() { "https" } else { "http" };
        let tls = tls.map(|certificate| certificate.server.clone());
        Self::accept(host, scheme, move |stream, seen| {
            match tls.clone().map(|tls| ServerConnection::new(tls).unwrap()) {
                Some(tls) => converse(StreamOwned::new(tls, stream), seen, &*handler),
                None => converse(stream, seen, &*handler),
            }
        })
    }

    fn accept(
        host: &str,
        scheme: &'static str,
        serve: impl Fn(TcpStream, &Seen) -> io::Result<()> + Send + Sync + 'static,
    ) -> Self {
        let listener = TcpListener::bind((host, 0)).unwrap();
        let origin = Self {
            address: listener.local_addr().unwrap(),
            scheme,
            seen: Arc::default(),
        };
        let seen = origin.seen.clone();
        let serve = Arc::new(serve);
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                seen.connections.fetch_add(1, Ordering::SeqCst);
                stream.set_nodelay(true).unwrap();
                let seen = seen.clone();
                let serve = serve.clone();
                thread::spawn(move || {
                    let _ = serve(stream, &seen);
                    seen.closed.fetch_add(1, Ordering::SeqCst);
                });
            }
        });
        origin
    }
}

fn converse(stream: impl Read + Write, seen: &Seen, handler: &Handler) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    while !stream.fill_buf()?.is_empty() {
        let request = Headers::read(&mut stream)?;
        seen.requests.lock().unwrap().push(request.clone());
        handler(&request, stream.get_mut())?;
    }
    Ok(())
}

fn always(response: Vec<u8>) -> impl Fn(&Headers, &mut dyn Write) -> io::Result<()> {
    move |request, out| match request.word(0) {
        "HEAD" => {
            let blank_line = response
                .windows(4)
                .position(|bytes| bytes == b"\r\n\r\n")
                .unwrap();
            out.write_all(&response[..blank_line + 4])
        }
        _ => out.write_all(&response),
    }
}

pub fn raw_response(status: u16, headers: &[&str], body: &[u8]) -> Vec<u8> {
    let headers: String = headers.iter().map(|line| format!("{line}\r\n")).collect();
    let header_block = format!(
        "HTTP/1.1 {status} X\r\n{headers}Content-Length: {}\r\n\r\n",
        body.len()
    );
    [header_block.as_bytes(), body].concat()
}

pub fn png(headers: &[&str]) -> Vec<u8> {
    raw_response(200, &[&["Content-Type: image/png"], headers].concat(), PNG)
}

pub fn redirect(location: &str, headers: &[&str]) -> Vec<u8> {
    raw_response(
        302,
        &[&[format!("Location: {location}").as_str()], headers].concat(),
        b"",
    )
}

/// An empty chunk ends the body.
pub fn chunk(content: &[u8]) -> Vec<u8> {
    [
        format!("{:x}\r\n", content.len()).as_bytes(),
        content,
        b"\r\n",
    ]
    .concat()
}

pub fn hang_up() -> io::Result<()> {
    Err(io::ErrorKind::ConnectionAborted.into())
}

/// Bytes that differ from one place to the next, and are the same in every run.
pub fn noise(length: usize) -> Vec<u8> {
    let mut noise = vec![0; length];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    noise
}
