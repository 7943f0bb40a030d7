//! Byte streams to switches: TCP, Unix sockets and TLS, dialled or accepted.

use std::io;
use std::path::PathBuf;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};

use super::tls::Tls;
use crate::error::{Error, Result};

pub(super) trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

pub(super) type Stream = Box<dyn Duplex>;

const DEFAULT_PORT: u16 = 6653;

pub(super) enum Address {
    Unix(PathBuf),
    /// `HOST:PORT`, in the clear or with TLS.
    Tcp(String, Option<Tls>),
}

impl Address {
    /// Reads `tcp:HOST:PORT`, `ssl:HOST:PORT`, `unix:PATH`, a bare `HOST:PORT`, or Open vSwitch's
    /// passive forms such as `ptcp:PORT:HOST`.
    pub fn parse(text: &str, tls: Option<&Tls>) -> Result<Address> {
        let malformed = || {
            Error::input(format!(
                "{text:?} is not an address; write tcp:HOST:PORT, ssl:HOST:PORT or unix:PATH"
            ))
        };
        let (scheme, rest) = text.split_once(':').ok_or_else(malformed)?;
        let has_port = |place: &str| {
            place
                .rsplit_once(':')
                .is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok())
        };
        let place = match scheme {
            "unix" | "punix" if !rest.is_empty() => return Ok(Address::Unix(rest.into())),
            "tcp" | "ssl" if rest.is_empty() || rest.parse::<u16>().is_ok() => {
                return Err(malformed());
            }
            "tcp" | "ssl" if !rest.contains(':') || rest.ends_with(']') => {
                format!("{rest}:{DEFAULT_PORT}")
            }
            "tcp" | "ssl" => rest.to_owned(),
            // Without a host, Open vSwitch would listen on every address. Here that must be asked for.
            "ptcp" | "pssl" => rest
                .split_once(':')
                .map(|(port, host)| format!("{host}:{port}"))
                .ok_or_else(malformed)?,
            _ if text.starts_with('[') || !rest.contains(':') => text.to_owned(),
            _ => return Err(malformed()),
        };
        let needs_keys = || {
            Error::input(format!(
                "{text} needs --private-key, --certificate and --ca-cert"
            ))
        };
        let tls = matches!(scheme, "ssl" | "pssl")
            .then(|| tls.cloned().ok_or_else(needs_keys))
            .transpose()?;
        if has_port(&place) {
            Ok(Address::Tcp(place, tls))
        } else {
            Err(malformed())
        }
    }

    pub async fn dial(&self) -> io::Result<Stream> {
        match self {
            Address::Unix(path) => Ok(Box::new(UnixStream::connect(path).await?)),
            Address::Tcp(place, tls) => {
                let stream = TcpStream::connect(place).await?;
                stream.set_nodelay(true)?;
                Ok(if let Some(tls) = tls {
                    Box::new(tls.connect(stream).await?)
                } else {
                    Box::new(stream)
                })
            }
        }
    }

    pub async fn listen(self) -> io::Result<Listener> {
        Ok(match self {
            Address::Unix(path) => Listener::Unix(UnixListener::bind(&path)?, path),
            Address::Tcp(place, tls) => Listener::Tcp(TcpListener::bind(place).await?, tls),
        })
    }
}

pub(super) enum Listener {
    Unix(UnixListener, PathBuf),
    Tcp(TcpListener, Option<Tls>),
}

impl Listener {
    /// The next caller's name, and its stream once any TLS handshake is done.
    pub async fn accept(
        &self,
    ) -> io::Result<(
        String,
        futures_util::future::BoxFuture<'static, io::Result<Stream>>,
    )> {
        match self {
            Listener::Unix(listener, path) => {
                let stream: Stream = Box::new(listener.accept().await?.0);
                Ok((
                    format!("a caller on {}", path.display()),
                    Box::pin(async { Ok(stream) }),
                ))
            }
            Listener::Tcp(listener, tls) => {
                let ((stream, caller), tls) = (listener.accept().await?, tls.clone());
                let secured = async move {
                    stream.set_nodelay(true)?;
                    Ok::<Stream, _>(if let Some(tls) = tls {
                        Box::new(tls.accept(stream).await?)
                    } else {
                        Box::new(stream)
                    })
                };
                Ok((caller.to_string(), Box::pin(secured)))
            }
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Listener::Unix(_, path) = self {
            // Left behind, the socket would only make the next run say that it is in use.
            let _ = std::fs::remove_file(path);
        }
    }
}
