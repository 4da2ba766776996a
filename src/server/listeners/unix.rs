//! Listening on a Unix socket, without ever removing what belongs to someone else.

use std::ffi::OsStr;
use std::fs::{self, Metadata};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};

use socket2::{Domain, SockAddr, Socket, Type};

use super::address::BACKLOG;
use crate::files::check_can_create;

/// The file of a Unix socket that we bound. It is removed on drop, unless another file has replaced
/// it.
pub(crate) struct SocketFile {
    path: PathBuf,
    made: Metadata,
}

/// The address for a socket's path. As in Go, a leading `@` means Linux's abstract namespace.
pub(crate) fn socket_address(path: &Path) -> PathBuf {
    match path.as_os_str().as_bytes().strip_prefix(b"@") {
        Some(name) => OsStr::from_bytes(&[b"\0", name].concat()).into(),
        None => path.to_owned(),
    }
}

pub(crate) fn bind(path: &Path) -> io::Result<(UnixListener, Option<SocketFile>)> {
    let path = socket_address(path);
    let address = SockAddr::unix(&path)?;
    if let Ok(existing) = fs::symlink_metadata(&path) {
        ensure_stale(&existing, &address)?;
        fs::remove_file(&path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&address)?;
    let file = fs::symlink_metadata(&path)
        .ok()
        .map(|made| SocketFile { path, made });
    socket.listen(BACKLOG)?;
    Ok((socket.into(), file))
}

/// Fails where [`bind`] would, unless a process listens there, as it does before a restart.
pub(super) fn check(path: &Path) -> io::Result<()> {
    if SockAddr::unix(socket_address(path))?
        .as_pathname()
        .is_none()
    {
        return Ok(());
    }
    if let Ok(existing) = fs::symlink_metadata(path) {
        ensure_socket(&existing)?;
    }
    check_can_create(path)
}

fn ensure_socket(existing: &Metadata) -> io::Result<()> {
    if !existing.file_type().is_socket() {
        return Err(io::Error::other(
            "a file that is not a socket is in the way",
        ));
    }
    Ok(())
}

fn ensure_stale(existing: &Metadata, address: &SockAddr) -> io::Result<()> {
    ensure_socket(existing)?;
    let probe = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    // A live socket with a full queue would keep a blocking call waiting.
    probe.set_nonblocking(true)?;
    match probe.connect(address) {
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => Ok(()),
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Err(error),
        _ => Err(io::Error::other("another process is listening there")),
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        let identity = |file: &Metadata| (file.dev(), file.ino());
        if fs::symlink_metadata(&self.path).is_ok_and(|now| identity(&now) == identity(&self.made))
        {
            let _ = fs::remove_file(&self.path);
        }
    }
}
