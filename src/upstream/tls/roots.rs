//! The certificate authorities that origins are verified against.

use std::env;
use std::path::PathBuf;

use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use rustls_native_certs::load_certs_from_paths;
use tracing::warn;

/// Why there are no roots to verify origins against.
#[derive(Debug, thiserror::Error)]
pub(crate) enum RootsError {
    #[error("cannot use {variable}={}: {cause}", path.display())]
    Variable {
        variable: &'static str,
        path: PathBuf,
        cause: String,
    },
    #[error(
        "there are no CA certificates to verify https origins with; install ca-certificates, or set SSL_CERT_FILE"
    )]
    Missing,
}

/// The roots that `SSL_CERT_FILE` and `SSL_CERT_DIR` name, or else the system's.
pub(crate) fn load_roots() -> Result<Vec<CertificateDer<'static>>, RootsError> {
    let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
    let file = variable("SSL_CERT_FILE").map(PathBuf::from);
    let folders = variable("SSL_CERT_DIR").map(|list| env::split_paths(&list).collect());
    let is_named = file.is_some() || folders.is_some();
    let (file, folders) = if is_named {
        (file, folders.unwrap_or_default())
    } else {
        let system = openssl_probe::probe();
        (system.cert_file, system.cert_dir)
    };

    let from_file = file.iter().map(|path| {
        (
            "SSL_CERT_FILE",
            path,
            load_certs_from_paths(Some(path), None),
        )
    });
    let folders = folders.iter().filter(|path| !path.as_os_str().is_empty());
    let from_folders = folders.map(|path| {
        (
            "SSL_CERT_DIR",
            path,
            load_certs_from_paths(None, Some(path)),
        )
    });
    let (mut certificates, mut bad_folders) = (Vec::new(), Vec::new());
    for (variable, path, found) in from_file.chain(from_folders) {
        let error = found.errors.first().map(ToString::to_string);
        if is_named && found.certs.is_empty() && (error.is_some() || !path.is_dir()) {
            let error = RootsError::Variable {
                variable,
                path: path.clone(),
                cause: error.unwrap_or_else(|| "it holds no PEM certificate".into()),
            };
            match variable {
                "SSL_CERT_DIR" => bad_folders.push(error),
                _ => return Err(error),
            }
        }
        certificates.extend(found.certs);
    }
    // One list of folders often serves several systems, each of which has only some.
    for error in bad_folders {
        if certificates.is_empty() {
            return Err(error);
        }
        warn!("{error}");
    }
    let is_usable = |root: &CertificateDer| RootCertStore::empty().add(root.clone()).is_ok();
    if !certificates.iter().any(is_usable) {
        return Err(RootsError::Missing);
    }
    // A system's bundle repeats the files in its folder.
    certificates.sort_unstable_by(|a, b| a.as_ref().cmp(b.as_ref()));
    certificates.dedup();
    Ok(certificates)
}
