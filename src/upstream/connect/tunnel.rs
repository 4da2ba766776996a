//! A tunnel to an origin through an egress proxy, by CONNECT or by SOCKS5.

use std::future::ready;
use std::pin::Pin;

use http::Uri;
use hyper_util::client::legacy::connect::proxy::Tunnel;
use hyper_util::rt::TokioIo;
use tower::{ServiceExt, service_fn};
use url::{Host, Url};

use super::socket::OriginStream;
use super::socks;
use crate::net::urls;
use crate::refusal::Refusal;
use crate::upstream::failure::root_cause;

/// A CONNECT request and its response. Its error is the text of the cause.
type Connect = Pin<Box<dyn Future<Output = Result<TokioIo<OriginStream>, String>> + Send>>;

/// Asks the proxy at the other end of `stream` for a tunnel. The proxy resolves the name.
pub(super) async fn open(
    mut stream: OriginStream,
    proxy: &Url,
    host: &Host,
    port: u16,
) -> Result<OriginStream, Refusal> {
    if proxy.scheme() == "socks5h" {
        let login = urls::has_credentials(proxy).then(|| urls::credentials(proxy));
        let outcome = socks::handshake(&mut stream, login.as_ref(), host, port).await;
        outcome.map_err(|error| Refusal::Egress(error.to_string()))?;
        return Ok(stream);
    }
    let origin = format!("https://{host}:{port}")
        .parse()
        .map_err(|_| Refusal::BadHost)?;
    let tunnelled = connect(stream, proxy, origin).await;
    tunnelled.map(TokioIo::into_inner).map_err(Refusal::Egress)
}

fn connect(stream: OriginStream, proxy: &Url, origin: Uri) -> Connect {
    // hyper-util's tunnel dials through a service, which here hands over the open stream.
    let mut stream = Some(TokioIo::new(stream));
    let dialled = service_fn(move |_: Uri| ready(stream.take().ok_or("the stream is taken")));
    let mut tunnel = Tunnel::new(Uri::default(), dialled);
    if let Some(login) = urls::basic_auth(proxy) {
        tunnel = tunnel.with_auth(login);
    }
    Box::pin(tunnel.map_err(|error| root_cause(&error)).oneshot(origin))
}

#[cfg(test)]
mod tests {
    use std::net::Ipv6Addr;

    use tokio::io::{AsyncReadExt, AsyncWriteExt};
    use tokio::net::TcpListener;

    use super::*;
    use crate::net::{Capacity, DescriptorBudget};
    use crate::upstream::connect::socket::OriginSocket;

    const ORIGIN: Ipv6Addr = Ipv6Addr::new(0x2001, 0xdb8, 0, 0, 0, 0, 0, 1);

    /// The last message to a proxy that gives these replies, and dials nothing.
    async fn request_to(proxy: &str, replies: &[&[u8]]) -> Vec<u8> {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let descriptors = DescriptorBudget::new(Capacity::of(1024, 1));
        let socket = OriginSocket::connect(
            listener.local_addr().unwrap(),
            &descriptors,
            &Default::default(),
        )
        .await;
        let serve = async {
            let (mut stream, mut message) =
                (listener.accept().await.unwrap().0, Vec::with_capacity(999));
            for reply in replies {
                message.clear();
                stream.read_buf(&mut message).await.unwrap();
                stream.write_all(reply).await.unwrap();
            }
            message
        };
        let proxy = proxy.parse().unwrap();
        let tunnel = open(Box::new(socket.unwrap()), &proxy, &Host::Ipv6(ORIGIN), 443);
        let (message, tunnel) = tokio::join!(serve, tunnel);
        assert_eq!(tunnel.err(), None);
        message
    }

    #[tokio::test]
    async fn an_ipv6_literal_reaches_either_kind_of_proxy_as_an_address() {
        let connect = request_to("http://proxy.test", &[b"HTTP/1.1 200 OK\r\n\r\n"]).await;
        assert!(connect.starts_with(b"CONNECT [2001:db8::1]:443 HTTP/1.1\r\n"));
        let socks = request_to(
            "socks5h://proxy.test:1080",
            &[&[5, 0], &[5, 0, 0, 1, 0, 0, 0, 0, 0, 0]],
        )
        .await;
        assert_eq!(
            socks,
            [&[5, 1, 0, 4][..], &ORIGIN.octets(), &[1, 187]].concat()
        );
    }
}
