//! What both sides of the proxy need to know of networks: addresses, hosts, URLs, TLS and file
//! descriptors. Nothing here sends a packet.

mod capacity;
mod descriptors;
pub(crate) mod guard;
pub(crate) mod host;
pub(crate) mod routing;
pub(crate) mod tls;
pub(crate) mod urls;

pub(crate) use capacity::Capacity;
pub(crate) use descriptors::{Descriptor, DescriptorBudget, is_out_of_descriptors};
pub(crate) use guard::{BadNetwork, Guard, Nat64Prefix, Network};
pub(crate) use host::ParsedHost;
pub(crate) use urls::MAX_URL_LENGTH;
