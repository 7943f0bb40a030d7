//! TLS as Open vSwitch uses it: each side shows a certificate that the other's authority signed.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio::net::TcpStream;
use tokio_rustls::rustls::client::WebPkiServerVerifier;
use tokio_rustls::rustls::client::danger::{
    HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier,
};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use tokio_rustls::rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use tokio_rustls::rustls::{
    self, CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, ServerConfig,
    SignatureScheme,
};
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

use crate::error::{Error, Result};

const OLD_CERTIFICATE: &str = "certificate is of X.509 version 1, as ovs-pki made them until Open \
    vSwitch 2.11, and only version 3 can be used; issue a new one with a current ovs-pki \
    (`ovs-pki req+sign NAME switch`, or `controller` for ofprobe's own)";

/// PEM files, named as Open vSwitch's own tools name them.
#[derive(Clone, Debug)]
pub(crate) struct Keys {
    pub private_key: PathBuf,
    pub certificate: PathBuf,
    /// The authority that signed the switches' certificates.
    pub ca_cert: PathBuf,
}

#[derive(Clone)]
pub(super) struct Tls {
    connector: TlsConnector,
    acceptor: TlsAcceptor,
}

#[allow(
    deprecated,
    reason = "it lacks only post-quantum key exchange, and reqwest brings it in already"
)]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

impl Tls {
    /// Reads the files of `keys`.
    pub fn new(keys: &Keys) -> Result<Tls> {
        let key = PrivateKeyDer::from_pem_file(&keys.private_key)
            .map_err(|cause| Error::file(&keys.private_key, cause))?;
        let chain = read_certificates(&keys.certificate)?;
        let mut roots = RootCertStore::empty();
        for root in read_certificates(&keys.ca_cert)? {
            roots
                .add(root)
                .map_err(|cause| Error::file(&keys.ca_cert, cause))?;
        }
        Tls::configure(key, chain, Arc::new(roots)).map_err(|cause| match cause.downcast_ref() {
            Some(error) if is_old_certificate(error) => {
                Error::file(&keys.certificate, format!("this {OLD_CERTIFICATE}"))
            }
            _ => Error::file(&keys.certificate, cause),
        })
    }

    fn configure(
        key: PrivateKeyDer<'static>,
        chain: Vec<CertificateDer<'static>>,
        roots: Arc<RootCertStore>,
    ) -> Result<Tls, Box<dyn std::error::Error>> {
        let server_verifier = ChainVerifier {
            signatures: WebPkiServerVerifier::builder_with_provider(roots.clone(), provider())
                .build()?,
            roots: roots.clone(),
        };
        let client = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(server_verifier))
            .with_client_auth_cert(chain.clone(), key.clone_key())?;

        let client_verifier =
            WebPkiClientVerifier::builder_with_provider(roots, provider()).build()?;
        let server = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(client_verifier)
            .with_single_cert(chain, key)?;

        Ok(Tls {
            connector: Arc::new(client).into(),
            acceptor: Arc::new(server).into(),
        })
    }

    pub async fn connect(&self, stream: TcpStream) -> io::Result<client::TlsStream<TcpStream>> {
        self.connector
            .connect(stream.peer_addr()?.ip().into(), stream)
            .await
            .map_err(explain)
    }

    pub async fn accept(&self, stream: TcpStream) -> io::Result<server::TlsStream<TcpStream>> {
        self.acceptor.accept(stream).await.map_err(explain)
    }
}

fn is_old_certificate(error: &rustls::Error) -> bool {
    let rustls::Error::InvalidCertificate(CertificateError::Other(other)) = error else {
        return false;
    };
    matches!(
        other.0.downcast_ref(),
        Some(webpki::Error::UnsupportedCertVersion)
    )
}

/// Adds the remedy to an error of the handshake, if it has one.
fn explain(cause: io::Error) -> io::Error {
    match cause.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(error) if is_old_certificate(error) => {
            io::Error::other(format!("the switch's {OLD_CERTIFICATE}"))
        }
        _ => cause,
    }
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let certificates: Vec<CertificateDer> = CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect)
        .map_err(|cause| Error::file(path, cause))?;
    if certificates.is_empty() {
        return Err(Error::file(path, "it holds no PEM certificate"));
    }
    Ok(certificates)
}

/// Checks that the authority signed a switch's certificate. The host name is not checked, because
/// `ovs-pki` does not put one in the certificate.
#[derive(Debug)]
struct ChainVerifier {
    roots: Arc<RootCertStore>,
    signatures: Arc<WebPkiServerVerifier>,
}

impl ServerCertVerifier for ChainVerifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer,
        chain: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let algorithms = provider().signature_verification_algorithms.all;
        rustls::client::verify_server_cert_signed_by_trust_anchor(
            &ParsedCertificate::try_from(certificate)?,
            &self.roots,
            chain,
            now,
            algorithms,
        )?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.signatures
            .verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.signatures
            .verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.signatures.supported_verify_schemes()
    }
}
