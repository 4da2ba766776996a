//! Values that stand for "none": an empty one, and a limit of zero.

use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

/// A value that may be left empty, as launch scripts do with an unset variable.
#[derive(Clone)]
pub(in crate::cli) struct Optional<T>(pub(in crate::cli) Option<T>);

impl<T: FromStr> FromStr for Optional<T> {
    type Err = T::Err;

    fn from_str(text: &str) -> Result<Self, T::Err> {
        let text = Some(text.trim()).filter(|text| !text.is_empty());
        text.map(str::parse).transpose().map(Self)
    }
}

/// A timeout, or `None` for zero, as in Go.
pub(in crate::cli) fn limit(timeout: Duration) -> Option<Duration> {
    Some(timeout).filter(|timeout| !timeout.is_zero())
}

pub(in crate::cli) fn given<T: Clone>(values: &[Optional<T>]) -> Vec<T> {
    values.iter().filter_map(|value| value.0.clone()).collect()
}

pub(in crate::cli) fn value<T: Clone>(flag: &Option<Optional<T>>) -> Option<T> {
    flag.as_ref()?.0.clone()
}

pub(in crate::cli) fn non_empty_path(flag: &Option<PathBuf>) -> Option<PathBuf> {
    flag.clone().filter(|path| !path.as_os_str().is_empty())
}
