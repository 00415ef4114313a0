//! `rota status`.

use rota_client::{Member, PublicKey, Status};
use serde_json::{Map, Value, json};

use crate::cli::Connection;
use crate::failure::Result;

pub async fn run(connection: &Connection) -> Result {
    let ask =
        async |client: &rota_client::Client| Ok((client.status().await?, client.public_key()));
    let (status, client_key) = connection.with_client(ask).await?;
    connection.print(text(&status, client_key), json(&status, client_key))
}

fn json(status: &Status, client_key: PublicKey) -> Value {
    let member = |member: &Member| {
        let Member { key, address, active, committee, .. } = member;
        json!({ "key": key.to_string(), "address": address, "active": active, "committee": committee })
    };
    let settings = status.settings.iter().map(|(name, value)| (name.clone(), json!(value)));
    json!({
        "epoch": status.epoch,
        "service_key": status.service_key,
        "client_key": client_key.to_string(),
        "settled": status.settled,
        "handovers": status.handovers,
        "members": status.members.iter().map(member).collect::<Vec<_>>(),
        "leaving": status.leaving.iter().map(member).collect::<Vec<_>>(),
        "waiting": status.waiting,
        "settings": settings.collect::<Map<_, _>>(),
    })
}

fn text(status: &Status, client_key: PublicKey) -> String {
    let state = match (status.settled, status.handovers) {
        (true, _) => "settled".into(),
        (false, 0) => "about to change".into(),
        (false, handovers) => format!("handovers under way: {handovers}"),
    };
    let settings: Vec<_> =
        status.settings.iter().map(|(name, value)| format!("{name}={value}")).collect();
    let mut lines = vec![
        format!("epoch        {} ({state})", status.epoch),
        format!("service key  {:.32}…", status.service_key),
        format!("client key   {client_key}"),
        format!("settings     {}", settings.join(" ")),
    ];
    let awaited = if status.settled { "more members" } else { "a handover or more members" };
    lines.extend(
        status.waiting.iter().map(|change| format!("waiting      {change}, for {awaited}")),
    );

    let members = status.members.iter().map(|m| (m, if m.active { "active" } else { "inactive" }));
    let mut rows: Vec<_> = members.chain(status.leaving.iter().map(|m| (m, "leaving"))).collect();
    rows.sort_by_key(|(member, _)| &member.address);
    let width = rows.iter().map(|(member, _)| member.address.len()).max().unwrap_or(0);
    lines.push(format!("\n{:width$}  {:8}  {:9}  KEY", "ADDRESS", "STATE", "COMMITTEE"));
    lines.extend(rows.into_iter().map(|(Member { key, address, committee, .. }, state)| {
        format!("{address:width$}  {state:8}  {:9}  {key}", if *committee { "yes" } else { "" })
    }));
    lines.join("\n")
}
