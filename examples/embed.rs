//! A program that signs an image's URL, and serves it from a hyper server of its own:
//!
//!     CAMOD_KEY=$(cat keys) cargo run --example embed -- RULES_FILE IMAGE_URL [FLAG...]
//!
//! Its server is for loopback. One for the public has more duties, which docs/embedding.md lists.

use std::env;
use std::error::Error;
use std::io::{self, Write};

use camod::{Key, ProxyService, Rules, Shape};
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpListener;

type Outcome = Result<(), Box<dyn Error + Send + Sync>>;

fn main() -> Outcome {
    let secret = env::var("CAMOD_KEY").map_err(|_| "set CAMOD_KEY")?;
    let arguments: Vec<_> = env::args().skip(1).collect();
    let words: Vec<_> = arguments.iter().map(String::as_str).collect();
    tokio::runtime::Runtime::new()?.block_on(run(&secret, &words, io::stdout()))
}

/// Prints where the image is, and serves until accepting fails.
pub async fn run(secret: &str, words: &[&str], mut out: impl Write) -> Outcome {
    let [rules_file, image, flags @ ..] = words else {
        return Err("usage: embed RULES_FILE IMAGE_URL [FLAG...]".into());
    };
    let key = Key::new(secret)?;
    let rules = Rules::load([rules_file])?;
    for warning in rules.warnings() {
        writeln!(io::stderr(), "{warning}")?;
    }

    // A site can leave out an image that the proxy would refuse.
    rules.judge(image)?;
    let path = key.sign(image, Shape::Base64);

    let proxy = ProxyService::new([key], rules, flags)?;
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    writeln!(out, "http://{}{path}", listener.local_addr()?)?;
    loop {
        let (stream, peer) = listener.accept().await?;
        let connection = http1::Builder::new()
            // Without a timer, hyper waits for a request's headers for ever.
            .timer(TokioTimer::new())
            .serve_connection(TokioIo::new(stream), proxy.for_client(peer.ip()));
        tokio::spawn(connection);
    }
}
