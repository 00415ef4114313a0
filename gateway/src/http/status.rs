//! The cluster's status.

use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use rota_client::{CheckUp, Client, Member, Status};
use serde_json::{Map, Value, json};

use super::{Http, JSON, Reply};

pub(super) async fn get(State(Http { client, .. }): State<Http>) -> Reply {
    let (status, check_up) = tokio::join!(client.status(), client.check_up());
    let body = status_json(&status?, check_up.ok().as_ref(), &client);
    Ok((JSON, [(header::CACHE_CONTROL, "no-store")], format!("{body}\n")).into_response())
}

/// The cluster's status as JSON, which `rota status --json` prints too.
pub fn status_json(status: &Status, check_up: Option<&CheckUp>, client: &Client) -> Value {
    let (silent, concerns, releases) =
        check_up.map(|it| (&it.silent[..], &it.concerns[..], &it.releases[..])).unwrap_or_default();
    let member = |member: &Member| {
        let Member { key, address, active, committee, .. } = member;
        let release = releases.iter().find(|release| release.key == *key);
        json!({
            "key": key.to_string(),
            "address": address,
            "active": active,
            "committee": committee,
            "domain": member.domain,
            "suspended": member.suspended,
            "silent": silent.contains(key),
            "release": release.map(|release| &release.name),
            "max_version": release.map(|release| release.max_version),
        })
    };
    let settings = status.settings.iter().map(|(name, value)| (name.clone(), json!(value)));
    json!({
        "epoch": status.epoch().get(),
        "version": status.version,
        "service_key": status.service_key().map(|key| key.to_string()).unwrap_or_default(),
        "client_key": client.public_key().to_string(),
        "scopes": client.scopes(),
        "authority": status.authority.to_string(),
        "signers": status.signers.iter().map(ToString::to_string).collect::<Vec<_>>(),
        "threshold": status.threshold,
        "former_authorities": status.former_authorities.iter().map(ToString::to_string).collect::<Vec<_>>(),
        "tolerates": { "nodes": status.tolerates.nodes, "domains": status.tolerates.domains },
        "committee": {
            "auto": status.is_f_ms_auto,
            "survives": check_up.map(|it| it.margin.at_once),
            "survives_in_turn": check_up.map(|it| it.margin.in_turn),
        },
        "settled": status.settled,
        "handovers": status.handovers,
        "members": status.members.iter().map(member).collect::<Vec<_>>(),
        "leaving": status.leaving.iter().map(member).collect::<Vec<_>>(),
        "waiting": status.waiting,
        "concerns": concerns.iter().map(|c| json!({ "what": c.what, "remedy": c.remedy })).collect::<Vec<_>>(),
        "settings": settings.collect::<Map<_, _>>(),
    })
}
