//! The membership by itself: the members of each epoch, and the group for any name.

use std::convert::Infallible;
use std::sync::{Arc, Mutex, PoisonError};

use axum::body::Body;
use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::http::{HeaderName, StatusCode, header};
use axum::response::IntoResponse;
use futures_util::{StreamExt, stream};
use rota_client::membership::{Config, Location};
use rota_client::{Bytes, Epoch, Error, Member};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use super::{Http, JSON, Problem, Reply};

/// Of one gateway. It leaves most connections to other callers.
const MAX_WATCHERS: usize = 256;
const JSON_LINES: [(HeaderName, &str); 1] = [(header::CONTENT_TYPE, "application/x-ndjson")];
const NO_STORE: [(HeaderName, &str); 1] = [(header::CACHE_CONTROL, "no-store")];

/// What the readers of `/v1/members` share.
pub(super) struct Readers {
    watchers: Arc<Semaphore>,
    /// The latest epoch's line. It runs to megabytes in a large cluster, so it is made only once.
    line: Mutex<Option<(Epoch, Bytes)>>,
    stop: CancellationToken,
}

impl Readers {
    /// Every watch ends when `stop` is cancelled.
    pub fn new(stop: CancellationToken) -> Self {
        Self { watchers: Arc::new(Semaphore::new(MAX_WATCHERS)), line: Mutex::default(), stop }
    }

    pub fn watchers(&self) -> usize {
        MAX_WATCHERS - self.watchers.available_permits()
    }

    fn line(&self, config: &Config) -> Bytes {
        let mut kept = self.line.lock().unwrap_or_else(PoisonError::into_inner);
        kept.take_if(|(epoch, _)| *epoch != config.epoch());
        let render = || (config.epoch(), format!("{}\n", members_json(config)).into());
        kept.get_or_insert_with(render).1.clone()
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Options {
    #[serde(default)]
    watch: bool,
}

pub(super) async fn get(
    State(http): State<Http>,
    options: Result<Query<Options>, QueryRejection>,
) -> Reply {
    if options?.watch {
        return watch(http).await;
    }
    let config = http.client.membership().config().await?;
    Ok((JSON, NO_STORE, http.readers.line(&config)).into_response())
}

async fn watch(Http { client, readers, .. }: Http) -> Reply {
    let place = readers.watchers.clone().try_acquire_owned().map_err(|_| {
        let cause = format!(
            "the gateway has {MAX_WATCHERS} watchers of the members already; try again later, or ask \
             without watch"
        );
        Problem::new(StatusCode::SERVICE_UNAVAILABLE, cause)
    })?;
    let mut configs = client.membership().watch();
    // The head waits for the first Config, so that a watch that cannot begin gets an error's status.
    let first = configs.next().await.unwrap_or(Err(Error::Closed))?;
    let configs = stream::iter([Ok(first)]).chain(configs);
    let stop = readers.stop.clone().cancelled_owned();
    // An error is the last line. Silence then always means that the latest line is under a lease, or
    // was within the client's timeout.
    let lines = stream::unfold(Some((configs, readers, place)), |state| async {
        let (mut configs, readers, place) = state?;
        Some(match configs.next().await? {
            Ok(config) => (readers.line(&config), Some((configs, readers, place))),
            Err(error) => (Problem::from(error).line().into(), None),
        })
    });
    let body = Body::from_stream(lines.take_until(stop).map(Ok::<_, Infallible>));
    Ok((JSON_LINES, NO_STORE, body).into_response())
}

pub(super) async fn locate(
    State(http): State<Http>,
    name: Result<Path<String>, PathRejection>,
    query: Result<Query<Vec<(String, String)>>, QueryRejection>,
) -> Reply {
    let Path(name) = name?;
    // Ignoring a query would locate `a` for a caller who meant `a?b`.
    if !query?.is_empty() {
        return Err(Problem::bad_request("a name takes no parameter; write a ? in it as %3F"));
    }
    let location = http.client.membership().locate(name).await?;
    Ok((JSON, NO_STORE, format!("{}\n", location_json(&location))).into_response())
}

/// One epoch's members. It is also what `rota members --json` prints.
pub fn members_json(config: &Config) -> Value {
    let members: Vec<_> = config.members().map(|member| member_json(&member)).collect();
    json!({ "epoch": config.epoch().get(), "members": members })
}

/// The group for a name. It is also what `rota locate name --json` prints.
pub fn location_json(location: &Location) -> Value {
    json!({
        "epoch": location.epoch.get(),
        "members": location.members.iter().map(member_json).collect::<Vec<_>>(),
        "lease_seconds_left": location.lease_left.as_millis() as f64 / 1000.0,
    })
}

fn member_json(Member { key, address, active, .. }: &Member) -> Value {
    json!({ "key": key.to_string(), "address": address, "active": active })
}
