//! A signed-URL image proxy that replaces go-camo.
//!
//! A site signs URLs with a [`Key`], and may judge them first by the proxy's [`Rules`]. A program with
//! a hyper server of its own can run the whole proxy as a [`ProxyService`], as `examples/embed.rs` does.
//!
//! ```
//! use camod::{Key, Rules, Shape};
//!
//! let key = Key::new("test")?;
//! let path = key.sign("http://golang.org/doc/gopher/frontpage.png", Shape::Base64);
//! assert!(path.starts_with("/D23vHLFHsOhPOcvdxeoQyAJTpvM/"));
//! assert_eq!(key.verify(&path)?, b"http://golang.org/doc/gopher/frontpage.png");
//!
//! let rules = Rules::default();
//! assert_eq!(rules.judge("http://bücher.example")?, "http://xn--bcher-kva.example/");
//! assert!(rules.judge("file:///etc/passwd").is_err());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#![forbid(unsafe_code)]

// ARCHITECTURE.md gives the job of each module, and the order in which they may import.
mod admission;
mod cache;
mod config;
mod embed;
mod files;
mod freshness;
mod headers;
mod memory;
mod net;
mod proxy;
mod refusal;
mod robots;
mod rules;
mod server;
mod signature;
mod sites;
mod subscriptions;
mod target;
mod telemetry;
mod upstream;
mod util;

#[doc(hidden)]
pub mod cli;
#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals;

pub use embed::{Error, ProxyBody, ProxyService, Rules};
pub use signature::{BadSignature, EmptyKey, Key, Shape};

const VERSION: &str = env!("CARGO_PKG_VERSION");
