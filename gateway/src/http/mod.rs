//! Blobs, objects, the membership and the cluster's status over plain HTTP. `openapi.json` describes it.

mod blobs;
mod members;
mod objects;
mod problem;
mod status;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::http::{HeaderMap, HeaderValue, Method, Request, StatusCode, header};
use axum::middleware::map_response;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, put};
use futures_util::{StreamExt, stream};
use headers::{ETag, HeaderMapExt, IfMatch, IfNoneMatch};
use hyper::body::Incoming;
use rota_client::Client;
use tokio::io::AsyncRead;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;
use tokio_util::io::StreamReader;
use tokio_util::sync::CancellationToken;

use self::members::Readers;
pub use self::members::{location_json, members_json};
use self::problem::Problem;
pub use self::status::status_json;
use crate::Access;
use crate::access::Refusal;
use crate::metrics::{CallName, Load};
use crate::server::Front;

/// The memory budget of the transfers under way. Each counts for its size, within `TRANSFER_BYTES`.
const MAX_BYTES_IN_FLIGHT: usize = 512 << 20;
/// The least and the most that a transfer counts for. A blob holds only its window of chunks, and
/// one on either side.
const TRANSFER_BYTES: (u64, u64) = (64 << 10, 10 << 20);
const ROOM_TIMEOUT: Duration = Duration::from_secs(15);
const BODY_TIMEOUT: Duration = Duration::from_mins(5);
const JSON: [(header::HeaderName, &str); 1] = [(header::CONTENT_TYPE, "application/json")];
const OCTETS: [(header::HeaderName, &str); 1] =
    [(header::CONTENT_TYPE, "application/octet-stream")];

#[derive(Clone)]
pub(crate) struct Http {
    client: Client,
    room: Arc<Semaphore>,
    readers: Arc<Readers>,
}

type Reply = Result<Response, Problem>;
type Caching = [(header::HeaderName, &'static str); 1];

impl Http {
    pub fn new(client: Client, stop: CancellationToken) -> Self {
        let room = Arc::new(Semaphore::new(MAX_BYTES_IN_FLIGHT));
        Self { client, room, readers: Arc::new(Readers::new(stop)) }
    }

    async fn take_room(&self, bytes: u64) -> Result<OwnedSemaphorePermit, Problem> {
        let bytes = bytes.clamp(TRANSFER_BYTES.0, TRANSFER_BYTES.1) as u32;
        let room = timeout(ROOM_TIMEOUT, self.room.clone().acquire_many_owned(bytes)).await;
        let busy = "the gateway has too many transfers under way; try again later";
        room.ok()
            .and_then(Result::ok)
            .ok_or_else(|| Problem::new(StatusCode::SERVICE_UNAVAILABLE, busy))
    }
}

impl Front for Http {
    const NAME: &str = "http";
    const PROTOCOLS: &[&str] = &["http/1.1"];

    fn routes(&self) -> Router {
        let unknown =
            "no such call; /v1/openapi.json lists them, and keys are served only by --etcd";
        let wrong_method = "that path does not take that method; see the Allow header, or /v1/openapi.json. \
            A new blob goes to /v1/blobs, with no slash after it";
        Router::new()
            .route("/v1/blobs", put(blobs::put).post(blobs::put))
            .route("/v1/blobs/{id}", get(blobs::get))
            .route(
                "/v1/objects/{*name}",
                get(objects::get).put(objects::put).delete(objects::delete),
            )
            .route("/v1/members", get(members::get))
            .route("/v1/locate/{*name}", get(members::locate))
            .route("/v1/status", get(status::get))
            .route("/v1/openapi.json", get(async || (JSON, include_str!("openapi.json"))))
            .method_not_allowed_fallback(async move || {
                Problem::new(StatusCode::METHOD_NOT_ALLOWED, wrong_method)
            })
            .fallback(async move || Problem::new(StatusCode::NOT_FOUND, unknown))
            .layer(map_response(async |response| defuse(response)))
            .with_state(self.clone())
    }

    fn load(&self) -> Option<Load> {
        let bytes_in_flight = MAX_BYTES_IN_FLIGHT - self.room.available_permits();
        Some(Load { watchers: self.readers.watchers(), bytes_in_flight })
    }

    /// By the `operationId` of `openapi.json`.
    fn name_call(request: &Request<Incoming>) -> Option<CallName<'static>> {
        let path = request.uri().path().strip_prefix("/v1/").unwrap_or_default();
        let method = match (request.method(), path.split_once('/').map_or(path, |(kind, _)| kind)) {
            (&Method::PUT, "blobs") => "putBlob",
            (&Method::POST, "blobs") => "postBlob",
            (&Method::PUT, "objects") => "putObject",
            (&Method::DELETE, "objects") => "deleteObject",
            (&Method::GET | &Method::HEAD, kind) => match kind {
                "blobs" => "getBlob",
                "objects" => "getObject",
                "members" => "getMembers",
                "locate" => "locateName",
                "status" => "getStatus",
                "openapi.json" => "getDescription",
                _ => "other",
            },
            _ => "other",
        };
        Some(CallName { front: Self::NAME, method })
    }

    fn admit(access: &Access, request: &Request<Incoming>) -> Result<bool, Refusal> {
        access.check_host(request.headers())?;
        access.check_token(request.headers()).map(|()| true)
    }

    fn refuse(refusal: Refusal, _: &Request<Incoming>) -> Response {
        defuse(match refusal {
            Refusal::NoToken | Refusal::WrongToken => {
                let challenge = [(header::WWW_AUTHENTICATE, "Bearer")];
                (challenge, Problem::new(StatusCode::UNAUTHORIZED, refusal)).into_response()
            }
            _ => Problem::new(StatusCode::FORBIDDEN, refusal).into_response(),
        })
    }
}

/// Adds the headers that keep pages from embedding a response, and browsers from running it, since
/// stored bytes may be anybody's.
fn defuse(mut response: Response) -> Response {
    for (name, value) in [
        ("x-content-type-options", "nosniff"),
        ("cross-origin-resource-policy", "same-origin"),
        ("content-security-policy", "sandbox; default-src 'none'; frame-ancestors 'none'"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

/// A request's body as a reader, which fails if the body is cut short or stalls.
fn upload(headers: &HeaderMap, body: Body) -> Result<impl AsyncRead + Unpin + use<>, Problem> {
    if headers.contains_key(header::CONTENT_RANGE) {
        return Err(Problem::bad_request("an upload cannot be resumed; send all of it"));
    }
    // Only the bytes are stored, so a reader would get them compressed, with nothing to say so.
    let mut codings = (headers.get_all(header::CONTENT_ENCODING).iter())
        .flat_map(|list| list.as_bytes().split(|&byte| byte == b','))
        .map(<[u8]>::trim_ascii);
    if codings.any(|coding| !coding.is_empty() && !coding.eq_ignore_ascii_case(b"identity")) {
        return Err(Problem::encoded());
    }
    let kind = headers.get(header::CONTENT_TYPE).and_then(|kind| kind.to_str().ok());
    if kind.is_some_and(|kind| kind.to_ascii_lowercase().starts_with("multipart/form-data")) {
        let cause =
            "a form would be stored with its wrapping; send the bytes alone, as `curl -T` does";
        return Err(Problem::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, cause));
    }
    let pieces = stream::unfold(body.into_data_stream(), |mut body| async {
        let piece = match timeout(BODY_TIMEOUT, body.next()).await {
            Ok(piece) => piece?.map_err(io::Error::other),
            Err(elapsed) => Err(elapsed.into()),
        };
        Some((piece, body))
    });
    Ok(StreamReader::new(pieces.boxed()))
}

fn etag(hex: impl std::fmt::Display) -> ETag {
    format!("\"{hex}\"").parse().expect("hexadecimal digits make a tag")
}

/// The answer to a read whose conditions spare it the body. `caching` is the `Cache-Control` of the
/// full response, which a 304 has to repeat (RFC 9110, section 15.4.5).
fn unless_wanted(request: &HeaderMap, etag: &ETag, caching: Caching) -> Option<Response> {
    let is_other = request.typed_get().is_some_and(|tags: IfMatch| !tags.precondition_passes(etag));
    let is_known =
        request.typed_get().is_some_and(|tags: IfNoneMatch| !tags.precondition_passes(etag));
    let mut response = if is_other {
        let cause = "If-Match does not name the current ETag, which this response has";
        Problem::new(StatusCode::PRECONDITION_FAILED, cause).into_response()
    } else if is_known {
        // Of no known length, or axum would answer HEAD with `Content-Length: 0`, which a 304 must
        // not have.
        let nothing = Body::from_stream(stream::empty::<io::Result<Vec<u8>>>());
        (StatusCode::NOT_MODIFIED, caching, nothing).into_response()
    } else {
        return None;
    };
    response.headers_mut().typed_insert(etag.clone());
    Some(response)
}
