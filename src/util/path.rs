//! The path of a client's request, without its empty segments. Many signers join a base URL that
//! ends in `/` with a path that starts with one.

/// The segments of a path that are not empty.
pub(crate) fn segments(path: &str) -> impl Iterator<Item = &str> {
    path.split('/').filter(|segment| !segment.is_empty())
}

/// The path of these segments. It is empty if there is none.
pub(crate) fn join<'a>(segments: impl Iterator<Item = &'a str>) -> String {
    segments.flat_map(|segment| ["/", segment]).collect()
}

/// What follows `prefix` in a path, apart from empty segments. It starts with a slash.
pub(crate) fn strip_prefix<'a>(path: &'a str, prefix: &str) -> Option<&'a str> {
    segments(prefix).try_fold(path, |rest, segment| {
        let after = rest.trim_start_matches('/').strip_prefix(segment)?;
        after.starts_with('/').then_some(after)
    })
}

/// Whether a path is `route`, apart from empty segments.
pub(crate) fn is_route(path: &str, route: &str) -> bool {
    segments(path).eq(segments(route))
}
