//! The guard at the moment of dialling: the client learns only of acceptable addresses,
//! and dials those very ones.

use std::io;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;

use reqwest::dns::{Addrs, Name, Resolve, Resolving};

use super::egress::Egress;
use super::lookups::Lookups;
use crate::net::Guard;
use crate::refusal::Refusal;

/// The client splits its time evenly among them, and a small share is too short for a far origin.
const MAX_ADDRESSES_PER_FAMILY: usize = 4;

/// The resolver that reqwest dials through.
#[derive(Clone)]
pub(super) struct Resolver {
    lookups: Arc<Lookups>,
    scope: Scope,
}

/// What a [`Resolver`] may look up, and which addresses it may give.
#[derive(Clone)]
enum Scope {
    /// Any name, but only the addresses that the guard permits.
    Origins(Arc<Guard>),
    /// Any address, but only these names. Should the client ever bypass its proxy, it
    /// finds no origin.
    Proxies(Arc<[String]>),
}

impl Resolver {
    pub(super) fn guarded(guard: Arc<Guard>, max_lookups: usize) -> Self {
        Self::new(Scope::Origins(guard), max_lookups)
    }

    pub(super) fn for_proxies(egress: &Egress) -> Self {
        let names = egress.proxies().filter_map(|proxy| proxy.host_str());
        Self::new(
            Scope::Proxies(names.map(str::to_owned).collect()),
            egress.proxies().count(),
        )
    }

    fn new(scope: Scope, max_lookups: usize) -> Self {
        Self {
            lookups: Arc::new(Lookups::new(max_lookups, ask_the_system)),
            scope,
        }
    }

    async fn addresses(&self, name: &str) -> Result<Vec<IpAddr>, Refusal> {
        let find = async || self.lookups.find(name).await.map_err(Refusal::Dns);
        match &self.scope {
            Scope::Origins(guard) => acceptable(guard, &find().await?),
            Scope::Proxies(names) if names.iter().any(|proxy| proxy == name) => {
                Ok(find().await?.to_vec())
            }
            Scope::Proxies(_) => Err(Refusal::Dns(
                "only the proxy's name may be looked up".into(),
            )),
        }
    }
}

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let resolver = self.clone();
        Box::pin(async move {
            let addresses = resolver.addresses(name.as_str()).await?.into_iter();
            // The client fills in the port.
            Ok(Box::new(addresses.map(|address| SocketAddr::new(address, 0))) as Addrs)
        })
    }
}

/// `getaddrinfo` honours nsswitch, the hosts file and resolv.conf, and sees them change.
fn ask_the_system(name: &str) -> io::Result<Vec<IpAddr>> {
    Ok((name, 0)
        .to_socket_addrs()?
        .map(|found| found.ip())
        .collect())
}

fn acceptable(guard: &Guard, found: &[IpAddr]) -> Result<Vec<IpAddr>, Refusal> {
    let mut permitted = Vec::new();
    for &address in found.iter().filter(|&&address| guard.permits(address)) {
        let of_its_family = permitted
            .iter()
            .filter(|other: &&IpAddr| other.is_ipv4() == address.is_ipv4());
        if of_its_family.count() < MAX_ADDRESSES_PER_FAMILY {
            permitted.push(address);
        }
    }
    match found.first() {
        None => Err(Refusal::Dns("the name has no address".into())),
        Some(&refused) if permitted.is_empty() => Err(Refusal::Address(refused)),
        Some(_) => Ok(permitted),
    }
}

#[cfg(test)]
mod tests {
    use std::net::TcpListener;

    use super::super::failure;
    use super::*;

    /// Fetches from a name that has `addresses`, with only 127.0.0.2 and 127.0.0.3 open.
    async fn dial(addresses: &'static [[u8; 4]], port: u16) -> Refusal {
        let guard = Guard {
            allowed: vec!["127.0.0.2/31".parse().unwrap()],
            denied: vec![],
        };
        let lookups = Lookups::new(1, |_| {
            Ok(addresses.iter().copied().map(IpAddr::from).collect())
        });
        let resolver = Resolver {
            lookups: lookups.into(),
            scope: Scope::Origins(guard.into()),
        };
        let client = reqwest::Client::builder()
            .no_proxy()
            .tls_certs_only([])
            .dns_resolver(resolver);
        let request = client
            .build()
            .unwrap()
            .get(format!("http://name.test:{port}/"));
        failure::classify(request.send().await.unwrap_err())
    }

    #[tokio::test]
    async fn a_name_with_only_refused_addresses_is_not_dialled() {
        let inside = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = inside.local_addr().unwrap().port();
        assert_eq!(
            dial(&[[127, 0, 0, 1]], port).await,
            Refusal::Address([127, 0, 0, 1].into())
        );
        assert!(matches!(dial(&[], port).await, Refusal::Dns(_)));
        inside.set_nonblocking(true).unwrap();
        assert!(inside.accept().is_err());
    }

    #[test]
    fn of_many_addresses_a_few_of_each_family_are_tried() {
        let guard = Guard {
            allowed: vec![],
            denied: vec![],
        };
        let mut found = Vec::from_iter(
            (0..20).map(|number| IpAddr::from([if number < 9 { 10 } else { 8 }, 0, 0, number])),
        );
        found.push("2a00::1".parse().unwrap());
        assert_eq!(
            acceptable(&guard, &found).unwrap(),
            [&found[9..13], &found[20..]].concat()
        );
    }

    #[tokio::test]
    async fn only_a_proxys_name_may_lead_to_a_private_address() {
        let egress =
            Egress::from_variables(|name| (name == "HTTP_PROXY").then(|| "Proxy.test:3128".into()));
        let private = IpAddr::from([10, 0, 0, 1]);
        let lookups = Lookups::new(1, move |_| Ok(vec![private])).into();
        let resolver = Resolver {
            lookups,
            ..Resolver::for_proxies(&egress.unwrap())
        };
        assert_eq!(resolver.addresses("proxy.test").await, Ok(vec![private]));
        assert!(resolver.addresses("origin.test").await.is_err());
    }

    #[tokio::test]
    async fn skips_a_refused_address_and_a_dead_one() {
        let inside = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = inside.local_addr().unwrap().port();
        let outside = TcpListener::bind(("127.0.0.3", port)).unwrap();
        std::thread::spawn(move || drop(outside.accept()));

        let outcome = dial(&[[127, 0, 0, 1], [127, 0, 0, 2], [127, 0, 0, 3]], port).await;
        assert!(
            matches!(outcome, Refusal::Protocol(_)),
            "not hung up on: {outcome}"
        );
        inside.set_nonblocking(true).unwrap();
        assert!(inside.accept().is_err());
    }
}
