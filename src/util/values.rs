//! The syntax of the values that flags and the file of sites share.

use std::time::Duration;

use bytesize::ByteSize;
use http::HeaderValue;

/// The limit on a duration, which is Go's: about 292 years. It also keeps a deadline from
/// overflowing.
const MAX_NANOSECONDS: u128 = i64::MAX as u128;
/// The digits of a fraction that are read. Further ones are worth less than a nanosecond.
const MAX_FRACTION_DIGITS: usize = 15;

/// A limit, or `None` for zero, as in Go.
pub(crate) fn limit<T: Default + PartialEq>(value: T) -> Option<T> {
    if value == T::default() {
        None
    } else {
        Some(value)
    }
}

/// Parses a size into bytes. A bare number is of KiB, as in go-camo.
pub(crate) fn max_size(text: &str) -> Result<u64, &'static str> {
    const EXPECTED: &str = "expected a size such as 20MiB, or a whole number of KiB";
    let text = text.trim();
    if !text.ends_with(char::is_alphabetic) {
        let kibibytes: u64 = text.parse().map_err(|_| EXPECTED)?;
        return kibibytes.checked_mul(1024).ok_or(EXPECTED);
    }
    let ByteSize(bytes) = text.parse().map_err(|_| EXPECTED)?;
    // Less than a byte must not become 0, which is no limit.
    if bytes == 0 && text.contains(|c| matches!(c, '1'..='9')) {
        return Err(EXPECTED);
    }
    Ok(bytes)
}

pub(crate) fn header_text(text: &str) -> Result<HeaderValue, &'static str> {
    HeaderValue::from_bytes(text.trim().as_bytes())
        .map_err(|_| "expected one line of text, such as camod")
}

/// Parses a duration in Go's syntax, or in days.
pub(crate) fn duration(text: &str) -> Result<Duration, &'static str> {
    parse(text).ok_or("expected a duration with a unit, such as 500ms, 1.5s or 1m30s")
}

fn parse(text: &str) -> Option<Duration> {
    let mut rest = text.strip_prefix('+').unwrap_or(text);
    if rest == "0" {
        return Some(Duration::ZERO);
    }
    let is_numeric = |c: char| c.is_ascii_digit() || c == '.';
    let mut total = 0;
    loop {
        let (number, after) = rest.split_at_checked(rest.find(|c| !is_numeric(c))?)?;
        let (unit, after) =
            after.split_at_checked(after.find(is_numeric).unwrap_or(after.len()))?;
        total = nanoseconds(number, unit)?.checked_add(total)?;
        if total > MAX_NANOSECONDS {
            return None;
        }
        if after.is_empty() {
            return total.try_into().ok().map(Duration::from_nanos);
        }
        rest = after;
    }
}

fn nanoseconds(number: &str, unit: &str) -> Option<u128> {
    let unit: u128 = match unit {
        "ns" => 1,
        "us" | "\u{b5}s" | "\u{3bc}s" => 1_000,
        "ms" => 1_000_000,
        "s" => 1_000_000_000,
        "m" => 60_000_000_000,
        "h" => 3_600_000_000_000,
        "d" => 86_400_000_000_000,
        _ => return None,
    };
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    if fraction.contains('.') {
        return None;
    }
    let kept = fraction.get(..MAX_FRACTION_DIGITS).unwrap_or(fraction);
    let digits: u128 = format!("{whole}{kept}").parse().ok()?;
    Some(digits.checked_mul(unit)? / 10_u128.pow(kept.len() as u32))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_has_a_unit_or_is_of_kibibytes() {
        for (text, bytes) in [
            ("5120", 5 << 20),
            ("20MiB", 20 << 20),
            ("1.5 MB", 1_500_000),
            ("0", 0),
            ("0MB", 0),
        ] {
            assert_eq!(max_size(text), Ok(bytes), "{text}");
        }
        for text in ["", "1.5", "-1MB", "0.5B", "1,5MB", "MB"] {
            assert!(max_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn reads_go_durations() {
        for (text, micros) in [
            ("0", 0),
            ("0s", 0),
            ("+4s", 4_000_000),
            ("1m30s", 90_000_000),
            ("1.5d12h", 172_800_000_000),
            ("1.5s", 1_500_000),
            (".5ms", 500),
            ("2.s", 2_000_000),
            ("1µs1us1000ns", 3),
            ("0.25000000000000000000000000000000000000001h", 900_000_000),
        ] {
            assert_eq!(parse(text), Some(Duration::from_micros(micros)), "{text}");
        }
    }

    #[test]
    fn refuses_the_rest() {
        let huge = "9".repeat(38) + "ns";
        for text in [
            "", "4", "s", ".s", "-1s", "1w", "1 s", "1m30", "1.2.3s", "1S", "3000000h", &huge,
        ] {
            assert_eq!(parse(text), None, "{text}");
        }
    }
}
