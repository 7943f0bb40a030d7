//! TLS as Open vSwitch uses it: each side shows a certificate that the other's authority signed.

use std::io;
use std::path::PathBuf;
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
    self, ClientConfig, DigitallySignedStruct, RootCertStore, ServerConfig, SignatureScheme,
};
use tokio_rustls::{TlsAcceptor, TlsConnector, client, server};

use crate::error::{Error, Result};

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
    pub fn new(keys: &Keys) -> Result<Tls> {
        let certificates = |path: &PathBuf| {
            let read: Vec<CertificateDer> = CertificateDer::pem_file_iter(path)
                .and_then(Iterator::collect)
                .map_err(|cause| Error::file(path, cause))?;
            if read.is_empty() {
                Err(Error::file(path, "it holds no PEM certificate"))
            } else {
                Ok(read)
            }
        };
        let key = PrivateKeyDer::from_pem_file(&keys.private_key)
            .map_err(|cause| Error::file(&keys.private_key, cause))?;
        let (chain, mut roots) = (certificates(&keys.certificate)?, RootCertStore::empty());
        certificates(&keys.ca_cert)?
            .into_iter()
            .try_for_each(|root| roots.add(root))
            .map_err(|cause| Error::file(&keys.ca_cert, cause))?;
        let configure = || -> Result<Tls, Box<dyn std::error::Error>> {
            let roots = Arc::new(roots);
            let signed = SignedBy {
                signatures: WebPkiServerVerifier::builder_with_provider(roots.clone(), provider())
                    .build()?,
                roots: roots.clone(),
            };
            let client = ClientConfig::builder_with_provider(provider())
                .with_safe_default_protocol_versions()?
                .dangerous()
                .with_custom_certificate_verifier(Arc::new(signed));
            let server = ServerConfig::builder_with_provider(provider())
                .with_safe_default_protocol_versions()?
                .with_client_cert_verifier(
                    WebPkiClientVerifier::builder_with_provider(roots, provider()).build()?,
                );
            Ok(Tls {
                connector: Arc::new(client.with_client_auth_cert(chain.clone(), key.clone_key())?)
                    .into(),
                acceptor: Arc::new(server.with_single_cert(chain, key)?).into(),
            })
        };
        configure().map_err(|cause| Error::file(&keys.certificate, cause))
    }

    pub async fn connect(&self, stream: TcpStream) -> io::Result<client::TlsStream<TcpStream>> {
        self.connector
            .connect(stream.peer_addr()?.ip().into(), stream)
            .await
    }

    pub async fn accept(&self, stream: TcpStream) -> io::Result<server::TlsStream<TcpStream>> {
        self.acceptor.accept(stream).await
    }
}

/// Checks the chain and not the host name, which `ovs-pki` does not put in a switch's certificate.
#[derive(Debug)]
struct SignedBy {
    roots: Arc<RootCertStore>,
    signatures: Arc<WebPkiServerVerifier>,
}

impl ServerCertVerifier for SignedBy {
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
