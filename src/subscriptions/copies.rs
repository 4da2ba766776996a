//! `--list-dir`: the last good copy of each download, as a file.
//!
//! A list may repeat its URL's secret, so a copy is sealed with a key that is made of the whole URL. That
//! also shows any damage. This is version 1 of the format, which every later release has to read:
//!
//! | Part | Content |
//! | --- | --- |
//! | The name | 32 hex digits of SHA-256(`camod list name\0` URL), and `.list` |
//! | Two lines | `camod list copy 1`, and the URL without its credentials and its query |
//! | 12 bytes | A random nonce |
//! | The rest | AES-256-GCM, under SHA-256(`camod list key\0` URL) and with those lines as associated data, of the `ETag` and the `Last-Modified`, each on a line, and then the body as it was sent |

use std::fs::{self, File, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use aws_lc_rs::aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use http::header::{IF_MODIFIED_SINCE, IF_NONE_MATCH};
use http::{HeaderMap, HeaderName, HeaderValue};
use sha2::{Digest, Sha256};
use tempfile::NamedTempFile;
use url::Url;

use super::download::{Download, MAX_LIST_SIZE};
use crate::files::check_writable_folder;
use crate::memory::{GrowingRules, Memory};
use crate::util::{BoxError, mapped};

/// The first line of a copy, without its version.
const MAGIC: &str = "camod list copy ";
const VERSION: u8 = 1;
const CONDITIONS: [HeaderName; 2] = [IF_NONE_MATCH, IF_MODIFIED_SINCE];
/// The limit on a file, with room for all that is not the body.
const MAX_COPY_SIZE: u64 = MAX_LIST_SIZE + (1 << 20);
/// The start of the name of a file that is being written.
const PART_PREFIX: &str = ".camod-part-";
/// The age at which such a file has been left by a process that was killed.
const MAX_PART_AGE: Duration = Duration::from_hours(1);
const DAMAGED: &str = "it is cut short or damaged";

/// The place of one list's copy.
pub(super) struct CopyFile {
    pub(super) path: PathBuf,
    head: String,
    key: RandomizedNonceKey,
}

/// Makes the folder, shows that it can be written, and clears it of files that were never finished.
pub(super) fn prepare_folder(folder: &Path) -> io::Result<()> {
    new_part(folder)?;
    for file in fs::read_dir(folder)?.flatten() {
        let age = || file.metadata().ok()?.modified().ok()?.elapsed().ok();
        if file.file_name().to_string_lossy().starts_with(PART_PREFIX) && age() > Some(MAX_PART_AGE)
        {
            let _ = fs::remove_file(file.path());
        }
    }
    Ok(())
}

/// Fails where [`prepare_folder`] would, and writes nothing.
pub(super) fn check_folder(folder: &Path) -> io::Result<()> {
    let folder = std::path::absolute(folder)?;
    let is_missing = |path: &&Path| {
        path.symlink_metadata()
            .is_err_and(|error| error.kind() == io::ErrorKind::NotFound)
    };
    let nearest = folder.ancestors().find(|path| !is_missing(path));
    check_writable_folder(nearest.unwrap_or(&folder))
}

impl CopyFile {
    /// `name` is the URL as it may be shown.
    pub(super) fn new(folder: &Path, url: &Url, name: &str) -> Result<Self, BoxError> {
        let digest = |purpose| Sha256::digest(format!("camod list {purpose}\0{url}"));
        let digits = hex::encode(digest("name"));
        Ok(Self {
            path: folder.join(format!("{digits:.32}.list")),
            head: format!("{MAGIC}{VERSION}\n{name}\n"),
            key: RandomizedNonceKey::new(&AES_256_GCM, &digest("key"))?,
        })
    }

    /// `None` if there is no copy yet.
    pub(super) fn read(&self, memory: &Memory) -> Result<Option<Download>, BoxError> {
        let file = match File::open(&self.path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            file => file?,
        };
        let mut bytes = Vec::new();
        let size = file.metadata()?.len().min(MAX_COPY_SIZE) as usize;
        let charge = GrowingRules::new(memory).finish(size)?;
        mapped::reserve(&mut bytes, size);
        file.take(MAX_COPY_SIZE).read_to_end(&mut bytes)?;
        if !bytes.starts_with(self.head.as_bytes()) {
            return Err(match bytes.strip_prefix(MAGIC.as_bytes()) {
                Some([b'2'..=b'9', ..]) => "a later release has written it".into(),
                _ => DAMAGED.into(),
            });
        }
        let start = self.head.len() + NONCE_LEN;
        let (before, sealed) = bytes.split_at_mut_checked(start).ok_or(DAMAGED)?;
        let nonce = Nonce::from(before.last_chunk::<NONCE_LEN>().ok_or(DAMAGED)?);
        let opened = self.key.open_in_place(nonce, Aad::from(&self.head), sealed);
        let opened = opened.or(Err(DAMAGED))?;
        let mut parts = opened.splitn(3, |&byte| byte == b'\n');
        let mut conditions = HeaderMap::new();
        for (name, value) in CONDITIONS.into_iter().zip(&mut parts) {
            if !value.is_empty() {
                conditions.insert(name, HeaderValue::from_bytes(value)?);
            }
        }
        let body_length = parts.next().ok_or(DAMAGED)?.len();
        let end = start + opened.len();
        bytes.truncate(end);
        bytes.drain(..end - body_length);
        Ok(Some(Download {
            body: bytes,
            conditions,
            may_be_cut: false,
            charge,
        }))
    }

    pub(super) fn is_whole(&self, memory: &Memory) -> bool {
        matches!(self.read(memory), Ok(Some(_)))
    }

    /// Replaces the copy by a rename, so that a reader finds the old one or the new one, whole.
    pub(super) fn write(&self, download: &Download) -> Result<(), BoxError> {
        let memory = download.charge.memory();
        let _charge = GrowingRules::new(memory).finish(download.body.len())?;
        let mut sealed = Vec::new();
        for name in CONDITIONS {
            if let Some(value) = download.conditions.get(name) {
                sealed.extend(value.as_bytes());
            }
            sealed.push(b'\n');
        }
        mapped::reserve(&mut sealed, download.body.len());
        sealed.extend_from_slice(&download.body);
        let (nonce, tag) = self
            .key
            .seal_in_place_separate_tag(Aad::from(&self.head), &mut sealed)?;
        let mut part = new_part(self.path.parent().ok_or("it has no folder")?)?;
        for piece in [self.head.as_bytes(), nonce.as_ref(), &sealed, tag.as_ref()] {
            part.write_all(piece)?;
        }
        part.as_file().sync_all()?;
        part.persist(&self.path)?;
        Ok(())
    }
}

/// A file that is removed unless it is renamed, in a folder that is made if need be. The umask decides who may read it.
fn new_part(folder: &Path) -> io::Result<NamedTempFile> {
    fs::create_dir_all(folder)?;
    let mut builder = tempfile::Builder::new();
    builder
        .prefix(PART_PREFIX)
        .permissions(Permissions::from_mode(0o666));
    builder.tempfile_in(folder)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::headers::list::typed;

    const URL: &str = "http://me:secret@lists.test/hosts?token=secret";
    const BODY: &[u8] = b"# For token=secret\n0.0.0.0 a.test\n";

    fn copy_in(folder: &Path, url: &str) -> CopyFile {
        CopyFile::new(folder, &url.parse().unwrap(), "http://lists.test/hosts").unwrap()
    }

    #[test]
    fn the_copy_of_version_1_is_read() {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/list-dir-v1");
        let copy = copy_in(&folder, URL)
            .read(&Memory::default())
            .unwrap()
            .unwrap();
        assert_eq!(copy.body, BODY);
        let conditions = "if-none-match: \"1\"\nif-modified-since: Tue, 01 Dec 2026 00:00:00 GMT";
        assert_eq!(copy.conditions, typed(conditions));
    }

    #[test]
    fn a_copy_shows_no_secret_and_no_damage_goes_unseen() {
        let folder = tempfile::tempdir().unwrap();
        let file = copy_in(folder.path(), URL);
        let conditions = typed("if-none-match: \"secret\"");
        let download = Download {
            body: BODY.into(),
            conditions,
            may_be_cut: false,
            charge: GrowingRules::new(&Memory::default()).finish(0).unwrap(),
        };
        file.write(&download).unwrap();
        let read = file.read(&Memory::default()).unwrap().unwrap();
        assert_eq!(
            (read.body, read.conditions),
            (download.body, download.conditions)
        );
        assert!(
            copy_in(folder.path(), &format!("{URL}2"))
                .read(&Memory::default())
                .unwrap()
                .is_none()
        );

        let whole = fs::read(&file.path).unwrap();
        assert!(!String::from_utf8_lossy(&whole).contains("secret"));
        for at in 0..whole.len() {
            let mut flipped = whole.clone();
            flipped[at] ^= 1;
            for damaged in [&whole[..at], &flipped, &[&whole[..], b"\n"].concat()] {
                fs::write(&file.path, damaged).unwrap();
                assert!(file.read(&Memory::default()).is_err(), "{at}");
            }
        }
    }
}
