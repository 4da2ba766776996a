//! The proxy itself: the `handler` that takes a request through the stages, the `assembly` of
//! those stages, and the responses that no origin made.

mod assembly;
mod body;
mod endpoints;
mod fallback;
mod handler;
mod proxy_status;
mod refused_path;
mod responder;

pub(crate) use assembly::{Resources, Settings};
pub(crate) use body::{ResponseBody, TimedBody};
pub(crate) use endpoints::is_service_path;
pub(crate) use fallback::FallbackImage;
pub(crate) use handler::Proxy;
