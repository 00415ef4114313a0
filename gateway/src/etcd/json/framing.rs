//! Bodies of JSON values, one after another, to bodies of gRPC messages, and back. In gRPC each message
//! follows a byte of flags and its length in 32 bits.

use axum::body::Body;
use axum::response::Response;
use bytes::{Buf, BufMut, Bytes, BytesMut};
use futures_util::{Stream, StreamExt, stream};
use http_body_util::BodyExt;
use prost::Message;
use prost_reflect::{DynamicMessage, MessageDescriptor};
use serde_json::{Deserializer, Value as Json};
use tonic::{Code, Status};

use super::convert;

const PREFIX_BYTES: usize = 5;
/// Of one request in a stream, which holds at most two keys.
const MAX_STREAMED_BYTES: usize = 64 << 10;
/// In one request. Each takes far more memory once parsed than its few bytes of text.
const MAX_VALUES: usize = 100_000;

fn not_json(error: serde_json::Error) -> Status {
    Status::invalid_argument(format!("the request is not JSON: {error}"))
}

fn framed(json: &Json, descriptor: &MessageDescriptor) -> Result<Bytes, Status> {
    let message =
        convert::message(json, descriptor).map_err(Status::invalid_argument)?.encode_to_vec();
    let mut frame = BytesMut::with_capacity(PREFIX_BYTES + message.len());
    frame.put_u8(0);
    frame.put_u32(message.len() as u32);
    frame.put_slice(&message);
    Ok(frame.freeze())
}

/// The body of a call with one request. No text at all is a request with no fields.
pub fn request(text: &[u8], descriptor: &MessageDescriptor) -> Result<Bytes, Status> {
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text).trim_ascii();
    // base64 has none of these characters, so a long value is not mistaken for many.
    if text.iter().filter(|byte| b",[{".contains(byte)).count() > MAX_VALUES {
        return Err(Status::resource_exhausted(format!(
            "a request has at most {MAX_VALUES} values"
        )));
    }
    let text = if text.is_empty() { b"{}" } else { text };
    framed(&serde_json::from_slice(text).map_err(not_json)?, descriptor)
}

/// The body of a call with a stream of requests. Each is passed on as soon as it is whole.
pub fn requests(
    body: Body,
    descriptor: MessageDescriptor,
) -> impl Stream<Item = Result<Bytes, Status>> {
    let state = (body.into_data_stream(), BytesMut::new(), descriptor);
    stream::try_unfold(state, |(mut body, mut text, descriptor)| async move {
        loop {
            let mut values = Deserializer::from_slice(&text[..text.len().min(MAX_STREAMED_BYTES)])
                .into_iter::<Json>();
            let is_partial = match values.next() {
                Some(Ok(json)) => {
                    let (frame, end) = (framed(&json, &descriptor)?, values.byte_offset());
                    text.advance(end);
                    return Ok(Some((frame, (body, text, descriptor))));
                }
                Some(Err(error)) if !error.is_eof() => return Err(not_json(error)),
                next => next.is_some(),
            };
            if text.len() >= MAX_STREAMED_BYTES {
                return Err(Status::resource_exhausted("a request in a stream has at most 64 KiB"));
            }
            match body.next().await {
                Some(Ok(more)) => text.extend_from_slice(&more),
                None if is_partial => {
                    return Err(Status::invalid_argument("the request is cut short"));
                }
                None => return Ok(None),
                Some(Err(_)) => return Err(Status::cancelled("the client has gone")),
            }
        }
    })
}

/// The messages of a gRPC response, and then its status if that is a failure.
pub fn responses(
    response: Response,
    descriptor: MessageDescriptor,
) -> impl Stream<Item = Result<Json, Status>> {
    let failure = |headers: &_| Status::from_header_map(headers).filter(|it| it.code() != Code::Ok);
    // A call that fails before its first message has its status in the head.
    let state = (failure(response.headers()), response.into_body(), BytesMut::new(), descriptor);
    stream::try_unfold(state, move |(mut failed, mut body, mut bytes, descriptor)| async move {
        loop {
            if let Some(message) = split_message(&mut bytes) {
                let message = DynamicMessage::decode(descriptor.clone(), message);
                let message = message.map_err(|error| Status::internal(error.to_string()))?;
                return Ok(Some((convert::json(&message), (failed, body, bytes, descriptor))));
            }
            failed.take().map_or(Ok(()), Err)?;
            let Some(frame) = body.frame().await else { return Ok(None) };
            match frame.map_err(|error| Status::from_error(error.into_inner()))?.into_data() {
                Ok(data) => bytes.extend_from_slice(&data),
                Err(frame) => failed = frame.trailers_ref().and_then(failure),
            }
        }
    })
}

/// Takes the first message off `bytes`, if it is whole.
fn split_message(bytes: &mut BytesMut) -> Option<Bytes> {
    let length = bytes.get(1..PREFIX_BYTES)?.get_u32() as usize;
    (bytes.len() >= PREFIX_BYTES + length)
        .then(|| bytes.split_to(PREFIX_BYTES + length).freeze().slice(PREFIX_BYTES..))
}
