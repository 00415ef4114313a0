//! Blobs, streamed in both directions.

use std::ops::{Bound, Range};

use axum::body::{Body, HttpBody};
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::{HeaderMap, Method, StatusCode, header};
use axum::response::IntoResponse;
use futures_util::stream;
use headers::{AcceptRanges, ContentLength, ContentRange, ETag, HeaderMapExt, IfRange};
use rota_client::{BlobId, Error};
use serde_json::json;

use super::{Caching, Http, JSON, OCTETS, Problem, Reply, etag, unless_wanted, upload};

const FOR_EVER: Caching = [(header::CACHE_CONTROL, "private, max-age=31536000, immutable")];

pub async fn put(State(http): State<Http>, request: HeaderMap, body: Body) -> Reply {
    let _room = http.take_room(body.size_hint().upper().unwrap_or(u64::MAX)).await?;
    let id = http.client.blobs().put(upload(&request, body)?).await?;
    let mut headers = HeaderMap::new();
    headers.typed_insert(etag(id));
    let location = [(header::LOCATION, format!("/v1/blobs/{id}"))];
    let body = format!("{}\n", json!({ "id": id.to_string() }));
    Ok((StatusCode::CREATED, headers, location, JSON, body).into_response())
}

pub async fn get(
    State(http): State<Http>,
    id: Result<Path<String>, PathRejection>,
    method: Method,
    request: HeaderMap,
) -> Reply {
    let id: BlobId = id?.parse()?;
    let missing =
        || Problem::new(StatusCode::NOT_FOUND, format!("there is no blob with the id {id}"));
    // Room is taken before the size is known, since the blob's root may be a whole chunk.
    let root_room = http.take_room(rota_client::MAX_OBJECT_BYTES as u64).await?;
    let mut blob = http.client.blobs().get(id).await?.ok_or_else(missing)?;
    drop(root_room);
    let (size, etag, mut headers) = (blob.size(), etag(id), HeaderMap::new());
    headers.typed_insert(etag.clone());
    headers.typed_insert(AcceptRanges::bytes());
    if let Some(response) = unless_wanted(&request, &etag, FOR_EVER) {
        return Ok((headers, response).into_response());
    }
    // Range is defined for GET alone (RFC 9110, section 14.2).
    let asked = asked_part(&request, &etag, size).filter(|_| method == Method::GET);
    let (status, part) = match asked {
        None => (StatusCode::OK, 0..size),
        Some(part) => {
            let Some(range) =
                (!part.is_empty()).then(|| ContentRange::bytes(part.clone(), size).ok()).flatten()
            else {
                headers.typed_insert(ContentRange::unsatisfied_bytes(size));
                let cause = format!("the blob has {size} bytes");
                let problem = Problem::new(StatusCode::RANGE_NOT_SATISFIABLE, cause);
                return Ok((headers, problem).into_response());
            };
            headers.typed_insert(range);
            (StatusCode::PARTIAL_CONTENT, part)
        }
    };
    headers.typed_insert(ContentLength(part.end - part.start));
    let room = http.take_room(part.end - part.start).await?;
    blob.narrow(part);
    // An error closes the connection short of the promised length.
    let pieces = stream::try_unfold((blob, room), |(mut blob, room)| async {
        let piece =
            blob.next().await.inspect_err(|error| tracing::warn!("a download failed: {error}"))?;
        Ok::<_, Error>(piece.map(|piece| (piece, (blob, room))))
    });
    Ok((status, headers, OCTETS, FOR_EVER, Body::from_stream(pieces)).into_response())
}

/// The byte range that a request asks for. `None` means the whole blob, which also answers a
/// request for several ranges or a malformed one.
fn asked_part(request: &HeaderMap, etag: &ETag, size: u64) -> Option<Range<u64>> {
    if request.typed_get().is_some_and(|known: IfRange| known.is_modified(Some(etag), None)) {
        return None;
    }
    request.get(header::RANGE).filter(|ranges| !ranges.as_bytes().contains(&b','))?;
    match request.typed_get::<headers::Range>()?.satisfiable_ranges(size).next()? {
        (Bound::Included(start), Bound::Unbounded) => Some(start..size),
        (Bound::Included(start), Bound::Included(last)) if start <= last => {
            Some(start..size.min(last.saturating_add(1)))
        }
        _ => None,
    }
}
