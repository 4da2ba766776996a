//! Purges of an image that other clients keep fetching.

use std::net::SocketAddr;
use std::sync::atomic::Ordering;
use std::thread;
use std::time::Duration;

use super::client::Client;
use super::origin::{Manner, VERSION};
use super::proxy::Proxy;
use super::{Outcome, require};

/// The image's URL.
pub fn url(origin: SocketAddr) -> String {
    format!("http://{origin}/{}/0/0", Manner::Versioned)
}

/// Changes the image twice, and purges it each time. The first purge makes a client's fetch, which
/// the second has to keep out of the cache.
pub fn change_and_purge(proxy: &Proxy, origin: SocketAddr) -> Outcome {
    let url = url(origin);
    let mut early = Client::new(proxy.connect()?);
    let mut late = Client::new(proxy.connect()?);
    for client in [&mut early, &mut late] {
        VERSION.fetch_add(1, Ordering::SeqCst);
        proxy.purge(&url)?;
        client.send(&proxy.request(&url))?;
        thread::sleep(Duration::from_millis(2));
    }
    let version = VERSION.load(Ordering::SeqCst).to_string().into_bytes();
    early.receive()?;
    early.send(&proxy.request(&url))?;
    [late, early].iter_mut().try_for_each(|client| {
        let response = client.receive()?;
        require(response.1.as_ref() == Some(&version), || {
            format!("after a purge, {url} gave {response:?}")
        })
    })
}
