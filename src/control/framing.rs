//! Cuts a stream of bytes into OpenFlow messages.

use std::io;

use tokio::io::{AsyncRead, AsyncReadExt};

use crate::openflow::Head;

/// Reads one whole message from a stream. The returned bytes include the message's header.
pub(crate) async fn read_message(
    stream: &mut (impl AsyncRead + Unpin),
) -> io::Result<(Head, Vec<u8>)> {
    let mut message = vec![0; Head::SIZE];
    stream.read_exact(&mut message).await?;
    let head = Head::of(&message).map_err(io::Error::other)?;
    message.resize(head.length, 0);
    stream.read_exact(&mut message[Head::SIZE..]).await?;
    Ok((head, message))
}
