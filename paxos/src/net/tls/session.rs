//! rustls between a socket and the frames.

use std::io::{self, BufRead};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use mio::net::TcpStream;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{
    AlertDescription, CertificateError, ClientConfig, ClientConnection, Connection, InvalidMessage,
    RootCertStore, ServerConfig, ServerConnection,
};

use super::error::TlsError;
use super::names;
use crate::net::handshake::Party;
use crate::net::outbox::Outbox;
use crate::types::ReplicaId;

/// How much is encrypted ahead of one write.
const BUFFER_BYTES_MAX: usize = 256 << 10;

/// One party's certificate and key, and the authority that it trusts.
pub(crate) struct Credentials {
    client: Arc<ClientConfig>,
    server: Arc<ServerConfig>,
    expiry: Option<SystemTime>,
}

impl Credentials {
    pub fn load(dir: &Path, party: Party) -> Result<Credentials, TlsError> {
        let authority_path = names::certificate_path(dir, names::AUTHORITY);
        let mut roots = RootCertStore::empty();
        for certificate in read_certificates(&authority_path)? {
            roots
                .add(certificate)
                .map_err(|cause| TlsError::file(&authority_path, cause))?;
        }
        let chain = read_certificates(&names::certificate_path(dir, &names::stem(party)))?;
        let key_path = names::key_path(dir, &names::stem(party));
        let key = PrivateKeyDer::from_pem_file(&key_path)
            .map_err(|cause| TlsError::file(&key_path, format!("cannot read the key: {cause}")))?;
        Credentials::new(Arc::new(roots), chain, key).map_err(|cause| {
            TlsError::file(
                &key_path,
                format!("cannot be used with its certificate: {cause}"),
            )
        })
    }

    fn new(
        roots: Arc<RootCertStore>,
        chain: Vec<CertificateDer<'static>>,
        key: PrivateKeyDer<'static>,
    ) -> Result<Credentials, Box<dyn std::error::Error>> {
        #[allow(
            deprecated,
            reason = "ring lacks post-quantum key exchange, but builds anywhere"
        )]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        let verifier = verifier.build()?;
        let expiry = expiry(&*verifier, &chain);
        let mut server = ServerConfig::builder_with_provider(provider.clone())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain.clone(), key.clone_key())?;
        // Without resumption, every connection checks the certificates and their dates anew.
        server.send_tls13_tickets = 0;
        let client = ClientConfig::builder_with_provider(provider)
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .with_root_certificates(roots)
            .with_client_auth_cert(chain, key)?;
        Ok(Credentials {
            client: Arc::new(client),
            server: Arc::new(server),
            expiry,
        })
    }

    /// When its own certificate expires.
    pub fn expiry(&self) -> Option<SystemTime> {
        self.expiry
    }

    pub fn accept(&self) -> Result<Session, TlsError> {
        Ok(Session::new(
            ServerConnection::new(self.server.clone()).map_err(explain)?,
        ))
    }

    /// A session that accepts only this replica, or any replica, on the other side.
    pub fn dial(&self, replica: Option<ReplicaId>) -> Result<Session, TlsError> {
        let name = replica.map_or(names::ANY_REPLICA.into(), |id| {
            names::dns_name(Party::Replica(id))
        });
        let connection = ClientConnection::new(self.client.clone(), server_name(name));
        Ok(Session::new(connection.map_err(explain)?))
    }
}

/// rustls gives a certificate's last day only when it refuses it, so it is asked about the far future.
fn expiry(verifier: &dyn ClientCertVerifier, chain: &[CertificateDer<'_>]) -> Option<SystemTime> {
    let (own, issuers) = chain.split_first()?;
    let never = UnixTime::since_unix_epoch(Duration::from_secs(1 << 40));
    match verifier.verify_client_cert(own, issuers, never) {
        Err(rustls::Error::InvalidCertificate(CertificateError::ExpiredContext {
            not_after,
            ..
        })) => SystemTime::UNIX_EPOCH.checked_add(Duration::from_secs(not_after.as_secs())),
        _ => None,
    }
}

fn server_name(name: String) -> ServerName<'static> {
    ServerName::try_from(name).expect("the names of roles are valid DNS names")
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(found) if found.is_empty() => Err(TlsError::file(path, "it holds no certificate")),
        Ok(found) => Ok(found),
        Err(cause) => Err(TlsError::file(
            path,
            format!("cannot read the certificate: {cause}"),
        )),
    }
}

pub(crate) struct Session(Box<Connection>);

impl Session {
    fn new(connection: impl Into<Connection>) -> Session {
        let mut connection = Box::new(connection.into());
        connection.set_buffer_limit(Some(BUFFER_BYTES_MAX));
        Session(connection)
    }

    /// Consumes bytes from the socket, and passes on the plain text that they complete.
    pub fn decrypt<E: From<TlsError>>(
        &mut self,
        mut records: &[u8],
        mut sink: impl FnMut(&[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        while !records.is_empty() {
            match self.0.read_tls(&mut records) {
                // The other side has ended the session; the socket's end follows.
                Ok(0) => break,
                Ok(_) => self.0.process_new_packets().map_err(explain)?,
                Err(error) => return Err(TlsError::Protocol(error.to_string()).into()),
            };
            let mut reader = self.0.reader();
            while let Ok(plain @ [_, ..]) = reader.fill_buf() {
                let len_bytes = plain.len();
                sink(plain)?;
                reader.consume(len_bytes);
            }
        }
        Ok(())
    }

    /// Encrypts what fits the buffer, and writes to the socket once.
    pub(in crate::net) fn write(
        &mut self,
        outbox: &mut Outbox,
        socket: &mut TcpStream,
    ) -> io::Result<usize> {
        if !outbox.is_empty() {
            outbox.write_to(&mut self.0.writer())?;
        }
        self.0.write_tls(socket)
    }

    pub fn wants_write(&self) -> bool {
        self.0.wants_write()
    }

    /// Whether the other side's verified certificate carries the name of `party`.
    pub fn is_issued_to(&self, party: Party) -> bool {
        let name = server_name(names::dns_name(party));
        let certificate = self.0.peer_certificates().and_then(<[_]>::first);
        certificate
            .and_then(|certificate| ParsedCertificate::try_from(certificate).ok())
            .is_some_and(|parsed| rustls::client::verify_server_name(&parsed, &name).is_ok())
    }
}

fn explain(error: rustls::Error) -> TlsError {
    use AlertDescription::{CertificateExpired, DecryptError, UnknownCA};
    use CertificateError::*;
    use rustls::Error::{AlertReceived, InvalidCertificate};
    const FOREIGN: &str = "was not issued by the authority in its ca.pem";
    match error {
        InvalidCertificate(Expired | ExpiredContext { .. }) => {
            TlsError::TheirCertificate("has expired")
        }
        InvalidCertificate(NotValidYet | NotValidYetContext { .. }) => {
            TlsError::TheirCertificate("is not valid yet; compare the clocks")
        }
        InvalidCertificate(UnknownIssuer | BadSignature) => {
            TlsError::TheirCertificate("was not issued by the authority in our ca.pem")
        }
        InvalidCertificate(
            NotValidForName
            | NotValidForNameContext { .. }
            | InvalidPurpose
            | InvalidPurposeContext { .. },
        ) => TlsError::TheirCertificate("was not issued to the replica that we dialled"),
        AlertReceived(CertificateExpired) => {
            TlsError::OurCertificate("has expired, or is not valid yet")
        }
        AlertReceived(UnknownCA | DecryptError) => TlsError::OurCertificate(FOREIGN),
        rustls::Error::InvalidMessage(InvalidMessage::InvalidContentType) => TlsError::NotTls,
        other => TlsError::Protocol(other.to_string()),
    }
}
