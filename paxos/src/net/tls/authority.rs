//! Writes a certificate authority and the certificates of a cluster.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose,
};

use super::error::TlsError;
use super::names;
use crate::net::handshake::Party;
use crate::types::ReplicaId;

const DAY: Duration = Duration::from_secs(24 * 60 * 60);

/// Writes a new authority into `dir`, with certificates for these replicas, for clients and for
/// administrators, all valid until `expiry`.
///
/// Keys are readable by their owner only. If any of the files exists, nothing is written.
/// A replica needs `ca.pem`, `replica-ID.pem` and `replica-ID.key`; keep `ca.key` elsewhere.
pub fn write_certificates(
    dir: impl AsRef<Path>,
    replicas: impl IntoIterator<Item = ReplicaId>,
    expiry: SystemTime,
) -> Result<(), TlsError> {
    let dir = dir.as_ref();
    let parties = replicas
        .into_iter()
        .map(Party::Replica)
        .chain([Party::Client, Party::Admin]);
    let generate = || {
        let key = KeyPair::generate()?;
        let mut params = authority_params(&key);
        set_validity(&mut params, expiry);
        let mut files = Vec::from(pair(dir, names::AUTHORITY, params.self_signed(&key)?, &key));
        let issuer = Issuer::new(params, key);
        for party in parties {
            files.extend(issue(dir, party, &issuer, expiry)?);
        }
        Ok(files)
    };
    write_all(dir, generate())
}

/// Adds the certificate of a further replica to a folder that [`write_certificates`] made.
pub fn write_replica_certificate(
    dir: impl AsRef<Path>,
    replica: ReplicaId,
    expiry: SystemTime,
) -> Result<(), TlsError> {
    let dir = dir.as_ref();
    let path = names::key_path(dir, names::AUTHORITY);
    let pem = fs::read_to_string(&path).map_err(|cause| TlsError::file(&path, cause))?;
    let key = KeyPair::from_pem(&pem).map_err(|cause| TlsError::file(&path, cause))?;
    let issuer = Issuer::new(authority_params(&key), key);
    write_all(
        dir,
        issue(dir, Party::Replica(replica), &issuer, expiry).map(Vec::from),
    )
}

/// The name follows from the key, so the key alone is enough to issue more certificates.
fn authority_params(key: &KeyPair) -> CertificateParams {
    let mut params = CertificateParams::default();
    let fingerprint = crc32fast::hash(key.public_key_raw());
    params.distinguished_name = common_name(format!("HTR authority {fingerprint:08x}"));
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    params
}

fn issue(
    dir: &Path,
    party: Party,
    issuer: &Issuer<'_, KeyPair>,
    expiry: SystemTime,
) -> Result<[NewFile; 2], rcgen::Error> {
    let mut dns_names = vec![names::dns_name(party)];
    let mut purposes = vec![ExtendedKeyUsagePurpose::ClientAuth];
    match party {
        Party::Replica(_) => {
            dns_names.push(names::ANY_REPLICA.into());
            purposes.push(ExtendedKeyUsagePurpose::ServerAuth);
        }
        Party::Admin => dns_names.push(names::dns_name(Party::Client)),
        Party::Client => {}
    }
    let mut params = CertificateParams::new(dns_names)?;
    params.distinguished_name = common_name(names::stem(party));
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.extended_key_usages = purposes;
    params.use_authority_key_identifier_extension = true;
    set_validity(&mut params, expiry);
    let key = KeyPair::generate()?;
    Ok(pair(
        dir,
        &names::stem(party),
        params.signed_by(&key, issuer)?,
        &key,
    ))
}

fn common_name(name: String) -> DistinguishedName {
    let mut distinguished = DistinguishedName::new();
    distinguished.push(DnType::CommonName, name);
    distinguished
}

fn set_validity(params: &mut CertificateParams, expiry: SystemTime) {
    // X.509 knows no year past 9999.
    let latest = SystemTime::UNIX_EPOCH + DAY * 365 * 8000;
    let expiry = expiry.clamp(SystemTime::UNIX_EPOCH + DAY, latest);
    // A day early, for hosts whose clocks are behind.
    params.not_before = (expiry.min(SystemTime::now()) - DAY).into();
    params.not_after = expiry.into();
}

struct NewFile {
    path: PathBuf,
    pem: String,
    #[cfg_attr(not(unix), expect(dead_code))]
    mode: u32,
}

fn pair(dir: &Path, stem: &str, certificate: rcgen::Certificate, key: &KeyPair) -> [NewFile; 2] {
    [
        NewFile {
            path: names::certificate_path(dir, stem),
            pem: certificate.pem(),
            mode: 0o644,
        },
        NewFile {
            path: names::key_path(dir, stem),
            pem: key.serialize_pem(),
            mode: 0o600,
        },
    ]
}

fn write_all(dir: &Path, files: Result<Vec<NewFile>, rcgen::Error>) -> Result<(), TlsError> {
    let files = files.map_err(|cause| TlsError::file(dir, cause))?;
    if let Some(file) = files
        .iter()
        .find(|file| file.path.symlink_metadata().is_ok())
    {
        return Err(TlsError::file(
            &file.path,
            "it exists already, and is not overwritten",
        ));
    }
    fs::create_dir_all(dir).map_err(|cause| TlsError::file(dir, cause))?;
    files
        .iter()
        .try_for_each(|file| write(file).map_err(|cause| TlsError::file(&file.path, cause)))
}

fn write(file: &NewFile) -> std::io::Result<()> {
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, file.mode);
    let mut handle = options.write(true).create_new(true).open(&file.path)?;
    handle.write_all(file.pem.as_bytes())?;
    handle.sync_all()
}
