//! Takes the compression off a request's messages.
//!
//! tonic could do that, but only after [admission](super::admission) has charged the connection for
//! the compressed size. A few kilobytes could then hold megabytes of memory. Here a message is
//! inflated first, and charged for what it is.

use std::io::Read;

use axum::http::HeaderMap;
use bytes::{Buf, BufMut, Bytes, BytesMut};
use flate2::bufread::{MultiGzDecoder, ZlibDecoder};
use futures_util::{Stream, TryStreamExt, stream};
use tallystream_proto::{
    REQUEST_BYTES_MAX,
    v1::{Error, Reason},
};
use tonic::Status;

/// A gRPC message begins with a flag and its length.
pub const PREFIX_BYTES: usize = 5;

/// The header that names the compression of a request's messages.
const ENCODING_KEY: &str = "grpc-encoding";
/// The flag of a message that is not compressed.
const PLAIN: u8 = 0;
/// The flag of a message that is.
const COMPRESSED: u8 = 1;

/// The kinds of compression that a client may use.
#[derive(Clone, Copy)]
pub enum Encoding {
    Gzip,
    Deflate,
}

impl Encoding {
    /// Takes the encoding out of `headers`, if it is one of these. tonic refuses any other.
    pub fn take_from(headers: &mut HeaderMap) -> Option<Self> {
        let encoding = match headers.get(ENCODING_KEY)?.as_bytes() {
            b"gzip" => Self::Gzip,
            b"deflate" => Self::Deflate,
            _ => return None,
        };
        headers.remove(ENCODING_KEY);
        Some(encoding)
    }

    /// Returns the plain message, with its prefix.
    fn inflate(self, compressed: &[u8]) -> Result<Bytes, Error> {
        let decoder: Box<dyn Read> = match self {
            Self::Gzip => Box::new(MultiGzDecoder::new(compressed)),
            Self::Deflate => Box::new(ZlibDecoder::new(compressed)),
        };

        let mut message = vec![PLAIN; PREFIX_BYTES];
        let read = decoder
            .take(REQUEST_BYTES_MAX as u64 + 1)
            .read_to_end(&mut message);
        let length = read.map_err(|flaw| {
            Reason::BadRequest.because(format!("the request does not inflate: {flaw}"))
        })?;
        if length > REQUEST_BYTES_MAX {
            return Err(too_large());
        }

        (&mut message[1..PREFIX_BYTES]).put_u32(length as u32);
        Ok(message.into())
    }
}

fn too_large() -> Error {
    Reason::MessageTooLarge.because(format!(
        "a request has at most {REQUEST_BYTES_MAX} bytes, without its compression"
    ))
}

/// Takes the first message out of `buffer`, once all of it is there, and gives it as a plain one.
fn take_message(buffer: &mut BytesMut, encoding: Encoding) -> Result<Option<Bytes>, Error> {
    let Some(mut prefix) = buffer.get(..PREFIX_BYTES) else {
        return Ok(None);
    };
    let flag = prefix.get_u8();
    let length = prefix.get_u32() as usize;
    if length > REQUEST_BYTES_MAX {
        return Err(too_large());
    }
    if buffer.len() < PREFIX_BYTES + length {
        return Ok(None);
    }

    let message = buffer.split_to(PREFIX_BYTES + length).freeze();
    // A client may send any message uncompressed, such as one that would not get smaller.
    if flag == COMPRESSED {
        encoding.inflate(&message[PREFIX_BYTES..]).map(Some)
    } else {
        Ok(Some(message))
    }
}

/// The plain messages of a body that comes in `chunks`. Each is inflated only when it is asked for.
pub fn messages(
    chunks: impl Stream<Item = Result<Bytes, Status>> + Unpin,
    encoding: Encoding,
) -> impl Stream<Item = Result<Bytes, Status>> {
    let start = (chunks, BytesMut::new());
    stream::try_unfold(start, move |(mut chunks, mut buffer)| async move {
        let message = read_message(&mut chunks, &mut buffer, encoding).await?;
        Ok(message.map(|message| (message, (chunks, buffer))))
    })
}

/// Adds `chunks` to `buffer` until that holds a whole message. Returns `None` at the body's end.
async fn read_message(
    chunks: &mut (impl Stream<Item = Result<Bytes, Status>> + Unpin),
    buffer: &mut BytesMut,
    encoding: Encoding,
) -> Result<Option<Bytes>, Status> {
    loop {
        if let Some(message) = take_message(buffer, encoding)? {
            return Ok(Some(message));
        }
        match chunks.try_next().await? {
            Some(chunk) => buffer.extend_from_slice(&chunk),
            None if buffer.is_empty() => return Ok(None),
            None => {
                let flaw = "the request ends in the middle of a message";
                return Err(Reason::BadRequest.because(flaw).into());
            }
        }
    }
}
