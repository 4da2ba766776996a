//! Finds the cause in reqwest's chain of errors.

use std::error::Error;
use std::{io, iter};

use crate::refusal::Refusal;

pub(super) fn classify(error: reqwest::Error) -> Refusal {
    // The URL would come out wherever the cause is shown.
    let error = error.without_url();
    if let Some(known) = causes(&error).find_map(recognise) {
        return known;
    }
    let detail = causes(&error)
        .last()
        .map(ToString::to_string)
        .unwrap_or_default();
    if error.is_timeout() {
        Refusal::Timeout
    } else if error.is_connect() {
        Refusal::Connect(detail)
    } else {
        Refusal::Protocol(detail)
    }
}

fn recognise(cause: &(dyn Error + 'static)) -> Option<Refusal> {
    match cause.downcast_ref::<rustls::Error>() {
        Some(rustls::Error::InvalidCertificate(why)) => Some(Refusal::Certificate(why.to_string())),
        Some(other) => Some(Refusal::Tls(other.to_string())),
        // The resolver's own verdict.
        None => cause.downcast_ref::<Refusal>().cloned(),
    }
}

fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    iter::successors(Some(error), |&error| {
        match error.downcast_ref::<io::Error>() {
            // `source` would skip the error that an `io::Error` wraps.
            Some(wrapper) => wrapper.get_ref().map(|inner| inner as _),
            None => error.source(),
        }
    })
}
