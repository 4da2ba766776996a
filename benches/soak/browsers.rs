//! An ordinary day: browsers read healthy sites, under each of the usual set-ups.
//!
//! The other parts are mostly faults. This one keeps a profile-guided build from taking what is
//! common for rare.

use std::fs;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;

use camod::Shape;
use fastrand::Rng;
use http::{Request, Response};
use http_body::Body;
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio_rustls::TlsConnector;

use super::mix::CLIENTS;
use super::origin::{self, Manner, POOL_SIZE};
use super::proxy::{Proxy, TIMEOUT};
use super::{Outcome, require, tls};

const WATCHED: &str = "--access-log --metrics-listen=127.0.0.1:0 --sites=../sites";
/// The flags of each set-up. The files are those of [`write_files`]. Most keep the defaults, as operators do.
const SET_UPS: [&[&str]; 6] = [
    &[],
    &["--allow-content-video --metrics-listen=127.0.0.1:0"],
    &[WATCHED, "--filter-ruleset=../list --robot-restrict=*.gif"],
    &[WATCHED, "--log-json --memory=256MiB --cache-stale=1h"],
    &["--ssl-listen=127.0.0.1:0 --ssl-cert=../certificate --ssl-key=../key"],
    &["--metrics --max-size=10240 --cache-size=0"],
];
const BROWSER_HEADERS: [(&str, &str); 7] = [
    (
        "user-agent",
        "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0",
    ),
    ("accept", "image/avif,image/webp,image/*;q=0.8,*/*;q=0.5"),
    ("accept-encoding", "gzip, deflate, br, zstd"),
    ("sec-fetch-dest", "image"),
    ("referer", "https://forum.example/"),
    ("accept-language", "en-GB,en;q=0.5"),
    ("x-forwarded-for", "192.0.2.1"),
];

struct Web {
    proxy: Proxy,
    /// Each origin's scheme and address.
    origins: [(&'static str, SocketAddr); 2],
    has_names: bool,
    /// For a proxy that ends TLS itself, to which clients speak HTTP/2.
    tls: Option<TlsConnector>,
}

pub fn run(requests: u64, seed: u64, has_names: bool) -> Outcome<String> {
    let (server, root) = tls::incomplete_chain(&["127.0.0.4", "*.4.test"])?;
    let secure = origin::start_over(Some(server), ("127.0.0.4", 0), usize::MAX)?;
    let plain = origin::start("127.0.0.2", usize::MAX)?;
    let files = tempfile::tempdir()?;
    let connector = write_files(files.path())?;
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()?;
    let each = requests.div_ceil(SET_UPS.len() as u64 * CLIENTS);
    let mut seeds = Rng::with_seed(seed);
    for set_up in SET_UPS.map(|parts| parts.join(" ")) {
        let folder = files.path().display().to_string();
        let flags: Vec<_> = set_up
            .split_whitespace()
            .map(|flag| flag.replace("..", &folder))
            .collect();
        let flags: Vec<_> = flags
            .iter()
            .map(String::as_str)
            .chain(["--timeout=30s"])
            .collect();
        let web = Arc::new(Web {
            proxy: Proxy::trusting(&root, None, &flags)?,
            origins: [("http", plain), ("https", secure)],
            has_names,
            tls: set_up.contains("--ssl-listen").then(|| connector.clone()),
        });
        let images = runtime.block_on(async {
            let browse = |_| browse(Arc::clone(&web), each, seeds.fork());
            let browsers: JoinSet<_> = (0..CLIENTS).map(browse).collect();
            browsers.join_all().await.into_iter().sum::<Outcome<u64>>()
        })?;
        if set_up.contains("--access-log") {
            web.proxy.wait_until("the report has every request", || {
                Ok(web.proxy.report()?.get("requests") == Some(&images.into()))
            })?;
        }
        web.proxy.log()?;
    }
    Ok(format!(
        "browsers: {requests} requests under {} set-ups, all as they should be",
        SET_UPS.len()
    ))
}

/// Writes what the set-ups name, and gives a client that trusts their certificate.
fn write_files(folder: &std::path::Path) -> Outcome<TlsConnector> {
    let entries = (0..4000).map(|n| {
        format!(
            "||t{n}.example^\n0.0.0.0 ads.n{n}.example\n||c{n}.example/px/*.gif$third-party\n\
             /beacon{n}.gif?\n##.banner{n}\n"
        )
    });
    fs::write(folder.join("list"), entries.collect::<String>())?;
    let sites = "[[site]]\ndomains = ['h1.4.test']\nreferer = 'https://h1.4.test/'\n";
    fs::write(folder.join("sites"), sites)?;
    let own = rcgen::generate_simple_self_signed(["camod.test".to_owned()])?;
    fs::write(folder.join("certificate"), own.cert.pem())?;
    fs::write(folder.join("key"), own.signing_key.serialize_pem())?;

    let mut roots = rustls::RootCertStore::empty();
    roots.add(own.cert.der().clone())?;
    let provider = rustls::crypto::aws_lc_rs::default_provider();
    let mut config = rustls::ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()?
        .with_root_certificates(roots)
        .with_no_client_auth();
    config.alpn_protocols = vec![b"h2".into()];
    Ok(Arc::new(config).into())
}

/// Asks for so many images, and gives their number.
async fn browse(web: Arc<Web>, requests: u64, mut random: Rng) -> Outcome<u64> {
    let mut connection = Connection::open(&web).await?;
    for _ in 0..requests {
        if random.u8(..100) == 0 {
            connection = Connection::open(&web).await?;
        }
        let (url, wanted) = pick_image(&web, &mut random)?;
        let shapes = [Shape::Hex, Shape::Hex, Shape::Base64, Shape::Query];
        let path = web.proxy.sign(&url, random.choice(shapes).ok_or("none")?);
        let mut request = match connection {
            Connection::Http1(_) => Request::get(path).header("host", "camod.test"),
            Connection::Http2(_) => Request::get(format!("https://camod.test{path}")),
        };
        // An app or a CDN sends fewer.
        for (name, value) in BROWSER_HEADERS.into_iter().take(random.usize(..10)) {
            request = request.header(name, value);
        }
        let exchange = connection.get(request.body(String::new())?);
        let (status, body) = tokio::time::timeout(TIMEOUT, exchange).await??;
        let is_right = wanted.map_or(status == 404, |image| status == 200 && body == image);
        require(is_right, || format!("{url}: status {status}"))?;
    }
    Ok(requests)
}

/// A URL, and its body unless it is to fail.
fn pick_image(web: &Web, random: &mut Rng) -> Outcome<(String, Option<&'static [u8]>)> {
    let manner = match random.u8(..100) {
        0 => Manner::Missing,
        1 => Manner::Denied,
        2..5 => Manner::Redirecting,
        5..15 => Manner::Chunked,
        _ => Manner::Described,
    };
    // Half of the requests are for popular images.
    let mut image = if random.bool() {
        Rng::with_seed(random.u64(..200))
    } else {
        random.fork()
    };
    // Icons and avatars, and one photograph in eight.
    let bits = match image.u8(..8) {
        0 => image.u32(16..=POOL_SIZE.ilog2()),
        _ => image.u32(9..16),
    };
    let start = image.usize(..POOL_SIZE);
    let length = image.usize(1 << (bits - 1)..1 << bits);
    let (scheme, address) = image.choice(web.origins).ok_or("no origin")?;
    // A few busy hosts, and now and then one that is never seen again.
    let name = match image.u8(..50) {
        0 => image.u32(..),
        _ => image.u32(..8),
    };
    let host = match (web.has_names, address.ip().to_string()) {
        (true, ip) => ip.replace("127.0.0", &format!("h{name}")) + ".test",
        (false, ip) => ip,
    };
    let port = address.port();
    let url = format!("{scheme}://{host}:{port}/{manner}/{start}/{length}/photo-{start}.png");
    let is_served = !matches!(manner, Manner::Missing | Manner::Denied);
    Ok((url, is_served.then(|| origin::body(start, length))))
}

enum Connection {
    Http1(http1::SendRequest<String>),
    Http2(http2::SendRequest<String>),
}

impl Connection {
    async fn open(web: &Web) -> Outcome<Self> {
        let Some(tls) = &web.tls else {
            let socket = TcpStream::connect(web.proxy.address("HTTP")?).await?;
            let (sender, connection) = http1::handshake(TokioIo::new(socket)).await?;
            tokio::spawn(connection);
            return Ok(Self::Http1(sender));
        };
        let socket = TcpStream::connect(web.proxy.address("HTTP/TLS")?).await?;
        socket.set_nodelay(true)?;
        let stream = TokioIo::new(tls.connect("camod.test".try_into()?, socket).await?);
        let (sender, connection) = http2::handshake(TokioExecutor::new(), stream).await?;
        tokio::spawn(connection);
        Ok(Self::Http2(sender))
    }

    /// The status, and the whole body.
    async fn get(&mut self, request: Request<String>) -> Outcome<(u16, Vec<u8>)> {
        let mut response: Response<Incoming> = match self {
            Self::Http1(sender) => {
                sender.ready().await?;
                sender.send_request(request).await?
            }
            Self::Http2(sender) => sender.send_request(request).await?,
        };
        let mut body = Vec::new();
        while let Some(frame) = poll_fn(|cx| Pin::new(response.body_mut()).poll_frame(cx)).await {
            body.extend_from_slice(&frame?.into_data().unwrap_or_default());
        }
        Ok((response.status().as_u16(), body))
    }
}
