//! The cluster's status.

use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use rota_client::{Concern, Member, PublicKey, Status};
use serde_json::{Map, Value, json};

use super::{Http, JSON, Reply};

pub(super) async fn get(State(Http { client, .. }): State<Http>) -> Reply {
    let (status, check_up) = tokio::join!(client.status(), client.check_up());
    let (silent, concerns) = check_up.map(|c| (c.silent, c.concerns)).unwrap_or_default();
    let body = status_json(&status?, &silent, &concerns, client.public_key());
    Ok((JSON, [(header::CACHE_CONTROL, "no-store")], format!("{body}\n")).into_response())
}

/// Also what `rota status --json` prints.
pub fn status_json(
    status: &Status,
    silent: &[PublicKey],
    concerns: &[Concern],
    client_key: PublicKey,
) -> Value {
    let member = |member: &Member| {
        let Member { key, address, active, committee, .. } = member;
        json!({ "key": key.to_string(), "address": address, "active": active, "committee": committee, "silent": silent.contains(key) })
    };
    let settings = status.settings.iter().map(|(name, value)| (name.clone(), json!(value)));
    json!({
        "epoch": status.epoch,
        "service_key": status.service_key,
        "client_key": client_key.to_string(),
        "authority": status.authority.to_string(),
        "former_authorities": status.former_authorities.iter().map(ToString::to_string).collect::<Vec<_>>(),
        "settled": status.settled,
        "handovers": status.handovers,
        "members": status.members.iter().map(member).collect::<Vec<_>>(),
        "leaving": status.leaving.iter().map(member).collect::<Vec<_>>(),
        "waiting": status.waiting,
        "concerns": concerns.iter().map(|c| json!({ "what": c.what, "remedy": c.remedy })).collect::<Vec<_>>(),
        "settings": settings.collect::<Map<_, _>>(),
    })
}
