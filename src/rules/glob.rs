//! Matching a whole path against a pattern in which `*` is any run of characters.
//!
//! Both are in the spelling of [`path`](super::path). Each literal piece is matched as early as it
//! can be, which leaves the most text for the rest, so nothing backtracks.

pub(super) fn matches(pattern: &str, path: &str) -> bool {
    let Some((first, starred)) = pattern.split_once('*') else {
        return pattern == path;
    };
    let (middle, last) = starred.rsplit_once('*').unwrap_or(("", starred));
    let between = path
        .strip_prefix(first)
        .and_then(|rest| rest.strip_suffix(last));
    between
        .filter(|between| !ends_inside_escape(between))
        .and_then(|between| middle.split('*').try_fold(between, after_first))
        .is_some()
}

/// What follows the first occurrence of `piece` that does not start inside an escape.
fn after_first<'a>(mut text: &'a str, piece: &str) -> Option<&'a str> {
    loop {
        let (before, after) = text.split_once(piece)?;
        if !ends_inside_escape(before) {
            return Some(after);
        }
        let escape = before.rfind('%')?;
        text = text.get(escape + "%2F".len()..)?;
    }
}

/// Whether the text stops in the middle of a `%XX`. An escape counts as one character, so `*F.png`
/// must not match `%2F.png`.
fn ends_inside_escape(text: &str) -> bool {
    matches!(text.as_bytes(), [.., b'%'] | [.., b'%', _])
}
