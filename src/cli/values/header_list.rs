//! The value of `-H`: one header, or several with commas between them.

use std::str::FromStr;

use http::header::{self, HeaderName, HeaderValue};

/// The error for a value that is no header.
const EXPECTED: &str = "expected a name, a colon and a value, such as 'X-Frame-Options: DENY'";

/// The headers that describe a body. A fixed value for one of them would garble responses.
static BODY_HEADERS: [HeaderName; 5] = [
    header::CONTENT_ENCODING,
    header::CONTENT_LENGTH,
    header::CONTENT_RANGE,
    header::CONTENT_TYPE,
    header::TRANSFER_ENCODING,
];

/// The headers in one `-H` value.
#[derive(Clone, Debug)]
pub(in crate::cli) struct HeaderList(pub(in crate::cli) Vec<(HeaderName, HeaderValue)>);

impl FromStr for HeaderList {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, &'static str> {
        let mut lines: Vec<String> = Vec::new();
        for piece in text.split(',') {
            match lines.last_mut() {
                Some(line) if line.ends_with('\\') => {
                    line.pop();
                    line.extend([",", piece]);
                }
                Some(line) if !starts_a_header(piece) => line.extend([",", piece]),
                _ => lines.push(piece.to_owned()),
            }
        }
        let lines = lines.iter().filter(|line| !line.is_empty());
        lines
            .map(|line| parse_line(line))
            .collect::<Result<_, _>>()
            .map(Self)
    }
}

fn starts_a_header(piece: &str) -> bool {
    piece
        .split_once(": ")
        .is_some_and(|(name, _)| HeaderName::from_str(name.trim_start()).is_ok())
}

fn parse_line(line: &str) -> Result<(HeaderName, HeaderValue), &'static str> {
    let (name, value) = line.split_once(':').ok_or(EXPECTED)?;
    let name: HeaderName = name.trim().parse().map_err(|_| EXPECTED)?;
    let value = HeaderValue::from_bytes(value.trim().as_bytes())
        .ok()
        .filter(|value| !value.is_empty());
    if BODY_HEADERS.contains(&name) {
        return Err("this header describes each body, so it cannot have one fixed value");
    }
    Ok((name, value.ok_or(EXPECTED)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_comma_splits_only_before_a_name() {
        for (text, wanted) in [
            ("A:1", "a=1"),
            ("A: 1,B: 2, C: 3", "a=1|b=2|c=3"),
            ("A: GET, HEAD", "a=GET, HEAD"),
            ("A: 1\\,B: 2", "a=1,B: 2"),
            ("A: x,https://b.test", "a=x,https://b.test"),
            ("A: x, img-src data: blob:", "a=x, img-src data: blob:"),
            ("", ""),
        ] {
            let headers = text.parse::<HeaderList>().unwrap().0;
            let headers = headers
                .iter()
                .map(|(name, value)| format!("{name}={}", value.to_str().unwrap()));
            assert_eq!(headers.collect::<Vec<_>>().join("|"), wanted);
        }
    }

    #[test]
    fn refuses_what_would_break_a_response() {
        for text in [
            "A",
            "A:",
            ": 1",
            "A B: 1",
            "A: 1\r\nB: 2",
            "Content-Length: 1",
        ] {
            assert!(text.parse::<HeaderList>().is_err(), "{text}");
        }
    }
}
