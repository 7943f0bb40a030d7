//! Byte streams to switches: TCP, Unix sockets and TLS, dialled or accepted.

use std::io;
use std::path::PathBuf;

use futures_util::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream, UnixListener, UnixStream};

use super::tls::Tls;
use crate::error::{Error, Result};

pub(super) trait Duplex: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Duplex for T {}

pub(super) type Stream = Box<dyn Duplex>;

/// The TCP port that is registered for OpenFlow.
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
        let Some((scheme, rest)) = text.split_once(':') else {
            return Err(not_an_address(text));
        };
        let place = match scheme {
            "unix" | "punix" if !rest.is_empty() => return Ok(Address::Unix(rest.into())),
            "tcp" | "ssl" => active_place(rest),
            "ptcp" | "pssl" => passive_place(rest),
            _ if text.starts_with('[') || !rest.contains(':') => Some(text.to_owned()),
            _ => None,
        };
        let place = place.ok_or_else(|| not_an_address(text))?;
        let uses_tls = matches!(scheme, "ssl" | "pssl");
        if uses_tls && tls.is_none() {
            return Err(Error::input(format!(
                "{text} needs --private-key, --certificate and --ca-cert"
            )));
        }
        if !has_host_and_port(&place) {
            return Err(not_an_address(text));
        }
        let tls = if uses_tls { tls.cloned() } else { None };
        Ok(Address::Tcp(place, tls))
    }

    pub async fn dial(&self) -> io::Result<Stream> {
        match self {
            Address::Unix(path) => Ok(Box::new(UnixStream::connect(path).await?)),
            Address::Tcp(place, tls) => {
                let stream = TcpStream::connect(place).await?;
                stream.set_nodelay(true)?;
                match tls {
                    Some(tls) => Ok(Box::new(tls.connect(stream).await?)),
                    None => Ok(Box::new(stream)),
                }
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

/// Turns `HOST[:PORT]` into `HOST:PORT`. A host in brackets is an IPv6 address.
fn active_place(text: &str) -> Option<String> {
    if text.is_empty() || text.parse::<u16>().is_ok() {
        return None;
    }
    if !text.contains(':') || text.ends_with(']') {
        return Some(format!("{text}:{DEFAULT_PORT}"));
    }
    Some(text.to_owned())
}

/// Turns `PORT:HOST` into `HOST:PORT`. Open vSwitch would listen on every address if the host is
/// left out. Here the host is required, so that this happens only on request.
fn passive_place(text: &str) -> Option<String> {
    let (port, host) = text.split_once(':')?;
    Some(format!("{host}:{port}"))
}

fn has_host_and_port(place: &str) -> bool {
    match place.rsplit_once(':') {
        Some((host, port)) => !host.is_empty() && port.parse::<u16>().is_ok(),
        None => false,
    }
}

fn not_an_address(text: &str) -> Error {
    Error::input(format!(
        "{text:?} is not an address; write tcp:HOST:PORT, ssl:HOST:PORT or unix:PATH"
    ))
}

pub(super) enum Listener {
    Unix(UnixListener, PathBuf),
    Tcp(TcpListener, Option<Tls>),
}

/// A connection that a listener has accepted.
pub(super) struct Incoming {
    /// The name of the other end, for the log.
    pub peer: String,
    /// Gives the stream once any TLS handshake is done.
    pub stream: BoxFuture<'static, io::Result<Stream>>,
}

impl Listener {
    pub async fn accept(&self) -> io::Result<Incoming> {
        match self {
            Listener::Unix(listener, path) => {
                let (stream, _) = listener.accept().await?;
                let stream: Stream = Box::new(stream);
                Ok(Incoming {
                    peer: format!("a caller on {}", path.display()),
                    stream: Box::pin(async { Ok(stream) }),
                })
            }
            Listener::Tcp(listener, tls) => {
                let (stream, peer) = listener.accept().await?;
                Ok(Incoming {
                    peer: peer.to_string(),
                    stream: Box::pin(set_up_accepted(stream, tls.clone())),
                })
            }
        }
    }
}

async fn set_up_accepted(stream: TcpStream, tls: Option<Tls>) -> io::Result<Stream> {
    stream.set_nodelay(true)?;
    match tls {
        Some(tls) => Ok(Box::new(tls.accept(stream).await?)),
        None => Ok(Box::new(stream)),
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Listener::Unix(_, path) = self {
            // If the socket file stayed, the next run would find its address in use.
            let _ = std::fs::remove_file(path);
        }
    }
}
