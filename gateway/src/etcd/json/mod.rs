//! etcd's JSON API. As in etcd, it is a proxy in front of the gRPC services: it turns each request into
//! its gRPC call, so the two cannot differ in what they do.
//!
//! - `methods`: the URLs. `convert`: messages to JSON, and back.
//! - `framing`: bodies of JSON values to bodies of gRPC messages, and back.

mod convert;
mod framing;
mod methods;

use std::convert::Infallible;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::Request;
use axum::http::request::Parts;
use axum::http::{HeaderName, HeaderValue, Method, StatusCode, Uri, Version, header};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use prost_reflect::MethodDescriptor;
use serde_json::{Value as Json, json};
use tokio::time::timeout;
use tonic::codegen::Service;
use tonic::{Code, Status};

pub use self::methods::{name_at, name_in_grpc};
use super::Etcd;
use super::grpc::{LOGIN_PATH, LOGIN_TIMEOUT, MAX_LOGIN_BYTES, MAX_MESSAGE_BYTES};

/// For the body of one call to arrive.
const BODY_TIMEOUT: Duration = Duration::from_secs(60);
const JSON: [(HeaderName, &str); 1] = [(header::CONTENT_TYPE, "application/json")];

pub fn is_login(path: &str) -> bool {
    path.ends_with("/authenticate") && methods::at(path).is_some()
}

/// `grpc` is the router of the gRPC services.
pub async fn serve(etcd: &Etcd, grpc: Router, request: Request) -> Response {
    let Some(method) = methods::at(request.uri().path()) else {
        let hint = "no such call; this port has etcd's v3 API, as gRPC and under /v3/; blobs and objects are at --http\n";
        return (StatusCode::NOT_FOUND, hint).into_response();
    };
    if request.method() != Method::POST {
        let allowed = [(header::ALLOW, "POST")];
        return (StatusCode::METHOD_NOT_ALLOWED, allowed, "Method Not Allowed\n").into_response();
    }
    call(etcd, grpc, &method, request).await.unwrap_or_else(|status| failure(&status))
}

async fn call(
    etcd: &Etcd,
    mut grpc: Router,
    method: &MethodDescriptor,
    request: Request,
) -> Result<Response, Status> {
    let (path, (head, body)) = (methods::grpc_path(method), request.into_parts());
    let claim = (!method.is_client_streaming()).then(|| etcd.enter(&path)).transpose()?;
    let body = if let Some(claim) = &claim {
        // base64 takes four bytes for three.
        let (limit, time) = match path.as_str() {
            LOGIN_PATH => (2 * MAX_LOGIN_BYTES, LOGIN_TIMEOUT),
            _ => (2 * MAX_MESSAGE_BYTES, BODY_TIMEOUT),
        };
        let text = timeout(time, axum::body::to_bytes(claim.clone().meter(body), limit)).await;
        let text =
            text.map_err(|_| Status::deadline_exceeded("the request did not arrive in time"))?;
        let text =
            text.map_err(|_| Status::resource_exhausted("grpc: received message larger than max"))?;
        Body::from(framing::request(&text, &method.input())?)
    } else {
        Body::from_stream(framing::requests(body, method.input()))
    };
    let Ok(response) = grpc.call(Request::from_parts(as_grpc(head, &path)?, body)).await;
    let mut responses = Box::pin(framing::responses(response, method.output()));

    if !method.is_server_streaming() {
        let only =
            responses.next().await.unwrap_or_else(|| Err(Status::internal("no response")))?;
        // The text counts until its caller has read it, as the gRPC response would have.
        let text = Body::from(only.to_string());
        return Ok(
            (JSON, claim.into_iter().fold(text, |text, claim| claim.meter(text))).into_response()
        );
    }
    // The first message decides the HTTP status. A later failure can only be the stream's last line.
    let first = responses.next().await;
    let code = first.as_ref().and_then(|first| first.as_ref().err()).map_or(Code::Ok, Status::code);
    let lines = stream::iter(first).chain(responses).map(|next| Ok::<_, Infallible>(line(next)));
    Ok((http_status(code), JSON, Body::from_stream(lines)).into_response())
}

/// The head of the gRPC request that stands for a JSON one. `Grpc-Metadata-NAME` becomes the metadata `NAME`.
fn as_grpc(mut head: Parts, path: &str) -> Result<Parts, Status> {
    let host = head.headers.get(header::HOST).and_then(|host| host.to_str().ok());
    let uri = match head.uri.authority().map(|it| it.as_str()).or(host) {
        Some(host) => Uri::builder().scheme("http").authority(host),
        None => Uri::builder(),
    };
    let uri = uri.path_and_query(path).build();
    head.uri = uri.map_err(|_| Status::invalid_argument("the Host header is malformed"))?;
    let metadata = head.headers.iter().filter_map(|(name, value)| {
        Some((
            name.as_str().strip_prefix("grpc-metadata-")?.parse::<HeaderName>().ok()?,
            value.clone(),
        ))
    });
    head.headers = metadata.collect();
    head.headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    head.version = Version::HTTP_2;
    Ok(head)
}

/// The response to a call that has failed.
pub fn failure(status: &Status) -> Response {
    let (code, message) = (status.code(), status.message());
    let body = json!({ "error": message, "code": code as i32, "message": message });
    (http_status(code), JSON, body.to_string()).into_response()
}

/// One line of a stream.
fn line(next: Result<Json, Status>) -> String {
    let line = match next {
        Ok(result) => json!({ "result": result }),
        Err(status) => {
            let http = http_status(status.code());
            json!({ "error": {
                "grpc_code": status.code() as i32,
                "http_code": http.as_u16(),
                "message": status.message(),
                "http_status": http.canonical_reason(),
            }})
        }
    };
    format!("{line}\n")
}

fn http_status(code: Code) -> StatusCode {
    match code {
        Code::Ok => StatusCode::OK,
        Code::Cancelled => StatusCode::REQUEST_TIMEOUT,
        Code::InvalidArgument | Code::OutOfRange | Code::FailedPrecondition => {
            StatusCode::BAD_REQUEST
        }
        Code::DeadlineExceeded => StatusCode::GATEWAY_TIMEOUT,
        Code::NotFound => StatusCode::NOT_FOUND,
        Code::AlreadyExists | Code::Aborted => StatusCode::CONFLICT,
        Code::PermissionDenied => StatusCode::FORBIDDEN,
        Code::Unauthenticated => StatusCode::UNAUTHORIZED,
        Code::ResourceExhausted => StatusCode::TOO_MANY_REQUESTS,
        Code::Unimplemented => StatusCode::NOT_IMPLEMENTED,
        Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        Code::Unknown | Code::Internal | Code::DataLoss => StatusCode::INTERNAL_SERVER_ERROR,
    }
}
