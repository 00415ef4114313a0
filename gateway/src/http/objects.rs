//! Objects. Each `owner` in the query names a writer; with none, it is the gateway's profile.

use axum::body::{Body, HttpBody};
use axum::extract::{FromRequestParts, Path, Query, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use headers::{ETag, HeaderMapExt};
use rota_client::{Bytes, Error, MAX_OBJECT_BYTES, Object};
use rota_core::Digest;
use tokio::io::AsyncReadExt;
use tokio::sync::OwnedSemaphorePermit;

use super::{Caching, Http, OCTETS, Problem, Reply, etag, unless_wanted, upload};

const REVALIDATE: Caching = [(header::CACHE_CONTROL, "no-cache")];

pub struct Named(Object);

impl FromRequestParts<Http> for Named {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, http: &Http) -> Result<Self, Problem> {
        let Path(name) = Path::<String>::from_request_parts(parts, http).await?;
        let Query(query) = Query::<Vec<(String, String)>>::try_from_uri(&parts.uri)?;
        let owner = |(parameter, key): &(String, String)| match parameter.as_str() {
            "owner" => Ok(key.parse()?),
            _ => Err(Problem::bad_request("an object takes no parameter but `owner`")),
        };
        let mut owners: Vec<_> = query.iter().map(owner).collect::<Result<_, Problem>>()?;
        if owners.is_empty() {
            owners.push(http.client.public_key());
        }
        Ok(Self(Object::new(&name, owners)?))
    }
}

/// A value that keeps its share of the memory budget until its last byte has been sent.
struct Unsent {
    value: Bytes,
    _room: OwnedSemaphorePermit,
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.value
    }
}

fn tagged(value: &[u8]) -> (HeaderMap, ETag) {
    let (mut headers, etag) = (HeaderMap::new(), etag(Digest::of_bytes("rota etag", value)));
    headers.typed_insert(etag.clone());
    (headers, etag)
}

/// Refuses a conditional write. Objects have no compare-and-swap, and ignoring the condition would
/// lose an update silently.
fn check_unconditional(request: &HeaderMap) -> Result<(), Problem> {
    let conditions = [header::IF_MATCH, header::IF_NONE_MATCH, header::IF_UNMODIFIED_SINCE];
    if conditions.iter().any(|condition| request.contains_key(condition)) {
        let cause = "an object cannot be written on a condition; a key can, in a transaction";
        return Err(Problem::new(StatusCode::NOT_IMPLEMENTED, cause));
    }
    Ok(())
}

pub async fn get(State(http): State<Http>, Named(object): Named, request: HeaderMap) -> Reply {
    let room = http.take_room(MAX_OBJECT_BYTES as u64).await?;
    let missing = "there is no such object; for another writer's, add ?owner=KEY";
    let value = http.client.objects().get(&object).await?;
    let value = value.ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, missing))?;
    let (headers, etag) = tagged(&value);
    Ok(unless_wanted(&request, &etag, REVALIDATE).unwrap_or_else(|| {
        let body = Bytes::from_owner(Unsent { value, _room: room });
        (headers, OCTETS, REVALIDATE, body).into_response()
    }))
}

pub async fn put(
    State(http): State<Http>,
    Named(object): Named,
    request: HeaderMap,
    body: Body,
) -> Reply {
    check_unconditional(&request)?;
    let check_size = |bytes: u64| {
        let cause = "an object holds at most 1 MiB (1048576 bytes); store it as a blob";
        let fits = bytes <= MAX_OBJECT_BYTES as u64;
        fits.then_some(()).ok_or_else(|| Problem::new(StatusCode::PAYLOAD_TOO_LARGE, cause))
    };
    check_size(body.size_hint().lower())?;
    let _room = http.take_room(MAX_OBJECT_BYTES as u64).await?;
    let (mut source, mut value) =
        (upload(&request, body)?.take(MAX_OBJECT_BYTES as u64 + 1), Vec::new());
    check_size(source.read_to_end(&mut value).await.map_err(Error::from)? as u64)?;
    let (headers, _) = tagged(&value);
    http.client.objects().put(&object, value).await?;
    Ok((StatusCode::NO_CONTENT, headers).into_response())
}

pub async fn delete(State(http): State<Http>, Named(object): Named, request: HeaderMap) -> Reply {
    check_unconditional(&request)?;
    http.client.objects().delete(&object).await?;
    Ok(StatusCode::NO_CONTENT.into_response())
}
