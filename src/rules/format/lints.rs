//! Warnings for valid rules that are unlikely to do what their author meant.

use crate::files::Diagnostic;

/// Two lines in one, as `>>` makes them when a file lacks its last line end. The first then means
/// something else, and the second nothing.
pub(in crate::rules) fn joined_lines(line: &str) -> Option<Diagnostic<'_>> {
    memchr::memchr2_iter(b':', b'|', line.as_bytes()).find_map(|mark| {
        let (before, after) = line.split_at_checked(mark)?;
        let words = match after.get(..3) {
            Some("://") => ["https", "http"],
            _ if after.starts_with('|') => ["deny", "allow"],
            _ => return None,
        };
        let first = words.iter().find_map(|word| before.strip_suffix(word))?;
        // A URL may hold another, after an escape such as `%3D` or a pattern's `\b`.
        let is_escape = matches!(first.as_bytes(), [.., b'%', _, _] | [.., b'\\', _]);
        (first.ends_with(char::is_alphanumeric) && !is_escape).then_some(Diagnostic::new(
            line.get(first.len()..)?,
            "this seems to be two lines in one",
            "put a line end between them; `>>` adds none if the file lacked its last",
        ))
    })
}

pub(super) fn in_camo_path(path: &str) -> Option<Diagnostic<'_>> {
    let first = |wanted| path.matches(wanted).next();
    if path.is_empty() {
        None
    } else if !path.starts_with(['/', '*']) {
        Some(Diagnostic::new(
            path,
            "this rule never matches: a path starts with `/`",
            format!("write `/{path}`, or `*{path}` for any folder"),
        ))
    } else if let Some(mark) = first("?") {
        let help = "Nutch's DenyPathQuery can match a query";
        Some(Diagnostic::new(
            mark,
            "a path is matched without its query, so this `?` matches only %3F",
            help,
        ))
    } else {
        let ending = |wanted| {
            path.rmatches(wanted)
                .next()
                .filter(|_| path.ends_with(wanted))
        };
        let span = first(r"\.")
            .or(ending("$"))
            .or(ending("/.*").filter(|_| !path.ends_with("*/.*")))?;
        Some(Diagnostic::new(
            span,
            "a path is no regular expression, so this is matched as it stands",
            "only `*` is special",
        ))
    }
}

pub(super) fn in_nutch_pattern(pattern: &str, with_query: bool) -> Option<Diagnostic<'_>> {
    let is_anchored_off_the_root = |rest: &str| {
        let mut characters = rest.chars();
        characters.next().is_some_and(char::is_alphanumeric)
            && !characters.as_str().starts_with(['?', '*', '{'])
            && !rest.contains('|')
    };
    if pattern
        .strip_prefix('^')
        .is_some_and(is_anchored_off_the_root)
    {
        return Some(Diagnostic::new(
            pattern,
            "this rule never matches: a path starts with `/`",
            "the pattern meets the path alone, as in ^/private/",
        ));
    }
    if ["http://", "https://", "https?://"]
        .iter()
        .any(|scheme| pattern.starts_with(scheme))
    {
        return Some(Diagnostic::new(
            pattern,
            "a pattern meets neither the scheme nor the host",
            "name the host in the block's head, and the path here",
        ));
    }
    if pattern.len() > 2 && pattern.starts_with('"') && pattern.ends_with('"') {
        return Some(Diagnostic::new(
            pattern,
            "the quotes are part of the pattern",
            "leave them out",
        ));
    }
    let mark = pattern.matches(r"\?").chain(pattern.matches("[?")).next();
    let mark = mark.filter(|_| !with_query && !pattern.contains("[^"))?;
    Some(Diagnostic::new(
        mark,
        "DenyPath meets the path without its query",
        "write DenyPathQuery",
    ))
}

pub(super) fn in_capek_pattern(pattern: &str) -> Option<Diagnostic<'_>> {
    let never = |span, why: &str, help: String| {
        Some(Diagnostic::new(
            span,
            format!("this line never matches: {why}"),
            help,
        ))
    };
    let unanchored = pattern.trim_start_matches('^');
    if pattern.contains(['|', '(', '[', '{']) {
        return None;
    }
    let after_a_piece = ["/", r"\.", "\""]
        .iter()
        .find_map(|piece| unanchored.strip_prefix(piece));
    if after_a_piece.is_some_and(|rest| !rest.starts_with(['?', '*'])) {
        let help = format!(
            "write `.*{}`, and end it in `.*` if more may follow",
            unanchored.trim_matches('"')
        );
        return never(pattern, "a pattern is for the whole URL", help);
    }
    let (_, rest) = pattern
        .split_once("://")
        .filter(|(scheme, _)| !scheme.contains('*'))?;
    let host = rest.split(['/', '*', '+']).next()?;
    let has_capital = host.split('\\').enumerate().any(|(index, piece)| {
        piece
            .chars()
            .skip(usize::from(index > 0))
            .any(char::is_uppercase)
    });
    if has_capital {
        never(
            host,
            "a host is in lower case",
            "write it in lower case".into(),
        )
    } else if host == rest && host.ends_with(char::is_alphanumeric) {
        never(
            pattern,
            "a URL has a path, if only `/`",
            format!("write `{pattern}/.*`"),
        )
    } else {
        None
    }
}
